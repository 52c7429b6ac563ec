"""Between all the cells and the solver, which takes only cells that carry information."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_cred.models.tariffs import identification
from polars_cred.models.tariffs.cells import Cells, Factor
from polars_cred.models.tariffs.passes import Passes
from polars_cred.models.tariffs.solution import Failure, Given, Solution, each_portfolio
from polars_cred.models.tariffs.solver import Solver
from polars_cred.models.tariffs.structures import TariffStructure
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.models.tariffs.terms.term import Term, TermContext
from polars_cred.numerics.arrays import Index, Mask


@dataclass(frozen=True)
class Problem:
    structure: TariffStructure
    cells: Cells
    terms: list[Term]
    within: Given
    # "credibility", "weighted" or a number.
    collective: str | float
    solve: Callable[[Solver], Solution]
    # As the solver has it.
    enough: float = 0.0

    def with_terms(self, tariff_cells: TariffCells, terms: Sequence[Term]) -> "Problem":
        factors = [
            Factor.of(term.numbered(tariff_cells), tariff_cells.portfolios) for term in terms
        ]
        bound = [
            term.bound(tariff_cells, factor) for term, factor in zip(terms, factors, strict=True)
        ]
        cells = replace(self.cells, factors=[*self.cells.factors, *factors])
        return replace(self, cells=cells, terms=[*self.terms, *bound])

    @property
    def placed(self) -> list[Term]:
        """The terms on all the cells."""
        return [t.on(TermContext(self.structure, self.cells, i)) for i, t in enumerate(self.terms)]


def solve_portfolios(tariff_cells: TariffCells, problem: Problem) -> Solution:
    """What cannot be solved is flat. The cells' rates go into the book."""
    cells, structure, terms = problem.cells, problem.structure, problem.placed
    portfolios, expected = (
        cells.portfolios,
        tariff_cells.values("weight") * tariff_cells.values("base"),
    )
    loss, total = portfolios.sum(tariff_cells.values("capped")), portfolios.sum(expected)
    level = loss / np.where(total > 0, total, np.nan)
    if not isinstance(problem.collective, str):
        level = np.full_like(level, problem.collective)
    solution = Solution(
        level, each_portfolio(problem.within, cells), [term.flat() for term in terms]
    )

    for estimate in solution.terms:
        estimate.weight, estimate.residual = np.zeros((2, len(estimate.z)))
    tariff_cells.use(Passes(cells))
    active = _informative(problem, solution)
    solved = _solve(tariff_cells, problem, active, solution) if active.any() else active
    rate = solution.collective[portfolios.owner]
    for term, estimate in zip(terms, solution.terms, strict=True):
        failed = (solution.failure > 0)[term.levels.owner]
        estimate.effect[failed], estimate.z[failed] = structure.neutral, 0
        term.complete(estimate, term.factor.occurs(solved) & ~failed)
        structure.join(rate, estimate.effect[term.factor.codes], out=rate)

    tariff_cells.scale = np.ones_like(loss)
    shrinks = any(term.shrinks for term in terms)
    if structure.multiplies and problem.collective == "credibility" and shrinks:
        # For a power other than 1, the equations of shrunk effects lose part of the total.
        premium = portfolios.sum(expected * rate)
        np.divide(loss, premium, out=tariff_cells.scale, where=premium > 0)
        solution.collective *= tariff_cells.scale
        rate *= portfolios.spread(tariff_cells.scale)
    tariff_cells.rate, tariff_cells.dispersion = rate, solution.within
    return solution


def _informative(problem: Problem, solution: Solution) -> Mask:
    """The cells to solve. What is known without solving goes into `solution`."""
    cells, portfolios = problem.cells, problem.cells.portfolios
    active: Mask = cells.weight > 0
    if problem.structure.multiplies:
        recoveries = portfolios.any(cells.loss < 0)
        solution.failure[recoveries & (portfolios.sum(cells.loss) <= 0)] = Failure.NEGATIVE
        for index in identification.fixed_among(problem.terms):
            # A fixed level without losses has the effect 0, and its cells say nothing of the rest.
            factor, estimate = cells.factors[index], solution.terms[index]
            empty = (factor.sum(cells.weight) > 0) & (factor.sum(cells.loss) <= 0)
            estimate.effect[empty], estimate.z[empty] = 0, 1
            if empty.any():
                recovered = portfolios.any(empty[factor.codes] & (cells.loss != 0))
                solution.failure[recovered] = Failure.NEGATIVE
                active &= ~empty[factor.codes]
        active &= portfolios.spread(solution.collective != 0)
    if problem.within is None:
        # A factor with a level for each observation cannot be told from noise.
        observations = portfolios.sum(cells.n * active)
        for term, factor in zip(problem.terms, cells.factors, strict=True):
            if term.needs_repeats:
                levels = factor.levels.sum(factor.occurs(active))
                solution.failure[(levels >= observations) & (levels > 0)] = Failure.TOO_FEW
    return np.asarray(active & portfolios.spread(solution.failure == Failure.NONE))


def _solve(tariff_cells: TariffCells, problem: Problem, active: Mask, solution: Solution) -> Mask:
    """Solve the active cells into `solution`. Gives them, less those that are forced to 0."""
    live, fixed = problem.cells.among(active), identification.fixed_among(problem.terms)
    solved, places, boundary = active.copy(), live.places, None
    can_run_off = len(fixed) > 1 or (live.slopes and (fixed or problem.collective == "credibility"))
    if problem.structure.multiplies and can_run_off:
        # If the cells with losses settle every effect, there is nothing more to look for.
        aliased = identification.aliased(live.among(live.loss != 0), fixed)
        if aliased.any():
            boundary = identification.boundary(live, fixed, aliased > 0)
            solved[active] = ~boundary.forced
            solution.boundary[places] = live.portfolios.any(boundary.forced)
            live = live.among(~boundary.forced)
            aliased = identification.aliased(live, fixed)
    else:
        aliased = identification.aliased(live, fixed)

    collective = None if problem.collective == "credibility" else solution.collective[places]
    given = not isinstance(problem.collective, str)
    solver = Solver(
        live,
        problem.structure,
        problem.terms,
        problem.within,
        collective,
        aliased,
        given,
        problem.enough,
    )
    if live is problem.cells:
        solver.passes = tariff_cells.passes
    part = _solved(solver, problem)
    if boundary is not None:
        boundary.apply(part, live, collective_is_given=collective is not None)
    _copy(part, solution, live, places)
    return solved


def _solved(solver: Solver, problem: Problem) -> Solution:
    if problem.structure.multiplies:
        return problem.solve(solver)
    centre = solver.cells.average
    collective = None if solver.collective is None else solver.collective - centre
    part = problem.solve(replace(solver, cells=solver.cells.centred(), collective=collective))
    part.collective += centre
    return part


def _copy(part: Solution, whole: Solution, live: Cells, places: Index) -> None:
    sound = part.failure == Failure.NONE
    whole.failure[places], whole.aliased[places] = part.failure, part.aliased
    for name in ("collective", "within", "iterations"):
        getattr(whole, name)[places[sound]] = getattr(part, name)[sound]
    for factor, source, target in zip(live.factors, part.terms, whole.terms, strict=True):
        target.weight[factor.labels], target.residual[factor.labels] = (
            source.weight,
            source.residual,
        )
        target.effect[factor.labels], target.z[factor.labels] = source.effect, source.z
        for name, values in target.details.items():
            values[factor.labels] = np.where(
                sound[factor.levels.owner], source.details[name], values[factor.labels]
            )
        for name, values in target.values.items():
            values[places[sound]] = source.values[name][sound]
