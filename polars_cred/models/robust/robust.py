"""Künsch's first estimator, (2.6) with (4.6). See docs/models/robust.md."""

from dataclasses import dataclass
from typing import ClassVar

import polars as pl

from polars_cred.common.expressions import quotient
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import weight
from polars_cred.models.robust.base import MEstimator, Semilinear, t
from polars_cred.models.robust.samples import Samples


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
        base_rate: A column with an existing rate for a unit of weight, to fit a modifier to.

    >>> import polars as pl, polars_cred as cred
    >>> model = cred.Robust("risk", ratio="x", collective=3.9, robust_collective=3.1, alpha=0.35)
    >>> claims = pl.DataFrame({"risk": "a", "x": [2, 4, 40]})
    >>> model.estimate(claims).select("robust_mean", "truncated_loss").row(0)
    (6.0, 28.0)
    """

    _title: ClassVar[str] = "Künsch's robust credibility"

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        return self._finish(self._risks(cells, run), run)

    def _measure(self, samples: Samples, risks: pl.DataFrame, run: Run) -> pl.DataFrame:
        risks = self._truncate(samples, risks, samples.scale(self.c1, self.c2))
        # IF = χ T²/M, and χ T is the truncated observation less T.
        m = pl.col("inside_loss") / weight
        return risks.with_columns(slope=quotient(t, m).fill_null(0.0))

    def _diagnose(self, diagnosis: Diagnosis) -> None:
        self._check_zero_scales(diagnosis, t)
        super()._diagnose(diagnosis)
