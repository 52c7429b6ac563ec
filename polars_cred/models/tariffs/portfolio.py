"""Between one portfolio's frame and the solver, which takes only cells that carry information."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from polars_cred.models.tariffs.cells import Cells, Factor, TooFewObservations
from polars_cred.models.tariffs.design import aliased_levels
from polars_cred.models.tariffs.solver import FIXED, Solution, Variances
from polars_cred.numerics.arrays import Mask

# From the cells, their weighted mean and the number of aliased fixed effects.
Solve = Callable[[Cells, float, int], Solution]


def added_columns(factors: int) -> list[str]:
    each = [f"{name}_{index}" for index in range(factors) for name in ("effect", "z", "raw")]
    return ["collective", "within", "iterations", "aliased", "too_few", *each]


def solve_portfolio(
    frame: pl.DataFrame,
    *,
    keys: list[list[str]],
    given: Variances,
    collective: float | None,
    multiplies: bool,
    solve: Solve,
) -> pl.DataFrame:
    """The frame with `added_columns`. Where nothing can be solved, the tariff is flat."""
    factors = [Factor.of(frame.select(each)) for each in keys]
    w, x, squares, n = (frame[name].fill_null(0).to_numpy() for name in ("w", "x", "squares", "n"))
    expected = float((frame["weight"] * frame["base"]).sum())
    mean = float(frame["loss"].sum()) / expected if expected else np.nan
    flat = Solution(
        collective=mean if collective is None else collective,
        within=given.within,
        effects=[np.full(factor.size, float(multiplies)) for factor in factors],
        z=[np.zeros(factor.size) for factor in factors],
        between_raw=list(given.between),
    )
    fixed = [index for index, variance in enumerate(given.between) if variance == FIXED]

    # A fixed level without losses has the effect 0, and its cells say nothing of the rest.
    active: Mask = w > 0
    effects, z = [each.copy() for each in flat.effects], [each.copy() for each in flat.z]
    for index in fixed if multiplies else ():
        weights, losses = factors[index].sums(w, w * x)
        empty = (weights > 0) & (losses == 0)
        effects[index][empty], z[index][empty] = 0, 1
        active &= ~empty[factors[index].codes]
    if not active.any() or (multiplies and flat.collective == 0):
        return _attach(frame, factors, replace(flat, effects=effects, z=z))

    live, occurring = zip(*(factor.among(active) for factor in factors), strict=True)
    cells = Cells(list(live), w[active], x[active], squares[active], n[active].sum())
    aliased = aliased_levels([live[index] for index in fixed])
    try:
        _require_freedom(cells, given)
        found = solve(cells, mean, aliased)
    except TooFewObservations:
        return _attach(frame, factors, flat, too_few=True)
    for index, occurs in enumerate(occurring):
        effects[index][occurs], z[index][occurs] = found.effects[index], found.z[index]
    return _attach(frame, factors, replace(found, effects=effects, z=z), aliased=aliased)


def _require_freedom(cells: Cells, given: Variances) -> None:
    """A factor with a level for each observation cannot be told from noise."""
    for factor, variance in zip(cells.factors, given.between, strict=True):
        if given.within is None and variance in (None, FIXED) and factor.size >= cells.observations:
            raise TooFewObservations


def _attach(
    frame: pl.DataFrame,
    factors: list[Factor],
    found: Solution,
    *,
    aliased: int = 0,
    too_few: bool = False,
) -> pl.DataFrame:
    constants = {
        "collective": None if np.isnan(found.collective) else found.collective,
        "within": found.within,
        "iterations": found.iterations,
        "aliased": aliased,
        "too_few": float(too_few),
        **{f"raw_{index}": raw for index, raw in enumerate(found.between_raw)},
    }
    return frame.with_columns(
        *(pl.lit(value, pl.Float64).alias(name) for name, value in constants.items()),
        *(pl.Series(f"effect_{i}", found.effects[i][f.codes]) for i, f in enumerate(factors)),
        *(pl.Series(f"z_{i}", found.z[i][f.codes]) for i, f in enumerate(factors)),
    )
