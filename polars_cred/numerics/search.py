"""A one-dimensional search, for all portfolios in step."""

from collections.abc import Callable, Iterator

import numpy as np

from polars_cred.numerics.arrays import Vector

_GOLDEN = (5**0.5 - 1) / 2
# Few enough that rounding decides no comparison, so that every run takes the same path.
_REFINEMENTS = 20


def minimise(cost: Callable[[Vector], Vector], grid: Vector, sweeps: Iterator[int]) -> Vector:
    """The best of each column of `grid`, refined by golden section. A tie goes to the last row.

    `cost` takes one point for each portfolio. It may have several dips, hence the grid.
    """

    def counted(points: Vector) -> Vector:
        next(sweeps)
        return np.nan_to_num(cost(points))

    costs = np.array([counted(points) for points in grid])
    least = costs.min(axis=0)
    slack = 1e-12 * np.abs(least)
    best = np.where(costs <= least + slack, grid, -np.inf).max(axis=0)
    apart = 1e-9 * np.ptp(grid, axis=0)
    low = np.where(grid < best - apart, grid, grid.min(axis=0)).max(axis=0)
    high = np.where(grid > best + apart, grid, grid.max(axis=0)).min(axis=0)

    point, value = _refine(counted, low, high)
    return np.asarray(np.where(value < least - slack, point, best))


def _refine(cost: Callable[[Vector], Vector], low: Vector, high: Vector) -> tuple[Vector, Vector]:
    point = low + _GOLDEN * (high - low)
    value = cost(point)
    for _ in range(_REFINEMENTS):
        to_the_left = point - low > high - point
        other = np.where(to_the_left, high - _GOLDEN * (high - low), low + _GOLDEN * (high - low))
        other_value = cost(other)
        better = other_value < value
        loser, point = np.where(better, point, other), np.where(better, other, point)
        value = np.minimum(value, other_value)
        low, high = np.where(loser < point, loser, low), np.where(loser < point, high, loser)

    # Where the cost is smooth, a parabola through the last three points gives the other digits.
    left, right = (point - low) * (cost(high) - value), (high - point) * (cost(low) - value)
    bend = np.where(left + right > 0, left + right, np.inf)
    vertex = np.clip(
        point + ((high - point) * right - (point - low) * left) / (2 * bend), low, high
    )
    at_vertex = cost(vertex)
    smooth = at_vertex <= value + 1e-13 * np.abs(value)
    return np.where(smooth, vertex, point), np.where(smooth, at_vertex, value)
