"""Bühlmann (1967) and Bühlmann and Straub (1970). See docs/models/buhlmann-straub.md."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import Groups, blend, credibility_factor, quotient
from polars_cred.common.frames import in_memory
from polars_cred.estimation.contract import Parameter
from polars_cred.estimation.diagnosis import (
    Diagnosis,
    Shortage,
    any_of,
    never_twice,
    no_observations,
    only_one,
)
from polars_cred.estimation.large_observations import check_large_observations
from polars_cred.estimation.model import Model, OnBaseRate, RiskModel
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import (
    between_about,
    between_sums,
    observed,
    pooled_within,
    pseudo_variance,
    unbiased,
    weight,
    z_from_variances,
)
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import not_negative

Collective = Literal["credibility", "weighted"] | float

within, between = pl.col("within_variance"), pl.col("between_variance")
z, k, collective = pl.col("z"), pl.col("k"), pl.col("collective")
mean, short = pl.col("weighted_mean"), pl.col("short")


def check_collective(value: Collective) -> None:
    arguments.choice_or_number("collective", value, ["credibility", "weighted"])


def known_collective(value: Collective) -> float | None:
    return None if isinstance(value, str) else float(value)


def describe_collective(value: Collective) -> str:
    kinds: dict[Collective, str] = {
        "credibility": "credibility-weighted mean",
        "weighted": "weighted mean",
    }
    return f"collective: {kinds.get(value, 'given')}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OneLevel(Model):
    """The structure parameters of one level of independent risks, and their `z`."""

    method: Literal["unbiased", "iterative"] = "unbiased"
    collective: Collective = "credibility"
    within_variance: float | Literal["poisson"] | None = None
    between_variance: float | None = None
    k: float | None = None

    _unit: ClassVar[str] = "risk"

    def _check_arguments(self) -> None:
        arguments.choice("method", self.method, ["unbiased", "iterative"])
        check_collective(self.collective)
        if self.within_variance is not None:
            given = self.within_variance
            arguments.choice_or_number("within_variance", given, ["poisson"], at_least=0)
        arguments.number("between_variance", self.between_variance, at_least=0, optional=True)
        arguments.number("k", self.k, at_least=0, optional=True)
        if None not in (self.k, self.within_variance, self.between_variance):
            raise ValueError("`k` is within_variance / between_variance: give two of them at most.")

    def _layout(self) -> Layout:
        layout = super()._layout()
        if self.within_variance != "poisson":
            return layout
        return not_negative(layout, "A Poisson within variance")

    def _credibility(self, risks: pl.LazyFrame, run: Run) -> pl.LazyFrame:
        """Add the parameters, `z`, `collective` and the variance of the collective."""
        layout = self._layout()
        portfolio = Groups(layout.by)
        risks = risks.with_columns(
            total_weight=portfolio.sum(weight),
            weighted_mean=portfolio.mean(observed, weight),
        ).with_columns(within_variance=self._within(portfolio))
        risks = self._between(risks, portfolio, run)

        kappa: pl.Expr
        if self.k is None:
            factor = z_from_variances(weight, within, between)
            kappa = pl.when(between > 0).then(within / between).when(between == 0).then(math.inf)
        else:
            factor, kappa = credibility_factor(weight, self.k), pl.lit(float(self.k))
        risks = risks.with_columns(z=factor, k=kappa, short=any_of(self._shortages()))
        return self._collective(risks.with_columns(total_z=portfolio.sum(z)), portfolio)

    def _diagnosed(self, risks: pl.LazyFrame, run: Run) -> pl.DataFrame:
        diagnosis = Diagnosis(risks, self._layout(), run, self._shortages())
        if self.k is None and self.between_variance is None:
            diagnosis.warn(
                between == 0,
                f"The between variance is estimated at or below 0 and set to 0: the {self._unit}s "
                "differ by no more than chance, so z is 0 and every estimate is the collective.",
                "To credit their experience anyway, give `between_variance` or `k`.",
            )
            check_large_observations(diagnosis, within_is_given=self.within_variance is not None)
        return diagnosis.solved

    def _for_its_mean(self, squared_error: pl.Expr) -> pl.Expr:
        """Poisson noise grows with the rate, so scale the average squared error to each risk's."""
        if self.within_variance != "poisson":
            return squared_error
        return squared_error * poisson_scale(pl.col("estimate"), collective)

    def _within(self, portfolio: Groups) -> pl.Expr:
        if self.within_variance == "poisson":
            return mean
        if self.within_variance is not None:
            return pl.lit(float(self.within_variance))
        if self.k is not None and self.between_variance is not None:
            return pl.lit(float(self.k * self.between_variance))
        return pooled_within(portfolio)

    def _between(self, risks: pl.LazyFrame, portfolio: Groups, run: Run) -> pl.LazyFrame:
        known = known_collective(self.collective)
        if self.between_variance is not None:
            raw = pl.lit(float(self.between_variance))
        elif self.k is not None:
            raw = quotient(within, pl.lit(float(self.k)))
        else:
            risks = between_sums(risks, portfolio, weight, within, observed)
            raw = unbiased
            if known is not None:
                raw = between_about(portfolio, weight, within, observed, known)
        risks = risks.with_columns(
            between_variance_raw=raw, between_variance=raw.clip(lower_bound=0), iterations=0.0
        )
        if self.method == "unbiased" or self.k is not None or self.between_variance is not None:
            return risks
        a, steps = pseudo_variance(
            start := in_memory(risks),
            portfolio,
            portfolio,
            weight,
            within,
            observed,
            between,
            run,
            known,
        )
        return start.lazy().with_columns(between_variance=a, iterations=steps)

    def _collective(self, risks: pl.LazyFrame, portfolio: Groups) -> pl.LazyFrame:
        total_weight, total_z = pl.col("total_weight"), pl.col("total_z")
        concentration = quotient(portfolio.sum(weight**2), total_weight**2)
        value, variance = mean, between * concentration + quotient(within, total_weight)
        if self.collective == "credibility":
            credible = pl.when(total_z > 0)
            value = credible.then(portfolio.sum(z * observed) / total_z).otherwise(value)
            variance = credible.then(between / total_z).otherwise(variance)
        elif self.collective != "weighted":
            value, variance = pl.lit(float(self.collective)), pl.lit(0.0)
        return risks.with_columns(collective=value, collective_variance=variance)

    def _shortages(self) -> list[Shortage]:
        unit, shortages = self._unit, []
        needs_within = self.k is None and isinstance(self.within_variance, str | None)
        needs_between = self.k is None and self.between_variance is None
        if needs_within or needs_between or isinstance(self.collective, str):
            shortages.append(no_observations(pl.col("total_weight") == 0))
        if needs_between:
            alone = (pl.col("members") < 2) & isinstance(self.collective, str)
            shortages.append(only_one(alone, unit, "`between_variance` or `k`, or `collective`"))
        if needs_within:
            supply = '`within_variance` ("poisson" for claim counts) or `k`'
            shortages.append(never_twice(within.is_null(), unit, supply))
        return shortages

    def _parameters(self) -> list[Parameter]:
        names = ["collective", "within_variance", "between_variance", "between_variance_raw", "k"]
        return [Parameter(name) for name in [*names, "iterations"]]

    def _assumptions(self) -> list[str]:
        kinds: dict[object, str] = {None: "estimated", "poisson": "the mean (Poisson)"}
        between_kind = f"estimated ({self.method})" if self.k is None else "from the given k"
        return [
            f"independent {self._unit}s, whose observations have variance within_variance / weight",
            f"within variance: {kinds.get(self.within_variance, 'given')}",
            f"between variance: {between_kind if self.between_variance is None else 'given'}",
            describe_collective(self.collective),
        ]


def poisson_scale(estimate: pl.Expr, collective: pl.Expr) -> pl.Expr:
    """The factor on a squared error, since a gamma posterior's variance grows with its mean."""
    return pl.when(collective > 0).then(estimate / collective).otherwise(1.0)


def squared_error() -> pl.Expr:
    """a(1 − z) for the risk, and what the collective's own error adds."""
    # With k = 0 the between variance is infinite, and the error is the risk's own noise.
    own_noise = pl.when((k == 0) & (z == 1)).then(within / weight)
    return pl.coalesce(between * (1 - z) + (1 - z) ** 2 * pl.col("collective_variance"), own_noise)


@dataclass(frozen=True, eq=False, repr=False)
class BuhlmannStraub(OneLevel, RiskModel, OnBaseRate):
    """Blend each risk's weighted mean with the collective, by z = weight / (weight + k).

    Args:
        risk: The column, or columns, that identify a risk.
        method: The between variance's estimator: "unbiased", or "iterative" (Bichsel-Straub).
        collective: "credibility" (the premiums then add up to the losses), "weighted" or a number.
        within_variance: A number, or "poisson" for claim counts. Left out: estimated.
        between_variance: A number. Left out: estimated.
        k: within_variance / between_variance, given directly.
        base_rate: A column with an existing rate for a unit of weight, to fit a modifier to.

    >>> import polars_cred as cred
    >>> model = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
    >>> model.estimate(cred.datasets.hachemeister())["estimate"].round(1).to_list()
    [2055.2, 1523.7, 1793.4, 1443.0, 1603.3]
    """

    _title: ClassVar[str] = "Bühlmann-Straub credibility"

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        risks = self._credibility(cells, run).with_columns(
            estimate=blend(observed, z, collective), complement=collective
        )
        error = self._for_its_mean(squared_error())
        risks = risks.with_columns(std_error=pl.when(~short).then(error.sqrt()))
        return self._diagnosed(risks, run)

    def _columns(self) -> list[str]:
        return ["z", "complement", "std_error"]


@dataclass(frozen=True, eq=False, repr=False)
class Buhlmann(BuhlmannStraub):
    """`BuhlmannStraub` with a weight of 1 for each row.

    >>> import polars_cred as cred
    >>> model = cred.Buhlmann("state", ratio="average_claim")
    >>> model.estimate(cred.datasets.hachemeister())["estimate"].round().to_list()
    [2044.0, 1519.0, 1814.0, 1376.0, 1602.0]
    """

    weight: None = field(default=None, init=False)

    _title: ClassVar[str] = "Bühlmann credibility"
