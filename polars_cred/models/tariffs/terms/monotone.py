"""A smooth factor that only rises, or only falls: each update ends with an isotonic regression."""

from dataclasses import dataclass

import numpy as np

from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.solution import Solution
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.models.tariffs.terms.smooth import Smooth
from polars_cred.numerics.arrays import Vector


@dataclass
class Increasing(Smooth):
    direction, can_interact = "increasing", False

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

    def diagnose(self, diagnosis: Diagnosis, tariff_cells: TariffCells, solution: Solution) -> None:
        super().diagnose(diagnosis, tariff_cells, solution)
        structure, factor, levels = self.context.structure, self.factor, self.levels
        rate = np.zeros(factor.size)
        for other, estimate in zip(self.context.cells.factors, solution.terms, strict=True):
            level = other.codes[factor.example]
            follows = ~self.context.cells.portfolios.any(level[factor.codes] != other.codes)
            effect = structure.link(structure.usable(estimate.effect[level]))
            rate += np.where(levels.spread(follows), effect, 0)
        steps = np.diff(rate, prepend=0) * (1 if self.direction == "increasing" else -1)
        steps[levels.starts] = 0
        self.warn_of_levels(
            diagnosis,
            tariff_cells,
            steps < -1e-9 * levels.spread(levels.max(np.abs(rate))),
            f"{self.name!r} is to be {self.direction}, but another factor is made from it, such "
            "as its bands, and turns the rate the other way.",
            "Leave that factor out.",
        )

    def assumptions(self) -> list[str]:
        return [f"{super().assumptions()[0]}; {self.direction}"]


@dataclass
class Decreasing(Increasing):
    direction = "decreasing"

    def _constrained(self, values: Vector, weight: Vector) -> Vector:
        return -super()._constrained(-values, weight)
