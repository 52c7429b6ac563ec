"""A factor with full credibility, as in a GLM. Its effects have a weighted mean of 0, or of 1."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_cred.models.tariffs.book import Book
from polars_cred.models.tariffs.solution import Solution
from polars_cred.models.tariffs.terms.term import Finding, Term
from polars_cred.numerics.arrays import Vector


@dataclass
class Fixed(Term):
    kind, shrinks, sets_level = "fixed", False, True

    @property
    def needs_repeats(self) -> bool:
        return True

    def update(self, found: Solution, weight: Vector, residual: Vector) -> None:
        structure, levels, own = self.at.structure, self.levels, self.own(found)
        _, x = structure.margin(weight, residual, own.effect)
        centre = structure.usable(levels.mean(x, self._weights))
        new = structure.remove(x, levels.spread(centre))
        own.effect, own.z = structure.accepted(new, own.effect, levels, found), np.ones_like(x)
        found.collective = structure.join(found.collective, centre)

    @cached_property
    def _weights(self) -> Vector:
        return self.factor.sum(self.at.cells.weight)

    def assumptions(self) -> list[str]:
        return [f"{self.name}: fixed (z = 1)"]

    def findings(self, book: Book, found: Solution) -> Iterator[Finding]:
        own = self.own(found)
        yield (
            self.levels.any(own.effect == 0) & self.at.structure.multiplies,
            f"Levels of the fixed factor {self.name!r} have no losses, so they are priced at 0. "
            "Group them, or let `multiplicative` shrink the factor.",
        )
        yield (
            self.levels.any(own.z == 0) & (np.abs(found.collective) > 0),
            f"The data says nothing of some levels of the fixed factor {self.name!r}, so they "
            "get a neutral effect. Group them with levels that have weight.",
        )
