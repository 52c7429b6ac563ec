"""Between all the cells and the sweeps, which take only cells that carry information."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polars_cred.models.tariffs.cells.cells import Cells
from polars_cred.models.tariffs.cells.tariff_cells import TariffCells, expected
from polars_cred.models.tariffs.solver import identification
from polars_cred.models.tariffs.solver.boundary import to_boundary
from polars_cred.models.tariffs.solver.solution import Failure, Given, Solution, each_portfolio
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.models.tariffs.solver.sweeps import Solver
from polars_cred.models.tariffs.terms.term import Shrinkage, Term
from polars_cred.numerics.arrays import Mask
from polars_cred.shards.batches import Batch


@dataclass(frozen=True)
class Problem:
    structure: TariffStructure
    # On all the cells.
    terms: list[Term]
    within: Given
    # "credibility", "weighted" or a number.
    collective: str | float
    solve: Callable[[Solver], Solution]
    # As the solver has them.
    enough: float = 0.0
    guess: Solution | None = None


def solve_portfolios(tariff_cells: TariffCells, problem: Problem) -> Solution:
    """What cannot be solved is flat."""
    cells, structure, terms = tariff_cells.cells, problem.structure, problem.terms
    loss, total = tariff_cells.totals["capped"], tariff_cells.totals["expected"]
    level = loss / np.where(total > 0, total, np.nan)
    if not isinstance(problem.collective, str):
        level = np.full_like(level, problem.collective)
    within = each_portfolio(problem.within, cells)
    solution = Solution.flat(level, within, [term.flat() for term in terms], cells.slopes)

    live = _informative(cells, problem, solution)
    live = live and _solve(live, problem, solution)
    for index, (term, estimate) in enumerate(zip(terms, solution.terms, strict=True)):
        failed = (solution.failure > 0)[term.levels.owner]
        estimate.effect[failed], estimate.z[failed] = structure.neutral, 0
        solved = np.zeros_like(failed)
        solved[live.factors[index].labels if live else []] = True
        term.complete(estimate, solved & ~failed)

    shrinks = any(term.shrinkage is not Shrinkage.NONE for term in terms)
    if structure.multiplies and problem.collective == "credibility" and shrinks:
        # For a power other than 1, the equations of shrunk effects lose part of the total.
        rates = solution.rates(cells, structure.join)
        (premium,) = cells.by_portfolio(lambda batch: [expected(batch) * rates.on(batch)])
        np.divide(loss, premium, out=solution.scale, where=premium > 0)
        solution.collective *= solution.scale
    return solution


def _informative(cells: Cells, problem: Problem, solution: Solution) -> Cells | None:
    """The cells to solve. What is known without solving goes into `solution`."""
    # A fixed level without losses has the effect 0, and its cells say nothing of the rest.
    priced_at_zero, sound = {}, np.ones(cells.portfolios, dtype=bool)
    if problem.structure.multiplies:
        solution.failure[(cells.totals.recoveries > 0) & (cells.totals.wx <= 0)] = Failure.NEGATIVE
        for index in identification.fixed_among(problem.terms):
            (weight, loss), estimate = cells.level_totals[index], solution.terms[index]
            if (empty := (weight > 0) & (loss <= 0)).any():
                estimate.effect[empty], estimate.z[empty], priced_at_zero[index] = 0, 1, empty * 1.0
        sound = solution.collective != 0
    zeros = cells.effects(np.add, priced_at_zero)
    if zeros:
        (netted,) = cells.by_portfolio(lambda batch: [zeros.on(batch) * (batch["wx"] != 0)])
        solution.failure[netted > 0] = Failure.NEGATIVE
    sound &= solution.failure == Failure.NONE

    def informs(batch: Batch) -> Mask:
        chosen: Mask = (batch["w"] > 0) & batch.spread(sound)
        return chosen & (zeros.on(batch) == 0) if zeros else chosen

    live = cells.among(informs)
    if live is None or problem.within is not None:
        return live
    # A factor with a level for each observation cannot be told from noise.
    repeats = np.ones(live.portfolios, dtype=bool)
    for term, factor in zip(problem.terms, live.factors, strict=True):
        if term.shrinkage is Shrinkage.NONE or term.estimates_by_moments:
            repeats &= factor.levels.sizes < live.totals.n
    solution.failure[live.places[~repeats]] = Failure.TOO_FEW
    return live.of_portfolios(repeats)


def _solve(live: Cells, problem: Problem, solution: Solution) -> Cells:
    """Solve these cells into `solution`. Gives them, less those that are forced to 0."""
    fixed, direction, before = identification.fixed_among(problem.terms), None, live
    can_run_off = problem.structure.multiplies and bool(
        len(fixed) > 1 or (live.slopes and (fixed or problem.collective == "credibility"))
    )
    aliased = identification.aliased(live, fixed, with_losses=can_run_off)
    # If the cells with losses settle every effect, there is nothing more to look for.
    if can_run_off and aliased.any():
        direction = to_boundary(live, fixed, aliased > 0)
        moves = direction.moves(live)
        (forced,) = live.by_portfolio(lambda batch: [moves.on(batch) < -0.5])
        solution.boundary[live.places] = forced > 0
        live = live.among(lambda batch: moves.on(batch) >= -0.5) or live
        aliased = identification.aliased(live, fixed)

    collective = None if problem.collective == "credibility" else solution.collective[live.places]
    solver = Solver(
        live,
        problem.structure,
        problem.terms,
        problem.within,
        collective,
        aliased,
        not isinstance(problem.collective, str),
        problem.enough,
        problem.guess,
    )
    part = _solved(solver, problem)
    if direction is not None:
        direction.follow(part, before, collective_is_given=collective is not None)
    _copy(part, solution, live)
    return live


def _solved(solver: Solver, problem: Problem) -> Solution:
    if problem.structure.multiplies:
        return problem.solve(solver)
    centre = solver.cells.average
    collective = None if solver.collective is None else solver.collective - centre
    # Effects that add up need no guess, since a step can take them all the way.
    centred = replace(solver, cells=solver.cells.centred(), collective=collective, guess=None)
    part = problem.solve(centred)
    part.collective += centre
    return part


def _copy(part: Solution, whole: Solution, live: Cells) -> None:
    sound, places = part.failure == Failure.NONE, live.places
    whole.failure[places], whole.aliased[places] = part.failure, part.aliased
    for name in ("collective", "within", "slopes", "iterations"):
        getattr(whole, name)[places[sound]] = getattr(part, name)[sound]
    for factor, source, target in zip(live.factors, part.terms, whole.terms, strict=True):
        for name in ("effect", "z", "weight", "residual"):
            getattr(target, name)[factor.labels] = getattr(source, name)
        for name, values in target.details.items():
            values[factor.labels] = np.where(
                sound[factor.levels.owner], source.details[name], values[factor.labels]
            )
        for name, values in target.values.items():
            values[places[sound]] = source.values[name][sound]
