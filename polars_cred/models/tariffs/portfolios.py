"""Between the frame of cells and the solver, which takes only cells that carry information."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_cred.models.tariffs import identification
from polars_cred.models.tariffs.cells import Cells
from polars_cred.models.tariffs.regressors import Slopes
from polars_cred.models.tariffs.solution import Solution, Trouble, Variances
from polars_cred.models.tariffs.solver import Solver
from polars_cred.models.tariffs.structures import Structure
from polars_cred.numerics.arrays import Index, Mask, Vector


@dataclass(frozen=True)
class Problem:
    structure: Structure
    given: Variances
    # "credibility", "weighted" or a number.
    collective: str | float
    solve: Callable[[Solver], Solution]

    @property
    def multiplies(self) -> bool:
        return bool(self.structure.neutral)


def solve_portfolios(frame: pl.DataFrame, cells: Cells, problem: Problem) -> pl.DataFrame:
    """The frame with its `rate`, effects and parameters. What cannot be solved is flat."""
    portfolios, given = cells.portfolios, problem.given
    expected = (frame["weight"] * frame["base"]).fill_null(0).to_numpy()
    loss, total = portfolios.sum(frame["loss"].to_numpy()), portfolios.sum(expected)
    level = loss / np.where(total > 0, total, np.nan)
    if not isinstance(problem.collective, str):
        level = np.full_like(level, problem.collective)
    found = Solution.flat(cells, given, level, problem.structure.neutral)

    active = _informative(cells, problem, found)
    aliased, forced = np.zeros_like(cells.places), np.zeros_like(active)
    if active.any():
        aliased, forced = _solve(cells, active, problem, found)
    for index, factor in enumerate(cells.factors):
        failed = (found.trouble > 0)[factor.levels.owner]
        found.effects[index][failed], found.z[index][failed] = problem.structure.neutral, 0

    effects = [effect[f.codes] for effect, f in zip(found.effects, cells.factors, strict=True)]
    if cells.linear:
        # From the slopes, which also reach the cells that were not solved.
        line = np.sum(cells.design * found.slopes[portfolios.owner], axis=1)
        effects[-1] = problem.structure.unlink(line)
    rate = found.collective[portfolios.owner]
    for effect in effects:
        problem.structure.join(rate, effect, out=rate)
    if (
        problem.multiplies
        and problem.collective == "credibility"
        and len(given.fixed + cells.linear) < len(effects)
    ):
        # For a power other than 1, the equations of shrunk effects lose part of the total.
        premium = portfolios.sum(expected * rate)
        scale = np.divide(loss, premium, out=np.ones_like(loss), where=premium > 0)
        found.collective *= scale
        rate *= portfolios.spread(scale)

    parameters = {
        "collective": found.collective,
        "within": found.within,
        "iterations": found.iterations,
        "trouble": found.trouble,
        "aliased": aliased,
        "cells_are_levels": np.any(
            [f.levels.sizes == portfolios.sizes for f in cells.factors], axis=0
        ),
        "fitted_effects": cells.design.shape[1]
        - aliased
        + sum(
            np.maximum(f.levels.sum(z) - 1, 0) for f, z in zip(cells.factors, found.z, strict=True)
        ),
        "boundary": portfolios.any(forced),
        **{f"slope_{index}": slope for index, slope in enumerate(found.slopes.T)},
        **{f"raw_{index}": raw for index, raw in enumerate(found.between_raw)},
    }
    constants = pl.DataFrame(parameters).fill_nan(None)
    return frame.with_columns(
        *(
            constants[portfolios.owner]
            if portfolios.count > 1
            else (pl.lit(c).first() for c in constants)
        ),
        *(pl.Series(f"effect_{index}", effect) for index, effect in enumerate(effects)),
        *(pl.Series(f"z_{i}", found.z[i][f.codes]) for i, f in enumerate(cells.factors)),
        rate=pl.Series(rate, nan_to_null=True),
    )


def _informative(cells: Cells, problem: Problem, found: Solution) -> Mask:
    """The cells to solve. What is known without solving goes into `found`."""
    portfolios, given = cells.portfolios, problem.given
    active: Mask = cells.weight > 0
    if problem.multiplies:
        recoveries = portfolios.any(cells.loss < 0)
        found.trouble[recoveries & (portfolios.sum(cells.loss) <= 0)] = Trouble.NEGATIVE
        for index in given.fixed:
            # A fixed level without losses has the effect 0, and its cells say nothing of the rest.
            factor = cells.factors[index]
            empty = (factor.sum(cells.weight) > 0) & (factor.sum(cells.loss) <= 0)
            found.effects[index][empty], found.z[index][empty] = 0, 1
            if empty.any():
                found.trouble[portfolios.any(empty[factor.codes] & (cells.loss != 0))] = (
                    Trouble.NEGATIVE
                )
                active &= ~empty[factor.codes]
        active &= portfolios.spread(found.collective != 0)
    if given.within is None:
        # A factor with a level for each observation cannot be told from noise.
        observations = portfolios.sum(cells.n * active)
        for index, factor in enumerate(cells.factors):
            if given.between[index] is None or index in given.fixed:
                levels = (
                    factor.levels.sizes
                    if active.all()
                    else factor.levels.sum(factor.occurs(active))
                )
                found.trouble[(levels >= observations) & (levels > 0)] = Trouble.TOO_FEW
    return np.asarray(active & portfolios.spread(found.trouble == Trouble.NONE))


def _solve(cells: Cells, active: Mask, problem: Problem, found: Solution) -> tuple[Index, Mask]:
    """Solve the active cells into `found`. Gives the aliased effects, and the cells forced to 0."""
    live, fixed = cells.among(active), problem.given.fixed
    forced, places = np.zeros_like(active), live.places
    boundary = None
    can_run_off = len(fixed) > 1 or (live.linear and (fixed or problem.collective == "credibility"))
    if problem.multiplies and can_run_off:
        # If the cells with losses settle every effect, there is nothing more to look for.
        aliased = identification.aliased(live.among(live.loss != 0), fixed)
        if aliased.any():
            boundary = identification.boundary(live, fixed, aliased > 0)
            forced[active] = boundary.forced
            live = live.among(~boundary.forced)
            aliased = identification.aliased(live, fixed)
    else:
        aliased = identification.aliased(live, fixed)

    collective = None if problem.collective == "credibility" else found.collective[places]
    solution = _solved(Solver(live, problem.structure, problem.given, collective, aliased), problem)
    if live.linear:
        solution.slopes = Slopes(live).of(problem.structure.link(solution.effects[-1]))
    if boundary is not None:
        solution.slopes += boundary.slopes
        if collective is None:
            solution.collective *= np.exp(boundary.collective)
        else:
            solution.effects[fixed[0]] *= np.exp(
                live.factors[fixed[0]].levels.spread(boundary.collective)
            )
        for index, move in boundary.effects.items():
            solution.effects[index] *= np.exp(move)
    _copy(solution, found, cells, active & ~forced, places)
    everywhere = np.zeros_like(cells.places)
    everywhere[places] = aliased
    return everywhere, forced


def _solved(solver: Solver, problem: Problem) -> Solution:
    if problem.multiplies:
        return problem.solve(solver)
    centre = solver.cells.average
    collective = None if solver.collective is None else solver.collective - centre
    solution = problem.solve(replace(solver, cells=solver.cells.centred(), collective=collective))
    solution.collective += centre
    return solution


def _copy(part: Solution, whole: Solution, cells: Cells, solved: Mask, places: Index) -> None:
    sound = part.trouble == Trouble.NONE
    whole.trouble[places] = part.trouble
    pairs: list[tuple[Vector | Index, Vector | Index]] = [
        (whole.collective, part.collective),
        (whole.within, part.within),
        (whole.slopes, part.slopes),
        (whole.iterations, part.iterations),
        *zip(whole.between_raw, part.between_raw, strict=True),
    ]
    for target, values in pairs:
        target[places[sound]] = values[sound]
    for index, factor in enumerate(cells.factors):
        occurs = slice(None) if solved.all() else factor.occurs(solved)
        whole.effects[index][occurs], whole.z[index][occurs] = part.effects[index], part.z[index]
