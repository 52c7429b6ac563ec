"""Between all the cells and the solver, which takes only cells that carry information."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_cred.models.tariffs import identification
from polars_cred.models.tariffs.blocks import Passes
from polars_cred.models.tariffs.book import Book
from polars_cred.models.tariffs.cells import Cells, Factor
from polars_cred.models.tariffs.solution import Given, Solution, Trouble, each_portfolio
from polars_cred.models.tariffs.solver import Solver
from polars_cred.models.tariffs.structures import Structure
from polars_cred.models.tariffs.terms.term import Setting, Term
from polars_cred.numerics.arrays import Index, Mask


@dataclass(frozen=True)
class Problem:
    structure: Structure
    cells: Cells
    terms: list[Term]
    within: Given
    # "credibility", "weighted" or a number.
    collective: str | float
    solve: Callable[[Solver], Solution]
    # As the solver has it.
    enough: float = 0.0

    def with_terms(self, book: Book, terms: Sequence[Term]) -> "Problem":
        factors = [Factor.of(term.numbered(book), book.portfolios) for term in terms]
        bound = [term.bound(book, factor) for term, factor in zip(terms, factors, strict=True)]
        cells = replace(self.cells, factors=[*self.cells.factors, *factors])
        return replace(self, cells=cells, terms=[*self.terms, *bound])

    @property
    def placed(self) -> list[Term]:
        """The terms on all the cells."""
        return [t.on(Setting(self.structure, self.cells, i)) for i, t in enumerate(self.terms)]


def solve_portfolios(book: Book, problem: Problem) -> Solution:
    """What cannot be solved is flat. The cells' rates go into the book."""
    cells, structure, terms = problem.cells, problem.structure, problem.placed
    portfolios, expected = cells.portfolios, book.values("weight") * book.values("base")
    loss, total = portfolios.sum(book.values("capped")), portfolios.sum(expected)
    level = loss / np.where(total > 0, total, np.nan)
    if not isinstance(problem.collective, str):
        level = np.full_like(level, problem.collective)
    found = Solution(level, each_portfolio(problem.within, cells), [term.flat() for term in terms])

    for own in found.terms:
        own.weight, own.residual = np.zeros((2, len(own.z)))
    book.use(Passes(cells))
    active = _informative(problem, found)
    solved = _solve(book, problem, active, found) if active.any() else active
    rate = found.collective[portfolios.owner]
    for term, own in zip(terms, found.terms, strict=True):
        failed = (found.trouble > 0)[term.levels.owner]
        own.effect[failed], own.z[failed] = structure.neutral, 0
        term.complete(own, term.factor.occurs(solved) & ~failed)
        structure.join(rate, own.effect[term.factor.codes], out=rate)

    book.scale = np.ones_like(loss)
    shrinks = any(term.shrinks for term in terms)
    if structure.multiplies and problem.collective == "credibility" and shrinks:
        # For a power other than 1, the equations of shrunk effects lose part of the total.
        premium = portfolios.sum(expected * rate)
        np.divide(loss, premium, out=book.scale, where=premium > 0)
        found.collective *= book.scale
        rate *= portfolios.spread(book.scale)
    book.rate, book.dispersion = rate, found.within
    return found


def _informative(problem: Problem, found: Solution) -> Mask:
    """The cells to solve. What is known without solving goes into `found`."""
    cells, portfolios = problem.cells, problem.cells.portfolios
    active: Mask = cells.weight > 0
    if problem.structure.multiplies:
        recoveries = portfolios.any(cells.loss < 0)
        found.trouble[recoveries & (portfolios.sum(cells.loss) <= 0)] = Trouble.NEGATIVE
        for index in identification.fixed_among(problem.terms):
            # A fixed level without losses has the effect 0, and its cells say nothing of the rest.
            factor, own = cells.factors[index], found.terms[index]
            empty = (factor.sum(cells.weight) > 0) & (factor.sum(cells.loss) <= 0)
            own.effect[empty], own.z[empty] = 0, 1
            if empty.any():
                recovered = portfolios.any(empty[factor.codes] & (cells.loss != 0))
                found.trouble[recovered] = Trouble.NEGATIVE
                active &= ~empty[factor.codes]
        active &= portfolios.spread(found.collective != 0)
    if problem.within is None:
        # A factor with a level for each observation cannot be told from noise.
        observations = portfolios.sum(cells.n * active)
        for term, factor in zip(problem.terms, cells.factors, strict=True):
            if term.needs_repeats:
                levels = factor.levels.sum(factor.occurs(active))
                found.trouble[(levels >= observations) & (levels > 0)] = Trouble.TOO_FEW
    return np.asarray(active & portfolios.spread(found.trouble == Trouble.NONE))


def _solve(book: Book, problem: Problem, active: Mask, found: Solution) -> Mask:
    """Solve the active cells into `found`. Gives them, less those that are forced to 0."""
    live, fixed = problem.cells.among(active), identification.fixed_among(problem.terms)
    solved, places, boundary = active.copy(), live.places, None
    can_run_off = len(fixed) > 1 or (live.slopes and (fixed or problem.collective == "credibility"))
    if problem.structure.multiplies and can_run_off:
        # If the cells with losses settle every effect, there is nothing more to look for.
        aliased = identification.aliased(live.among(live.loss != 0), fixed)
        if aliased.any():
            boundary = identification.boundary(live, fixed, aliased > 0)
            solved[active] = ~boundary.forced
            found.boundary[places] = live.portfolios.any(boundary.forced)
            live = live.among(~boundary.forced)
            aliased = identification.aliased(live, fixed)
    else:
        aliased = identification.aliased(live, fixed)

    collective = None if problem.collective == "credibility" else found.collective[places]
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
        solver.passes = book.passes
    solution = _solved(solver, problem)
    if boundary is not None:
        boundary.apply(solution, live, collective_is_given=collective is not None)
    _copy(solution, found, live, places)
    return solved


def _solved(solver: Solver, problem: Problem) -> Solution:
    if problem.structure.multiplies:
        return problem.solve(solver)
    centre = solver.cells.average
    collective = None if solver.collective is None else solver.collective - centre
    solution = problem.solve(replace(solver, cells=solver.cells.centred(), collective=collective))
    solution.collective += centre
    return solution


def _copy(part: Solution, whole: Solution, live: Cells, places: Index) -> None:
    sound = part.trouble == Trouble.NONE
    whole.trouble[places], whole.aliased[places] = part.trouble, part.aliased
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
