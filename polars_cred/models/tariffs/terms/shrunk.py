"""A factor whose levels are shrunk towards no effect: Bühlmann-Straub on what the others leave."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.models.tariffs.book import Book
from polars_cred.models.tariffs.solution import Estimate, Given, Solution, Trouble, each_portfolio
from polars_cred.models.tariffs.structures import SMALLEST_EFFECT
from polars_cred.models.tariffs.terms.term import Finding, Term, Value
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import Segments, ratio


@dataclass
class Shrunk(Term):
    variance: Given = None
    method: str = "iterative"
    alone: Mask | bool = False

    kind = "shrunk"

    @property
    def estimates_variance(self) -> bool:
        return self.variance is None

    @property
    def needs_repeats(self) -> bool:
        return self.variance is None

    def flat(self) -> Estimate:
        own = super().flat()
        own.values["between"] = each_portfolio(self.variance, self.at.cells)
        return own

    def update(self, found: Solution, weight: Vector, residual: Vector) -> Vector:
        structure, levels, own = self.at.structure, self.levels, self.own(found)
        neutral = structure.neutral
        u, x = structure.margin(weight, residual, own.effect)
        if self.variance is None:
            own.values["between"] = self._between(u, x, found.within)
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

    def _between(self, u: Vector, x: Vector, within: Vector) -> Vector:
        levels, alone = self.levels, self.alone
        spread, noise = between_parts(levels, u, x)
        spread = np.where(alone, levels.sum((x - self.at.structure.neutral) ** 2), spread)
        noise = np.where(alone, levels.sum(1 / u), noise)
        between = self.at.structure.between(spread, noise * within)
        return np.where((levels.sizes > 1) | alone, between, np.nan)

    def doubt_left(self, own: Estimate) -> Vector:
        return np.asarray((1 - own.z) * self.levels.spread(variance_of(own)))

    def prior(self, book: Book, own: Estimate) -> dict[str, pl.DataFrame]:
        structure, between = self.at.structure, variance_of(own)
        variance = self.levels.spread(between / structure.noise_factor(between))
        if structure.multiplies:
            # Of the effect's logarithm, about the fit.
            variance = variance / (own.effect * self.levels.spread(book.scale)) ** (
                2 - structure.power
            )
        return {"levels": pl.DataFrame({"variance": variance + 0 * own.z})}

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


def variance_of(own: Estimate) -> Vector:
    """τ², and 0 where its estimate is negative or unknown."""
    return np.fmax(own.values["between"], 0)


def between_parts(levels: Segments, u: Vector, x: Vector) -> tuple[Vector, Vector]:
    """B/c as spread − noise · within: `variance.between_sums` for one factor's levels."""
    total = levels.sum(u)
    c = (total - levels.sum(u**2) / total) * (levels.sizes > 1)
    spread = levels.sum(u * (x - levels.spread(levels.sum(u * x) / total)) ** 2)
    return ratio(spread, c), ratio(levels.sizes - 1.0, c)
