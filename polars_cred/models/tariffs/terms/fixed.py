"""A factor with full credibility, as in a GLM. Its effects have a weighted mean of 0, or of 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_cred.estimation.diagnosis import (
    Diagnosis,
)
from polars_cred.models.tariffs.solution import Estimate, Solution
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics.arrays import Vector
from polars_cred.results.terms.factors import FixedFactor
from polars_cred.results.terms.term import FittedTerm


@dataclass
class Fixed(Term):
    # For a warning's cure.
    how_to_shrink: str = "take the factor out of `fixed`"

    shrinks, sets_level = False, True

    @property
    def needs_repeats(self) -> bool:
        return True

    def update(self, solution: Solution, weight: Vector, residual: Vector) -> None:
        structure, levels, estimate = (
            self.context.structure,
            self.levels,
            self.estimate_in(solution),
        )
        _, x = structure.margin(weight, residual, estimate.effect)
        centre = structure.usable(levels.mean(x, self._weights))
        new = structure.remove(x, levels.spread(centre))
        estimate.effect, estimate.z = (
            structure.accepted(new, estimate.effect, levels, solution),
            np.ones_like(x),
        )
        solution.collective = structure.join(solution.collective, centre)

    @cached_property
    def _weights(self) -> Vector:
        return self.factor.sum(self.context.cells.weight)

    def assumptions(self) -> list[str]:
        return [f"{self.name}: fixed (z = 1)"]

    def diagnose(self, diagnosis: Diagnosis, tariff_cells: TariffCells, solution: Solution) -> None:
        estimate = self.estimate_in(solution)
        self.warn_of_levels(
            diagnosis,
            tariff_cells,
            (estimate.effect == 0) & self.context.structure.multiplies,
            f"Levels of the fixed factor {self.name!r} have no losses, so they are priced at 0.",
            f"Group them, or {self.how_to_shrink}.",
        )
        self.warn_of_levels(
            diagnosis,
            tariff_cells,
            (estimate.z == 0) & self.levels.spread(np.abs(solution.collective) > 0),
            f"The data says nothing of some levels of the fixed factor {self.name!r}, so they "
            "get a neutral effect.",
            "Group them with levels that have weight.",
        )

    def fitted(self, tariff_cells: TariffCells, estimate: Estimate) -> list[FittedTerm]:
        return [FixedFactor(**self._fields(tariff_cells, estimate))]
