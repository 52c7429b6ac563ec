"""Newton's method on a few parameters, for all portfolios in step."""

from collections.abc import Callable, Iterable
from itertools import combinations

import numpy as np

from polars_cred.numerics.arrays import Array, Mask, Vector

# From a row of parameters for each portfolio to each one's cost.
Cost = Callable[[Array], Vector]

_LONGEST_MOVE = 2.0
_HALVINGS = 25
# A search this long is creeping along a ridge, where the data cannot tell the points apart. The
# costs are log-likelihoods, so a gain this small then ends it.
_CREEPING, _NO_GAIN = 25, 1e-5


def minimise(
    cost: Cost,
    start: Array,
    lower: Array,
    upper: Array,
    sweeps: Iterable[int],
    step: float = 1e-4,
    last_move: float = 2e-5,
) -> tuple[Array, Vector, Mask]:
    """Each portfolio's nearest minimum within the bounds, its cost, and whether it was reached.

    The parameters should be of about unit size. The derivatives are differences over `step`.
    After a move under `last_move`, the next one would be about its square, and the search ends.
    """
    point, value = start.copy(), cost(start)
    moving = np.isfinite(value)
    for count in sweeps:
        if not moving.any():
            break
        slope, bend = _derivatives(cost, point, value, lower, upper, step)
        held = ((point <= lower) & (slope > 0)) | ((point >= upper) & (slope < 0))
        held |= (lower == upper) | ~moving[:, None]
        # The rounding of a sum of many terms, below which no comparison of costs means anything.
        noise = 1e-13 * (np.abs(value) + 1)
        move = _downhill(
            slope * ~held, bend * ~(held[:, :, None] | held[:, None, :]), noise / step**2
        )
        before, value_before, searching = point, value, moving.copy()
        for _ in range(_HALVINGS):
            trial = np.clip(point + move * searching[:, None], lower, upper)
            found = cost(trial)
            better = searching & (found <= value + noise)
            point, value = np.where(better[:, None], trial, point), np.where(better, found, value)
            if not (searching := searching & ~better).any():
                break
            move /= 2
        moving &= (np.abs(point - before).max(axis=1) > last_move) & (value < value_before - noise)
        moving &= (count < _CREEPING) | (value < value_before - _NO_GAIN)
    return point, value, ~moving


def _derivatives(
    cost: Cost, point: Array, value: Vector, lower: Array, upper: Array, step: float
) -> tuple[Array, Array]:
    # At a bound the differences are taken just inside, and the slope is carried back.
    steps = step * np.eye(point.shape[1])
    centre = np.clip(point, lower + step, np.maximum(upper - step, lower + step))
    centre = np.where(lower == upper, point, centre)
    middle = value if (centre == point).all() else cost(centre)

    def at(offset: Vector) -> Vector:
        return cost(np.clip(centre + offset, lower, upper))

    up, down = (np.column_stack([at(side * each) for each in steps]) for side in (1, -1))
    bend = (up + down - 2 * middle[:, None])[:, :, None] * np.eye(len(steps))
    for i, j in combinations(range(len(steps)), 2):
        bend[:, i, j] = bend[:, j, i] = at(steps[i] + steps[j]) - up[:, i] - up[:, j] + middle
    bend = np.nan_to_num(bend, posinf=0, neginf=0) / step**2
    slope = np.nan_to_num(up - down, posinf=0, neginf=0) / (2 * step)
    return slope + np.einsum("pij,pj->pi", bend, point - centre), bend


def _downhill(slope: Array, bend: Array, noise: Vector) -> Array:
    """Newton's move, turned round in any direction in which the cost bends the wrong way."""
    sizes, directions = np.linalg.eigh(bend)
    sizes = np.maximum(np.abs(sizes), 0.01 * np.nan_to_num(noise[:, None], nan=1))
    along = np.clip(
        np.einsum("pij,pi->pj", directions, slope) / sizes, -_LONGEST_MOVE, _LONGEST_MOVE
    )
    return np.asarray(-np.einsum("pij,pj->pi", directions, along))
