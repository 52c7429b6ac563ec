"""A factor whose levels are shrunk towards no effect: Bühlmann-Straub on what the others leave."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.solver.solution import (
    Estimate,
    Failure,
    Given,
    Solution,
    each_portfolio,
    variance_of,
)
from polars_cred.models.tariffs.solver.structures import SMALLEST_EFFECT
from polars_cred.models.tariffs.terms.term import Shrinkage, Term, TermResult, Value
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio
from polars_cred.results.terms.factors import ShrunkFactor


@dataclass
class Shrunk(Term):
    variance: Given = None
    method: str = "iterative"

    shrinkage = Shrinkage.NEUTRAL

    @property
    def estimates_variance(self) -> bool:
        return self.variance is None

    def flat(self) -> Estimate:
        estimate = super().flat()
        estimate.values["between"] = each_portfolio(self.variance, self.context.cells)
        estimate.carried = np.zeros(self.levels.count)
        return estimate

    def update(self, solution: Solution, estimate: Estimate) -> Vector:
        structure, levels = self.context.structure, self.levels
        neutral = structure.neutral
        u, x = structure.margin(estimate.weight, estimate.residual, estimate.effect)
        if self.variance is None:
            spread, noise = self._parts(u, x)
            estimate.values["between"] = np.where(
                self._has_child,
                estimate.carried,
                structure.between(spread, noise * solution.within),
            )
        between = variance_of(estimate)
        k = ratio(solution.within * structure.noise_factor(between), between)
        estimate.z = u / (u + levels.spread(k)) * levels.spread(between > 0)
        estimate.variance = (1 - estimate.z) * levels.spread(between)

        centre = np.full(levels.count, neutral)
        if self.context.recentres:
            shares = np.where(levels.spread(between > 0), estimate.z, u)
            centre = structure.usable(levels.mean(x, shares))
        new = neutral + estimate.z * (structure.remove(x, levels.spread(centre)) - neutral)
        estimate.effect = structure.accepted(new, estimate.effect, levels, solution)
        if structure.multiplies and self.context.estimates_noise:
            # Claim-free levels are taking the dispersion to 0 with them.
            solution.failure[levels.any(np.abs(new) < SMALLEST_EFFECT)] = Failure.NO_NOISE
        return centre

    def end_sweep(self, solution: Solution, estimate: Estimate) -> None:
        """A parent's variance needs its children's, so it is found here for the next sweep."""
        if self.variance is None and self._has_child.any():
            assert self.context.nesting is not None
            spread, noise = self._parts(
                *self.context.nesting.with_children(solution, self.context.index)
            )
            estimate.values["between"] = np.where(
                self._has_child, spread - noise, estimate.values["between"]
            )
            estimate.carried = variance_of(estimate) * self._has_child

    def _parts(self, u: Vector, x: Vector) -> tuple[Vector, Vector]:
        centre = np.where(self.context.offsets_collective, self.context.structure.neutral, np.nan)
        return between_parts(
            self.levels, u, x, self._families, centre + np.zeros(self.levels.count)
        )

    @cached_property
    def _families(self) -> Index:
        assert self.context.nesting is not None
        return self.context.nesting.families(self.context.index)

    @cached_property
    def _has_child(self) -> Mask:
        assert self.context.nesting is not None
        return self.context.nesting.has_child(self.context.index)

    def result(self, solution: Solution) -> TermResult:
        estimate = solution.terms[self.context.index]
        structure, between = self.context.structure, variance_of(estimate)
        variance = self.levels.spread(between / structure.noise_factor(between))
        # Of the effect's logarithm, about the fit, where effects multiply.
        variance = variance / structure.weight_factor(
            estimate.effect * self.levels.spread(solution.scale)
        )
        pull = np.zeros_like(estimate.z)
        if self.variance is None:
            # ln τ² has an error of about √(2/Σz²), and moves a shrunk effect by 1 − z of itself.
            error = np.sqrt(ratio(2, self.levels.sum(estimate.z**2)))
            pull = self.levels.spread(error) * (1 - estimate.z) * structure.link(estimate.effect)
        priors = pl.DataFrame({"variance": variance, "pull": pull})
        raw = estimate.values["between"]
        parameters: list[Value] = [
            ("between_variance", self.name, np.maximum(raw, 0)),
            ("between_variance_raw", self.name, raw),
        ]
        fitted = ShrunkFactor(**self._fields(estimate), level_priors=priors)
        return TermResult(fitted, parameters, self.factor.labels)

    def assumptions(self) -> list[str]:
        how = f"estimated ({self.method})" if self.variance is None else "given"
        return [f"{self.name}: shrunk, variance {how}"]

    def diagnose(self, diagnosis: Diagnosis, solution: Solution) -> None:
        diagnosis.warn(
            (variance_of(solution.terms[self.context.index]) == 0) & (self.variance is None),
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
