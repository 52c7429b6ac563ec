"""Numbers with one common slope each.

Together they are one term, with a level for each combination of their values. Its effects are
held to a line, or to the exponential of one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_cred.models.tariffs.solution import Estimate, Solution
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.models.tariffs.terms.term import Term, Value
from polars_cred.numerics.arrays import Array, Mask, Vector
from polars_cred.numerics.segments import ratio
from polars_cred.results.terms.slope import FittedSlope
from polars_cred.results.terms.term import FittedTerm

# A step of Newton's method may change no cell's logarithm by more than this.
_LONGEST_STEP = 2.0


@dataclass
class Slopes(Term):
    logarithmic: bool = False

    shrinks, can_be_parent, can_interact = False, False, False

    def flat(self) -> Estimate:
        estimate = super().flat()
        estimate.values["slopes"] = np.zeros((self.levels.count, len(self.columns)))
        return estimate

    def update(self, solution: Solution, weight: Vector, residual: Vector) -> None:
        """Newton's step, on the slopes and on the collective if the level is free."""
        structure, levels, estimate = (
            self.context.structure,
            self.levels,
            self.estimate_in(solution),
        )
        centre = np.zeros((levels.count, len(self.columns)))
        if self.context.recentres or solution.level_is_free:
            centre = levels.mean(self._design, weight[:, None])
        change = self._least_squares(self._design - levels.spread(centre), weight, residual)
        if structure.multiplies:
            change /= np.maximum(levels.max(np.abs(self._line(change))) / _LONGEST_STEP, 1)[:, None]
        estimate.effect = structure.join(estimate.effect, structure.unlink(self._line(change)))
        level = structure.unlink(-np.sum(centre * change, axis=1))
        solution.collective = structure.join(solution.collective, level)

    def freedom(self, estimate: Estimate, z: Vector) -> Vector:
        """One for each slope, which the levels share by their weight."""
        share = estimate.weight / self.levels.spread(self.levels.sum(estimate.weight))
        return np.asarray(len(self.columns) * share)

    def finish(self, estimate: Estimate) -> None:
        linked = self.context.structure.link(estimate.effect)
        estimate.values["slopes"] = self._least_squares(self._design, np.ones_like(linked), linked)

    def complete(self, estimate: Estimate, solved: Mask) -> None:
        estimate.effect = self.context.structure.unlink(self._line(estimate.values["slopes"]))

    @cached_property
    def _design(self) -> Array:
        return self.context.cells.design[self.factor.example]

    def _line(self, slopes: Array) -> Vector:
        return np.asarray(np.sum(self._design * self.levels.spread(slopes), axis=1))

    def _least_squares(self, design: Array, weight: Vector, weighted: Vector) -> Array:
        gram = self.levels.sum(weight[:, None, None] * design[:, :, None] * design[:, None, :])
        # A regressor that is constant, or a copy of another, leaves it singular.
        inverse = np.linalg.pinv(gram, 1e-12, hermitian=True)
        return np.asarray(
            np.einsum("pij,pj->pi", inverse, self.levels.sum(design * weighted[:, None]))
        )

    def assumptions(self) -> list[str]:
        return [
            f"{name}: one slope{' on the log scale' * self.logarithmic}" for name in self.columns
        ]

    def parameters(self, tariff_cells: TariffCells, estimate: Estimate) -> list[Value]:
        both = {
            "slope": ratio(estimate.values["slopes"], tariff_cells.deviation),
            "barycentre": tariff_cells.barycentre,
        }
        return [
            (kind, name, values[:, index])
            for kind, values in both.items()
            for index, name in enumerate(self.columns)
        ]

    def fitted(self, tariff_cells: TariffCells, estimate: Estimate) -> list[FittedTerm]:
        values = {
            (kind, name): tariff_cells.lookup(each)
            for kind, name, each in self.parameters(tariff_cells, estimate)
        }
        return [
            FittedSlope(
                name,
                self.context.structure.multiplies,
                is_date=name in tariff_cells.dates,
                slope=values["slope", name],
                barycentre=values["barycentre", name],
            )
            for name in self.columns
        ]
