"""Each risk's sorted observations with their running sums.

A search tries dozens of truncation points. With running sums each try costs a bisection for each
risk, not a pass over all the observations.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.estimation.variance import observed, weight
from polars_cred.models.robust.m_scale import TIE
from polars_cred.numerics.arrays import Index, Mask, Vector

# Whole-number claims often sit exactly on a limit. Rounding must not push them outside.
ON_LIMIT = 1e-12


class Truncated(NamedTuple):
    """For each risk, with Y the truncated X."""

    robust_mean: Vector
    squares: Vector  # Σ w (Y − Ȳ)²
    cross: Vector  # Σ w (Y − Ȳ)(X − X̄)
    inside_loss: Vector  # Σ w X over the observations left as they are
    truncated_loss: Vector  # Σ w (X − Y)


class Samples:
    """Methods take and give one entry for each row of `risks`."""

    def __init__(self, observations: pl.DataFrame, path: list[str]) -> None:
        if observations["observed"].has_nulls():
            # A risk without observations keeps one stand-in, of value and weight 0.
            seen = observations.drop_nulls("observed")
            unseen = observations.filter(weight == 0).unique(path).join(seen, on=path, how="anti")
            observations = pl.concat([seen, unseen.with_columns(observed=0.0)])
        # Many small sorts beat one by risk and value, and the streaming engine is slower at both.
        alike = observations["weight"].min() == observations["weight"].max()
        weights = weight if alike else weight.sort_by(observed)
        sorted_ = observations.lazy().group_by(path).agg(observed.sort(), weights)
        lists = sorted_.sort(path).collect(engine="in-memory")
        self._count = lists["observed"].list.len().to_numpy().astype(np.intp)
        self._start = self._count.cumsum() - self._count
        self._x, w = (
            lists[name].explode(empty_as_null=False).to_numpy() for name in ("observed", "weight")
        )
        self._least = self._x[self._start]

        # Sums of the excess over each risk's least value keep their digits when the mean is large.
        risk = pl.Series("risk", np.repeat(np.arange(lists.height, dtype=np.uint32), self._count))
        excess = np.repeat(self._least, self._count)
        np.subtract(self._x, excess, out=excess)
        first = w * excess
        terms = {"0": w, "1": first, "2": np.multiply(first, excess, out=excess)}
        running = pl.LazyFrame({"risk": risk.set_sorted(), **terms}).select(
            pl.col(list(terms)).cum_sum().over("risk")
        )
        self._running = [column.to_numpy() for column in running.collect(engine="in-memory")]

        self.weight, self._excess = (self._sum(power, self._count) for power in (0, 1))
        sums = {
            "n": np.where(self.weight > 0, self._count, 0.0),
            "weight": self.weight,
            "loss": self._excess + self._least * self.weight,
        }
        self.risks = lists.select(path).hstack(pl.DataFrame(sums))

    def values(self, labels: Index) -> tuple[Vector, Index]:
        """All the observations, and for each its risk's label."""
        return self._x, np.repeat(labels, self._count)

    def truncated(self, lower: Vector, upper: Vector) -> Truncated:
        upper = np.minimum(upper, self._x[self._start + self._count - 1])
        low = np.zeros_like(self._count)
        if (lower > self._least).any():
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
            robust_mean=np.minimum(self._least, upper) + mean,
            squares=np.maximum(squares, 0),
            cross=cross,
            inside_loss=inside[1] + self._least * inside[0],
            truncated_loss=above[1]
            - (upper - self._least) * above[0]
            + below[1]
            - floor * below[0],
        )

    def scale(self, c1: float, c2: float) -> Vector:
        """The T of (2.5): `m_scale` for every risk at once."""
        root = self.shrunk_scale(c1, c2, 0.0, 0.0)
        if c2 == math.inf:
            return root
        # Lemma 3.1: if the values split into two parts whose χ cancel, and all are truncated, the
        # solutions are an interval.
        balance, slack = self.weight * c2 / (c1 + c2), TIE * self.weight / (c1 + c2)
        split = self._leading(lambda _, rank: self._sum(0, rank + 1) < balance - slack)
        below, above = (
            self._x[self._start + np.minimum(i, self._count - 1)] for i in (split, split + 1)
        )
        left = below / (1 - c1) if c1 < 1 else np.where(below == 0, 0, np.inf)
        right = above / (1 + c2)
        tied = (self._sum(0, split + 1) <= balance + slack) & (left <= right * (1 + ON_LIMIT))
        return np.where(tied, (left + right) / 2, root)

    def shrunk_scale(
        self, c1: float, c2: float, gamma: Vector | float, tau: Vector | float
    ) -> Vector:
        """The T of (6.5): Σ w χ(X/T) = γ (1 − τ/T)."""
        a, b = 1 - c1, 1 + c2
        none = np.zeros_like(self._count)

        def equation(low: Index, high: Index) -> tuple[Vector, Vector]:
            """T = numerator/divisor, if `low` values are raised and those past `high` are cut."""
            below, upto = self._sum(0, low), self._sum(0, high)
            loss = self._sum(1, high) - self._sum(1, low) + self._least * (upto - below)
            cut = 0 if b == math.inf else b * (self.weight - upto)
            return loss + gamma * tau, self.weight + gamma - cut - a * below

        def at_most_root(t: Vector, low: Index, high: Index) -> Mask:
            numerator, divisor = equation(low, high)
            return numerator >= divisor * t

        def count_below(limit: Vector) -> Index:
            return self._leading(lambda x, _: x < limit)

        def kept(x: Vector, rank: Index) -> Mask:
            return at_most_root(x / b, count_below(a * x / b) if a else none, rank)

        def raised(x: Vector, rank: Index) -> Mask:
            return at_most_root(
                x / a, rank, self._count if b == math.inf else count_below(b * x / a)
            )

        high = self._count if b == math.inf else self._leading(kept)
        numerator, divisor = equation(self._leading(raised) if a else none, high)
        return numerator / np.where(divisor > 0, divisor, np.inf)

    def _sum(self, power: int, count: Index) -> Vector:
        """Σ w (X − least)^power over each risk's first `count` values."""
        if not count.any():
            return np.zeros(len(count))
        return np.where(count > 0, self._running[power][self._start + count - 1], 0.0)

    def _leading(self, holds: Callable[[Vector, Index], Mask]) -> Index:
        """How many of each risk's first values meet a condition that then stays false."""
        low, high = np.zeros_like(self._count), self._count
        while (open_ := low < high).any():
            middle = np.minimum((low + high) // 2, self._count - 1)
            met = holds(self._x[self._start + middle], middle)
            low, high = np.where(open_ & met, middle + 1, low), np.where(met, high, middle)
        return low
