"""Each risk's sorted observations with their running sums.

A search tries dozens of truncation points. With running sums each try costs a bisection for each
risk, not a pass over all the observations.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.models.variance import observed, weight

Vector = NDArray[np.float64]
Index = NDArray[np.intp]

# Whole-number claims often sit exactly on a limit. Rounding must not push them outside.
ON_LIMIT = 1e-12


class Truncated(NamedTuple):
    """For each risk, with Y the truncated X."""

    mean: Vector
    squares: Vector  # Σ w (Y − Ȳ)²
    cross: Vector  # Σ w (Y − Ȳ)(X − X̄)
    inside_loss: Vector  # Σ w X over the observations left as they are
    cut_loss: Vector  # Σ w (X − Y)


class Samples:
    """From a frame sorted by `risk` and value. Methods take and give one entry for each risk."""

    def __init__(self, observations: pl.DataFrame) -> None:
        # Sums of the excess over each risk's least value keep their digits when the mean is large.
        x = observed.fill_null(0.0)
        excess = x - x.first()
        running = observations.select(
            x,
            *(
                (weight * excess**power).cum_sum().over("risk").alias(str(power))
                for power in range(3)
            ),
        )
        self._x, *self._running = (column.to_numpy() for column in running)
        self._count = observations["risk"].rle().struct.field("len").to_numpy().astype(np.intp)
        self._start = self._count.cumsum() - self._count
        self._least = self._x[self._start]
        self.weight, self._excess = (self._sum(power, self._count) for power in (0, 1))

    def truncated(self, lower: Vector, upper: Vector) -> Truncated:
        upper = np.minimum(upper, self._x[self._start + self._count - 1])
        low = self._leading(lambda x, _: x < lower * (1 - ON_LIMIT))
        high = self._leading(lambda x, _: x <= upper + np.abs(upper) * ON_LIMIT)
        below = [self._sum(power, low) for power in range(3)]
        upto = [self._sum(power, high) for power in range(3)]
        inside = [u - b for u, b in zip(upto, below, strict=True)]
        above = self.weight - upto[0], self._excess - upto[1]

        # A cap under all of a risk's values leaves no spread, wherever it is.
        floor, ceiling = lower - self._least, np.maximum(upper - self._least, 0)
        floor = np.where(low > 0, floor, 0)
        total = floor * below[0] + inside[1] + ceiling * above[0]
        mean = total / np.where(self.weight > 0, self.weight, 1)
        squares = floor**2 * below[0] + inside[2] + ceiling**2 * above[0] - mean * total
        cross = floor * below[1] + inside[2] + ceiling * above[1] - mean * self._excess
        return Truncated(
            mean=np.minimum(self._least, upper) + mean,
            squares=np.maximum(squares, 0),
            cross=cross,
            inside_loss=inside[1] + self._least * inside[0],
            cut_loss=above[1] - (upper - self._least) * above[0] + below[1] - floor * below[0],
        )

    def scale(self, c1: float, c2: float, gamma: Vector, tau: Vector) -> Vector:
        """The T of (6.5): Σ w χ(X/T) = γ (1 − τ/T), for a positive γ."""
        a, b = 1 - c1, 1 + c2
        none = np.zeros_like(self._count)

        def equation(low: Index, high: Index) -> tuple[Vector, Vector]:
            """T = numerator/divisor, if `low` values are raised and those past `high` are cut."""
            below, upto = self._sum(0, low), self._sum(0, high)
            loss = self._sum(1, high) - self._sum(1, low) + self._least * (upto - below)
            cut = 0 if b == math.inf else b * (self.weight - upto)
            return loss + gamma * tau, self.weight + gamma - cut - a * below

        def at_most_root(t: Vector, low: Index, high: Index) -> NDArray[np.bool_]:
            numerator, divisor = equation(low, high)
            return numerator >= divisor * t

        def count_below(limit: Vector) -> Index:
            return self._leading(lambda x, _: x < limit)

        def kept(x: Vector, rank: Index) -> NDArray[np.bool_]:
            return at_most_root(x / b, count_below(a * x / b) if a else none, rank)

        def raised(x: Vector, rank: Index) -> NDArray[np.bool_]:
            return at_most_root(
                x / a, rank, self._count if b == math.inf else count_below(b * x / a)
            )

        high = self._count if b == math.inf else self._leading(kept)
        numerator, divisor = equation(self._leading(raised) if a else none, high)
        return numerator / np.where(divisor > 0, divisor, np.inf)

    def _sum(self, power: int, count: Index) -> Vector:
        """Σ w (X − least)^power over each risk's first `count` values."""
        return np.where(count > 0, self._running[power][self._start + count - 1], 0.0)

    def _leading(self, holds: Callable[[Vector, Index], NDArray[np.bool_]]) -> Index:
        """How many of each risk's first values meet a condition that then stays false."""
        low, high = np.zeros_like(self._count), self._count
        while (open_ := low < high).any():
            middle = np.minimum((low + high) // 2, self._count - 1)
            met = holds(self._x[self._start + middle], middle)
            low, high = np.where(open_ & met, middle + 1, low), np.where(met, high, middle)
        return low
