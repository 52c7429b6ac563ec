"""A smooth factor that only rises, or only falls: each update ends with an isotonic regression."""

from dataclasses import dataclass

import numpy as np

from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.solver.solution import Solution
from polars_cred.models.tariffs.terms.smooth import Smooth
from polars_cred.numerics.arrays import Vector
from polars_cred.shards.batches import maxima_by


@dataclass
class Increasing(Smooth):
    direction = "increasing"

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

    def diagnose(self, diagnosis: Diagnosis, solution: Solution) -> None:
        super().diagnose(diagnosis, solution)
        levels, rate = self.levels, self._with_followers(solution)
        steps = np.diff(rate, prepend=0) * (1 if self.direction == "increasing" else -1)
        steps[levels.starts] = 0
        self._warn_of_levels(
            diagnosis,
            steps < -1e-9 * levels.spread(levels.max(np.abs(rate))),
            f"{self.name!r} is to be {self.direction}, but another factor is made from it, such "
            "as its bands, and turns the rate the other way.",
            "Leave that factor out.",
        )

    def _with_followers(self, solution: Solution) -> Vector:
        """Each level's linked effect, plus that of every term that is the same on all its cells."""
        cells, structure, levels = self.context.cells, self.context.structure, self.levels
        linked = {i: structure.link(structure.usable(x)) for i, x in solution.effects.items()}
        terms = [cells.effects(np.add, {index: each}) for index, each in linked.items()]
        terms += [cells.effects(np.add, {}, slopes=solution.slopes)] * bool(cells.slopes)
        extremes = maxima_by(
            cells.shards,
            level_column(self.context.index),
            self.factor.size,
            lambda batch: [sign * each.on(batch) for sign in (1, -1) for each in terms],
        )
        highest, minus_lowest = np.split(extremes, 2)
        varies = [levels.any(each != 0) for each in highest + minus_lowest]
        return np.asarray(np.where(levels.spread(np.array(varies), axis=1), 0, highest).sum(axis=0))

    def assumptions(self) -> list[str]:
        return [f"{super().assumptions()[0]}; {self.direction}"]


@dataclass
class Decreasing(Increasing):
    direction = "decreasing"

    def _constrained(self, values: Vector, weight: Vector) -> Vector:
        return -super()._constrained(-values, weight)
