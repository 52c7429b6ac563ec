"""Künsch's first estimator, (2.6) with (4.6). See docs/models/robust.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import polars as pl

from polars_cred.expressions import quotient
from polars_cred.models import doubts
from polars_cred.models.robust.base import MEstimator, Semilinear, t
from polars_cred.models.robust.samples import ON_LIMIT
from polars_cred.models.run import Run
from polars_cred.models.variance import observed, weight
from polars_cred.scale import scale_of_sorted

loss = pl.col("loss")


@dataclass(frozen=True, eq=False, repr=False)
class Robust(MEstimator, Semilinear):
    """Credibility on each risk's robust mean T, which truncates claims at (1 + c2)·T.

    Args:
        risk: The column, or columns, that identify a risk.
        c1: Observations below (1 − c1)·T are raised to it. The default, 1, raises none.
        c2: Observations above (1 + c2)·T are cut to it.
        collective: μ, if known. Left out, the premiums add up to the losses.
        robust_collective: E[T], if known.
        alpha: The credibility factor, if known.

    >>> import polars as pl, polars_cred as cred
    >>> model = cred.Robust("risk", ratio="x", collective=3.9, robust_collective=3.1, alpha=0.35)
    >>> claims = pl.DataFrame({"risk": "a", "x": [2, 4, 40]})
    >>> model.estimate(claims).select("robust_mean", "truncated_loss").row(0)
    (6.0, 28.0)
    """

    _title: ClassVar[str] = "Künsch's robust credibility"

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.LazyFrame:
        scale = scale_of_sorted(observed, weight, self.c1, self.c2)
        observations = self._numbered(cells).with_columns(robust_mean=scale.over("risk"))

        # T·χ(X/T) is the truncated observation less T. Under the weights it sums to 0.
        lower, upper = self._limits()
        chi = pl.col("chi")
        inside = observed.is_between(lower * (1 - ON_LIMIT), upper * (1 + ON_LIMIT))
        risks = self._risks(
            observations.with_columns(chi=observed.clip(lower, upper) - t),
            t.first(),
            chi_squares=(weight * chi**2).sum(),
            chi_cross=(weight * chi * (observed - t)).sum(),
            inside_loss=(loss * inside).sum(),
            truncated_loss=(weight * (observed - observed.clip(lower, upper))).sum(),
        )
        # IF = χ T²/M.
        factor = quotient(t * weight, pl.col("inside_loss")).fill_null(0.0)
        return self._finish(
            risks.with_columns(
                influence_squares=factor**2 * pl.col("chi_squares"),
                influence_cross=factor * pl.col("chi_cross"),
                truncation_point=pl.when(upper.is_finite()).then(upper),
            )
        )

    def _doubts(self) -> Iterator[doubts.Doubt]:
        yield self._many_zeros(t)
        yield from super()._doubts()
