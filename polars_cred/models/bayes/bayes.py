"""Bayesian credibility with a conjugate prior. See docs/models/bayes.md."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import Groups
from polars_cred.common.frames import in_memory
from polars_cred.estimation.contract import Parameter
from polars_cred.estimation.diagnosis import (
    Diagnosis,
    Shortage,
)
from polars_cred.estimation.large_observations import check_large_observations
from polars_cred.estimation.model import RiskModel
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import observed, weight
from polars_cred.experience.checked import portfolio_numbers
from polars_cred.experience.layout import Layout, Rule, describe
from polars_cred.models.bayes.laws import Law
from polars_cred.models.bayes.priors import NormalNormal, ParetoGamma, Prior, Update
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import Segments

_POINTS = ["mean", "median", "mode"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bayes(RiskModel):
    """Each risk's posterior under a conjugate prior.

    Args:
        risk: The column, or columns, that identify a risk.
        prior: `PoissonGamma(shape=, rate=)`, `NormalNormal(...)`, `BinomialBeta(...)` or their kin.
        point: The posterior "mean", "median" or "mode": the best estimate under quadratic,
            absolute or all-or-nothing loss.
        interval: The probability of the equal-tailed interval from `lower` to `upper`.

    >>> import polars as pl, polars_cred as cred
    >>> model = cred.Bayes("risk", loss="claims", prior=cred.PoissonGamma(shape=3, rate=3))
    >>> claims = pl.DataFrame({"risk": "a", "claims": [5, 3, 0, 1, 1]})
    >>> model.estimate(claims).select("z", "estimate").row(0)
    (0.625, 1.625)
    """

    prior: Prior
    point: Literal["mean", "median", "mode"] = "mean"
    interval: float = 0.95

    _title: ClassVar[str] = "Bayesian credibility"

    def _check_arguments(self) -> None:
        if not isinstance(self.prior, Prior):
            raise TypeError(f"`prior` takes a prior, such as PoissonGamma(), not {self.prior!r}.")
        arguments.choice("point", self.point, _POINTS)
        arguments.number("interval", self.interval, above=0, below=1)

    def _layout(self) -> Layout:
        layout, prior = super()._layout(), self.prior
        support = Rule(
            prior._outside_support(),
            f"a value in {describe(layout.value)} outside the likelihood's support",
            f"{type(prior).__name__} needs each observation's loss to be {prior._support}.",
            name=f"support of {prior._likelihood()}",
        )
        squares = isinstance(prior, NormalNormal)
        return replace(layout, observation_rules=(support,), sums=prior._sums(), squares=squares)

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        layout, given = self._layout(), self.prior._values()
        portfolio, estimates = Groups(layout.by), None in given.values()
        risks = cells.with_columns(
            *(pl.lit(value, pl.Float64).alias(name) for name, value in given.items()),
            flat=portfolio.mean(observed, weight),
        )
        if estimates:
            risks = self._with_prior(in_memory(risks)).lazy()
        risks = (
            self._posteriors(in_memory(risks))
            .lazy()
            .with_columns(
                pl.col("estimate", "complement", "collective").fill_null(pl.col("flat")),
                pl.col("z").fill_null(0.0),
            )
        )
        too_little = Shortage(
            pl.col("k").is_null(),
            f"Estimating this prior needs two risks with weight and {self.prior._too_little}.",
            "Supply more data, or give the prior's parameters.",
        )
        diagnosis = Diagnosis(risks, layout, run, [too_little])
        if estimates:
            diagnosis.warn(
                portfolio.over(pl.col("z").max()) < 1e-4,
                "The risks differ by no more than chance, so the estimated prior is very narrow, "
                "z is nearly 0 and the intervals are too short.",
            )
            if isinstance(self.prior, NormalNormal):
                check_large_observations(diagnosis)
        return diagnosis.solved

    def _with_prior(self, risks: pl.DataFrame) -> pl.DataFrame:
        owner = portfolio_numbers(risks, self._layout().by)
        everyone, chosen = Segments(owner), (risks["weight"] > 0).to_numpy()
        enough = (everyone.sum(chosen) > 1) & self.prior._says_enough(everyone, _arrays(risks))
        if not enough.any():
            return risks
        chosen = chosen & enough[owner]
        found = self.prior._estimate(everyone.among(chosen)[0], _arrays(risks.filter(chosen)))
        place = pl.Series((enough.cumsum() - 1)[owner]).set(pl.Series(~enough[owner]), None)
        return risks.with_columns(
            pl.coalesce(name, pl.Series(values).gather(place))
            for name, values in zip(self.prior._values(), found, strict=True)
        )

    def _posteriors(self, risks: pl.DataFrame) -> pl.DataFrame:
        values = _arrays(risks)
        after, before = self.prior._update(values), self._without_data(values)
        evidence = values["weight"] if after.evidence is None else after.evidence
        points, tail = _points(after.law), (1 - self.interval) / 2
        columns = {
            "estimate": points[self.point],
            "collective": _points(before.law)[self.point],
            "k": after.k,
            "z": evidence / (evidence + after.k),
            "complement": before.law.mean(),
            "std_error": np.sqrt(after.law.variance()),
            "lower": after.law.quantile(tail),
            "upper": after.law.quantile(1 - tail),
            **{f"posterior_{name}": value for name, value in (points | after.posterior).items()},
        }
        return risks.hstack(pl.DataFrame(columns).fill_nan(None))

    def _without_data(self, values: dict[str, Vector]) -> Update:
        nothing = np.zeros_like(values[next(iter(self.prior._values()))])
        return self.prior._update(
            values | dict.fromkeys(["weight", "loss", *self.prior._sums()], nothing)
        )

    def _columns(self) -> list[str]:
        parameters = self._without_data(dict.fromkeys(self.prior._values(), np.empty(0))).posterior
        posterior = [f"posterior_{name}" for name in [*_POINTS, *parameters]]
        return ["z", "complement", "std_error", "lower", "upper", *posterior]

    def _parameters(self) -> list[Parameter]:
        return [Parameter(name) for name in ["collective", *self.prior._values(), "k"]]

    def _estimates_rates(self) -> bool:
        # A Pareto prior's estimate is a tail shape.
        return not isinstance(self.prior, ParetoGamma)

    def _assumptions(self) -> list[str]:
        missing = [name for name, value in self.prior._values().items() if value is None]
        origin = f"{', '.join(missing)} by marginal likelihood" if missing else "given"
        return [
            f"{type(self.prior).__name__} prior: {origin}",
            f"estimate: the posterior {self.point}, with a {100 * self.interval:g}% interval",
        ]


def _arrays(risks: pl.DataFrame) -> dict[str, Vector]:
    return {column.name: column.to_numpy() for column in risks if column.dtype == pl.Float64}


def _points(law: Law) -> dict[str, Vector]:
    return {"mean": law.mean(), "median": law.quantile(0.5), "mode": law.mode()}
