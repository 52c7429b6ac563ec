"""What the three robust models share: estimate = μ + α (T − T̄), for a robust mean T."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import Groups, quotient, without_rounding
from polars_cred.common.frames import in_memory
from polars_cred.estimation.contract import Parameter
from polars_cred.estimation.diagnosis import (
    Diagnosis,
    Shortage,
    never_twice,
    no_observations,
    only_one,
)
from polars_cred.estimation.large_observations import check_large_observations
from polars_cred.estimation.model import OnBaseRate, RiskModel
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import between_sums, observed, repeats, unbiased, weight
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import not_negative
from polars_cred.models.robust.m_scale import check_constants
from polars_cred.models.robust.samples import Samples, Truncated
from polars_cred.numerics.arrays import Vector

t, z = pl.col("robust_mean"), pl.col("z")
collective, robust_collective = pl.col("collective"), pl.col("robust_collective")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustModel(RiskModel, OnBaseRate):
    collective: float | None = None
    robust_collective: float | None = None

    def _check_arguments(self) -> None:
        arguments.number("collective", self.collective, optional=True)
        arguments.number("robust_collective", self.robust_collective, optional=True)

    def _layout(self) -> Layout:
        return replace(super()._layout(), squares=False, keep_observations=True)

    @abstractmethod
    def _measure(self, samples: Samples, risks: pl.DataFrame, run: Run) -> pl.DataFrame:
        """The risks `with_truncation`, and with the model's own columns."""

    def _risks(self, observations: pl.LazyFrame, run: Run) -> pl.LazyFrame:
        """From the observations to a row for each risk."""
        layout = self._layout()
        portfolio, samples = (
            Groups(layout.by),
            Samples(in_memory(observations.select(*layout.path, observed, weight)), layout.path),
        )
        unlimited = np.full(samples.risks.height, np.inf)
        risks = samples.risks.with_columns(
            observed=quotient(pl.col("loss"), weight),
            whole_squares=samples.truncated(-unlimited, unlimited).squares,
        ).with_columns(
            risks=portfolio.sum(weight > 0),
            freedom=portfolio.sum(repeats),
            flat=portfolio.mean(observed, weight),
        )
        return self._measure(samples, risks, run).lazy()

    def _premiums(self, risks: pl.LazyFrame, alpha: pl.Expr, centring: pl.Expr) -> pl.LazyFrame:
        """T̄ is the mean of T under `centring`, and μ makes the premiums add up to the losses."""
        portfolio = Groups(self._layout().by)
        centre = pl.coalesce(portfolio.mean(t, centring), portfolio.mean(t, weight))
        risks = risks.with_columns(robust_collective=given(self.robust_collective, centre))
        risks = risks.with_columns(own=(alpha * (t - robust_collective)).fill_null(0.0))
        balancing = pl.col("flat") - portfolio.mean(pl.col("own"), weight)
        return risks.with_columns(collective=given(self.collective, balancing)).with_columns(
            estimate=collective + pl.col("own"), loading=collective - robust_collective
        )

    def _shortages(self, estimates: bool, supply: str) -> list[Shortage]:
        needs_data = estimates or self.collective is None
        return [
            no_observations((pl.col("risks") == 0) & needs_data),
            only_one((pl.col("risks") == 1) & estimates, "risk", supply),
            never_twice((pl.col("freedom") == 0) & estimates, "risk", supply),
        ]

    def _diagnosed(self, solved: pl.LazyFrame, run: Run, shortages: list[Shortage]) -> pl.DataFrame:
        diagnosis = Diagnosis(solved, self._layout(), run, shortages)
        self._diagnose(diagnosis)
        return diagnosis.solved

    def _diagnose(self, diagnosis: Diagnosis) -> None:
        diagnosis.warn_of_negative_estimates(
            "The correction for truncation overshoots. Truncate less (a higher `c2` or `cap`), or "
            "use `buhlmann_straub`."
        )

    def _check_large_observations(self, diagnosis: Diagnosis) -> None:
        cure = "truncate more, or use `multiplicative` with `cap`"
        check_large_observations(diagnosis, squares="whole_squares", cure=cure)

    def _columns(self) -> list[str]:
        return ["z", "robust_mean", "truncation_point", "truncated_loss", "loading"]

    def _parameters(self) -> list[Parameter]:
        return [Parameter("collective"), Parameter("robust_collective")]

    def _assumptions(self) -> list[str]:
        balanced = "set so that the premiums add up to the losses"
        return [f"collective: {balanced if self.collective is None else 'given'}"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Semilinear(RobustModel):
    """Linear credibility on T, whose variance is estimated through its influence function IF."""

    alpha: float | None = None

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.number("alpha", self.alpha, at_least=0, optional=True)

    def _credibility(self, risks: pl.LazyFrame) -> pl.LazyFrame:
        """Add α as `z`. A risk's IF is its `slope` times the truncated observation less T."""
        portfolio, freedom = Groups(self._layout().by), pl.col("freedom")
        squares = without_rounding(pl.col("squares"), t, weight)
        risks = risks.with_columns(
            V=quotient(portfolio.sum(pl.col("slope") ** 2 * squares), freedom),
            K=quotient(portfolio.sum(pl.col("slope") * pl.col("cross")), freedom),
        )
        risks = between_sums(risks, portfolio, weight, pl.col("V"), t)
        risks = risks.with_columns(A_raw=unbiased, A=unbiased.clip(lower_bound=0))
        risks = between_sums(risks, portfolio, weight, pl.col("K"), t, observed)
        risks = risks.with_columns(C=unbiased.clip(lower_bound=0))
        alpha = quotient(pl.col("C") * weight, pl.col("A") * weight + pl.col("V"))
        return risks.with_columns(
            z=pl.when(weight > 0).then(given(self.alpha, alpha)).fill_null(0.0)
        )

    def _finish(self, risks: pl.LazyFrame, run: Run) -> pl.DataFrame:
        shortages = self._shortages(self.alpha is None, "`alpha`")
        solved = self._premiums(self._credibility(risks), alpha=z, centring=z)
        return self._diagnosed(solved, run, shortages)

    def _diagnose(self, diagnosis: Diagnosis) -> None:
        super()._diagnose(diagnosis)
        if self.alpha is not None:
            return
        self._check_large_observations(diagnosis)
        total_z = Groups(diagnosis.layout.by).sum(z)
        diagnosis.warn(
            (pl.col("A") == 0) & (total_z > 0),
            "The robust means' between variance is estimated at 0 but their covariance is not, so "
            "alpha is overestimated.",
            "Truncate less, or give `alpha`.",
        )
        diagnosis.warn(
            total_z == 0,
            "The between variance is estimated at or below 0: the robust means differ by no more "
            "than chance, so z is 0 and every estimate is the collective.",
        )

    def _parameters(self) -> list[Parameter]:
        columns = {
            "within_variance": "V",
            "within_covariance": "K",
            "between_variance": "A",
            "between_variance_raw": "A_raw",
            "between_covariance": "C",
        }
        return [*super()._parameters(), *(Parameter(n, None, c) for n, c in columns.items())]

    def _assumptions(self) -> list[str]:
        return [f"alpha: {'estimated' if self.alpha is None else 'given'}", *super()._assumptions()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MEstimator(RobustModel):
    """Each risk's observations are truncated to [(1 − c₁)T, (1 + c₂)T]."""

    c1: float = 1
    c2: float = 1

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_constants(self.c1, self.c2)

    def _layout(self) -> Layout:
        return not_negative(super()._layout(), "An M-estimator of scale")

    def _truncate(self, samples: Samples, risks: pl.DataFrame, scale: Vector) -> pl.DataFrame:
        upper = np.full_like(scale, np.inf) if self.c2 == math.inf else (1 + self.c2) * scale
        found = samples.truncated((1 - self.c1) * scale, upper)
        return with_truncation(risks, found._replace(robust_mean=scale), upper)

    def _check_zero_scales(self, diagnosis: Diagnosis, scale: pl.Expr) -> None:
        many = Groups(diagnosis.layout.by).sum(scale == 0) > 0.2 * pl.col("risks")
        diagnosis.warn_of_risks(
            many & (scale == 0) & (observed > 0),
            "More than a fifth of the risks have a robust mean T of 0, because most of their "
            "observations are 0, so their claims are ignored.",
            "Use `trimmed`, raise `c2`, use longer periods, or fit claim sizes and claim counts "
            "separately.",
        )

    def _assumptions(self) -> list[str]:
        limits = f"{1 - self.c1:g} and {1 + self.c2:g}"
        return [f"observations are kept between {limits} times T", *super()._assumptions()]


def with_truncation(risks: pl.DataFrame, found: Truncated, upper: Vector) -> pl.DataFrame:
    point = pl.col("truncation_point")
    return risks.hstack(pl.DataFrame(found._asdict() | {"truncation_point": upper})).with_columns(
        pl.when(weight > 0).then(t), pl.when((weight > 0) & point.is_finite()).then(point)
    )


def given(value: float | None, otherwise: pl.Expr) -> pl.Expr:
    return otherwise if value is None else pl.lit(float(value))
