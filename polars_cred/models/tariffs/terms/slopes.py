"""Numbers with one common slope each.

Together they are one term, with a level for each combination of their values. Its effects are
held to a line, or to the exponential of one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_cred.models.tariffs.book import Book
from polars_cred.models.tariffs.solution import Estimate, Solution
from polars_cred.models.tariffs.terms.term import Finding, Recorded, Term, Value
from polars_cred.numerics.arrays import Array, Mask, Vector
from polars_cred.numerics.segments import ratio
from polars_cred.results import record

# A step of Newton's method may change no cell's logarithm by more than this.
_LONGEST_STEP = 2.0


@dataclass
class Slopes(Term):
    logarithmic: bool = False

    kind, shrinks, can_be_parent, can_interact = "slope", False, False, False

    def flat(self) -> Estimate:
        own = super().flat()
        own.values["slopes"] = np.zeros((self.levels.count, len(self.columns)))
        return own

    def update(self, found: Solution, weight: Vector, residual: Vector) -> None:
        """Newton's step, on the slopes and on the collective if the level is free."""
        structure, levels, own = self.at.structure, self.levels, self.own(found)
        centre = np.zeros((levels.count, len(self.columns)))
        if self.at.recentres or found.level_is_free:
            centre = levels.mean(self._design, weight[:, None])
        change = self._least_squares(self._design - levels.spread(centre), weight, residual)
        if structure.multiplies:
            change /= np.maximum(levels.max(np.abs(self._line(change))) / _LONGEST_STEP, 1)[:, None]
        own.effect = structure.join(own.effect, structure.unlink(self._line(change)))
        level = structure.unlink(-np.sum(centre * change, axis=1))
        found.collective = structure.join(found.collective, level)

    def freedom(self, own: Estimate, z: Vector) -> Vector:
        """One for each slope, which the levels share by their weight."""
        share = own.weight / self.levels.spread(self.levels.sum(own.weight))
        return np.asarray(len(self.columns) * share)

    def finish(self, own: Estimate) -> None:
        linked = self.at.structure.link(own.effect)
        own.values["slopes"] = self._least_squares(self._design, np.ones_like(linked), linked)

    def complete(self, own: Estimate, solved: Mask) -> None:
        own.effect = self.at.structure.unlink(self._line(own.values["slopes"]))

    @cached_property
    def _design(self) -> Array:
        return self.at.cells.design[self.factor.example]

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

    def parameters(self, book: Book, own: Estimate) -> list[Value]:
        both = {"slope": ratio(own.values["slopes"], book.deviation), "barycentre": book.barycentre}
        return [
            (kind, name, values[:, index])
            for kind, values in both.items()
            for index, name in enumerate(self.columns)
        ]

    def findings(self, book: Book, found: Solution) -> Iterator[Finding]:
        """By a slope's least possible error, over one deviation of its regressor."""
        error = np.sqrt(ratio(book.dispersion, book.portfolios.sum(book.working)))
        level = 1.0 if self.at.structure.multiplies else np.abs(found.collective)
        for index, name in enumerate(self.columns):
            slope = self.own(found).values["slopes"][:, index]
            fitted = (book.deviation[:, index] > 0) & (found.aliased == 0)
            yield (
                fitted & (error > 0.05 * level) & (np.abs(slope) < 4 * error),
                f"The slope of {name!r} may be chance, and a slope is not shrunk, so it can cost "
                "more than it gains. Use `multiplicative` or `additive` without this regressor.",
            )

    def recorded(self, book: Book, own: Estimate) -> list[Recorded]:
        values = {
            (kind, name): book.lookup(each) for kind, name, each in self.parameters(book, own)
        }
        terms: list[Recorded] = []
        for name in self.columns:
            slope, along = values["slope", name], {"origin": values["barycentre", name]}
            line = record.Term(
                (slope,), None, name, name in book.dates, along, kind=self.kind, name=name
            )
            curve = replace(line, lookups=(), default=1.0, along=along | {"growth": slope})
            terms.append((curve if self.at.structure.multiplies else line, None))
        return terms
