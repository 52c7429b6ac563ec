"""A factor whose levels have an order. Each level's neighbours are the one before and the next."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from polars_cred.errors import DataError
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.solver.solution import Estimate, Solution
from polars_cred.models.tariffs.terms.curve import Curve
from polars_cred.models.tariffs.terms.term import TermResult
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.graphs import Chain, Graph
from polars_cred.numerics.ordering import Order
from polars_cred.numerics.smoothing import Smoothed
from polars_cred.results.keys.labels import position_of
from polars_cred.results.terms.curves import SmoothFactor

_FAR_BELOW = 0.1


@dataclass
class Smooth(Curve):
    direction: ClassVar[str | None] = None

    @cached_property
    def positions(self) -> Vector:
        """Each of the fit's levels as a number."""
        key = self.context.tariff_cells.keys(self.context.index)[-1]
        if (positions := position_of(key)) is None:
            raise DataError(
                f"Column {self.name!r} is {key.dtype}, whose levels have no order, so it cannot be "
                "smooth or monotone. Cast it to a number or a date, or to pl.Enum([...]) with its "
                "levels in order."
            )
        if not np.isfinite(positions).all():
            raise DataError(f"Column {self.name!r} has an infinite level, so it cannot be smooth.")
        return positions

    def flat(self) -> Estimate:
        # So that a factor without an order is refused before anything is solved.
        _ = self.context.nesting or self.positions
        return super().flat()

    def _graph(self) -> tuple[Graph, Index]:
        return Chain(self.levels), np.arange(self.factor.size)

    def _centre(self, fit: Smoothed) -> Vector:
        return self.levels.sum(fit.curve) / self.levels.sizes

    def _keep(self, estimate: Estimate, curve: Vector) -> None:
        estimate.details["complement"] = self._constrained(curve, estimate.weight)

    def complete(self, estimate: Estimate, solved: Mask) -> None:
        owner, curve = self.levels.owner, estimate.details["complement"]
        between = ~solved & self.levels.any(solved)[owner]
        if between.any():
            order, asked = (
                Order(owner[solved], self.positions[solved]),
                (owner[between], self.positions[between]),
            )
            estimate.effect[between] = order.priced(estimate.effect[solved], curve[solved], *asked)
            curve[between] = estimate.effect[between]

    def diagnose(self, diagnosis: Diagnosis, solution: Solution) -> None:
        levels, effect = self.levels, solution.terms[self.context.index].effect
        claimed = self.context.tariff_cells.level_sums[self.context.index][2] > 0
        least = -levels.max(np.where(claimed, -effect, -np.inf))
        self._warn_of_levels(
            diagnosis,
            (effect < _FAR_BELOW * levels.spread(least))
            & levels.spread(levels.any(claimed))
            & self.context.structure.multiplies,
            f"Where {self.name!r} has no losses, its curve falls below a tenth of the lowest level "
            "that has any. Little supports those rates.",
            "Clip the column to the range with losses.",
        )

    def assumptions(self) -> list[str]:
        return [f"{self.name}: shrunk towards a smooth curve, variances {self._variances_are()}"]

    def result(self, solution: Solution) -> TermResult:
        estimate = solution.terms[self.context.index]
        fields, variances = self._fields(estimate), self._variance_table(estimate)
        fitted = SmoothFactor(**fields, variances=variances, monotone=self.direction)
        return TermResult(fitted, self._parameters(estimate), self.factor.labels)
