"""A smooth factor that only rises, or only falls: each update ends with an isotonic regression."""

from dataclasses import dataclass

import numpy as np

from polars_cred.models.tariffs.terms.smooth import Smooth
from polars_cred.numerics.arrays import Vector


@dataclass
class Increasing(Smooth):
    kind, can_interact = "increasing", False

    def _constrained(self, values: Vector, weight: Vector) -> Vector:
        from scipy.optimize import isotonic_regression

        levels = self.levels
        lowest = -levels.max(-values)
        span = levels.max(values) - lowest
        span[span == 0] = 1
        # Each portfolio is put above the one before, so that one regression serves them all.
        stacked = (values - levels.spread(lowest)) / levels.spread(span) + 2 * levels.owner
        rising = isotonic_regression(stacked, weights=weight).x - 2 * levels.owner
        return np.asarray(rising * levels.spread(span) + levels.spread(lowest))

    def assumptions(self) -> list[str]:
        return [f"{super().assumptions()[0]}; {self.kind}"]


@dataclass
class Decreasing(Increasing):
    kind = "decreasing"

    def _constrained(self, values: Vector, weight: Vector) -> Vector:
        return -super()._constrained(-values, weight)
