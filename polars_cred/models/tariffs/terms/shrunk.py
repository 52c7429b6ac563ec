"""A factor whose levels are shrunk towards no effect: Bühlmann-Straub on what the others leave."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.models.tariffs.book import Book
from polars_cred.models.tariffs.solution import (
    Estimate,
    Given,
    Solution,
    Trouble,
    each_portfolio,
    variance_of,
)
from polars_cred.models.tariffs.structures import SMALLEST_EFFECT
from polars_cred.models.tariffs.terms.term import Finding, Term, Value
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio


@dataclass
class Shrunk(Term):
    variance: Given = None
    method: str = "iterative"

    kind, can_be_child = "shrunk", True

    @property
    def estimates_variance(self) -> bool:
        return self.variance is None

    @property
    def needs_repeats(self) -> bool:
        return self.variance is None

    @property
    def carries(self) -> bool:
        return self.variance is None

    def flat(self) -> Estimate:
        own = super().flat()
        own.values["between"] = each_portfolio(self.variance, self.at.cells)
        own.carried = np.zeros(self.levels.count)
        return own

    def update(self, found: Solution, weight: Vector, residual: Vector) -> Vector:
        structure, levels, own = self.at.structure, self.levels, self.own(found)
        neutral = structure.neutral
        u, x = structure.margin(weight, residual, own.effect)
        if self.variance is None:
            spread, noise = self._parts(u, x)
            own.values["between"] = np.where(
                self._has_child, own.carried, structure.between(spread, noise * found.within)
            )
        between = variance_of(own)
        k = ratio(found.within * structure.noise_factor(between), between)
        own.z = u / (u + levels.spread(k)) * levels.spread(between > 0)

        centre = np.full(levels.count, neutral)
        if self.at.recentres:
            shares = np.where(levels.spread(between > 0), own.z, u)
            centre = structure.usable(levels.mean(x, shares))
        new = neutral + own.z * (structure.remove(x, levels.spread(centre)) - neutral)
        own.effect = structure.accepted(new, own.effect, levels, found)
        if structure.multiplies and self.at.estimates_noise:
            # Claim-free levels are taking the dispersion to 0 with them.
            found.trouble[levels.any(np.abs(new) < SMALLEST_EFFECT)] = Trouble.TOO_FEW
        return centre

    def settle(self, found: Solution) -> None:
        """A parent's variance needs its children's, so it is found here for the next sweep."""
        if self.variance is None and self._has_child.any():
            assert self.at.nesting is not None
            own = self.own(found)
            spread, noise = self._parts(*self.at.nesting.with_children(found, self.at.index))
            own.values["between"] = np.where(self._has_child, spread - noise, own.values["between"])
            own.carried = variance_of(own) * self._has_child

    def _parts(self, u: Vector, x: Vector) -> tuple[Vector, Vector]:
        centre = np.where(self.at.about_collective, self.at.structure.neutral, np.nan)
        return between_parts(
            self.levels, u, x, self._families, centre + np.zeros(self.levels.count)
        )

    @cached_property
    def _families(self) -> Index:
        assert self.at.nesting is not None
        return self.at.nesting.families(self.at.index)

    @cached_property
    def _has_child(self) -> Mask:
        assert self.at.nesting is not None
        return self.at.nesting.has_child(self.at.index)

    def doubt_left(self, own: Estimate) -> Vector:
        return np.asarray((1 - own.z) * self.levels.spread(variance_of(own)))

    def moments(self, own: Estimate) -> Vector | None:
        return own.values["between"] if self.variance is None else None

    def prior(self, book: Book, own: Estimate) -> dict[str, pl.DataFrame]:
        structure, between = self.at.structure, variance_of(own)
        variance = self.levels.spread(between / structure.noise_factor(between))
        # Of the effect's logarithm, about the fit, where effects multiply.
        variance = variance / structure.weight_factor(own.effect * self.levels.spread(book.scale))
        pull = np.zeros_like(own.z)
        if self.variance is None:
            # ln τ² has an error of about √(2/Σz²), and moves a shrunk effect by 1 − z of itself.
            error = np.sqrt(ratio(2, self.levels.sum(own.z**2)))
            pull = self.levels.spread(error) * (1 - own.z) * structure.link(own.effect)
        return {"levels": pl.DataFrame({"variance": variance, "pull": pull})}

    def assumptions(self) -> list[str]:
        how = f"estimated ({self.method})" if self.variance is None else "given"
        return [f"{self.name}: shrunk, variance {how}"]

    def parameters(self, book: Book, own: Estimate) -> list[Value]:
        raw = own.values["between"]
        return [
            ("between_variance", self.name, np.maximum(raw, 0)),
            ("between_variance_raw", self.name, raw),
        ]

    def findings(self, book: Book, found: Solution) -> Iterator[Finding]:
        yield (
            (variance_of(self.own(found)) == 0) & (self.variance is None),
            f"The levels of {self.name!r} differ by no more than chance: its between variance "
            "is set to 0, so z is 0 and its effects are neutral.",
        )


def between_parts(
    levels: Segments, u: Vector, x: Vector, families: Index, centre: Vector
) -> tuple[Vector, Vector]:
    """ΣB/Σc over the families of a factor's levels, as spread − noise · within.

    This is `variance.between_sums` on vectors. Where a portfolio's `centre` is not NaN, its levels
    are measured about that.
    """
    free = levels.spread(np.isnan(centre))
    share = ratio(u, np.bincount(families, u)[families]) * free
    mean = np.where(free, np.bincount(families, share * x)[families], levels.spread(centre))
    c = levels.sum(u * (1 - share))
    c[c == 0] = np.nan
    return levels.sum(u * (x - mean) ** 2) / c, levels.sum((u > 0) - share) / c
