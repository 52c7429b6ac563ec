"""A factor with full credibility, as in a GLM. Its effects have a weighted mean of 0, or of 1."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_cred.models.tariffs.solution import Solution
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.models.tariffs.terms.term import Finding, Term
from polars_cred.numerics.arrays import Vector


@dataclass
class Fixed(Term):
    kind, shrinks, sets_level = "fixed", False, True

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

    def findings(self, tariff_cells: TariffCells, solution: Solution) -> Iterator[Finding]:
        estimate = self.estimate_in(solution)
        yield (
            self.levels.any(estimate.effect == 0) & self.context.structure.multiplies,
            f"Levels of the fixed factor {self.name!r} have no losses, so they are priced at 0. "
            "Group them, or let `multiplicative` shrink the factor.",
        )
        yield (
            self.levels.any(estimate.z == 0) & (np.abs(solution.collective) > 0),
            f"The data says nothing of some levels of the fixed factor {self.name!r}, so they "
            "get a neutral effect. Group them with levels that have weight.",
        )
