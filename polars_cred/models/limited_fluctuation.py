"""Limited-fluctuation (classical) credibility. See docs/models/limited-fluctuation.md."""

from dataclasses import KW_ONLY, dataclass, replace
from statistics import NormalDist
from typing import ClassVar

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.common.expressions import Groups, blend
from polars_cred.estimation import tables
from polars_cred.estimation.contract import Dates, Levels, Parameter
from polars_cred.estimation.diagnosis import (
    Diagnosis,
    no_observations,
)
from polars_cred.estimation.model import Model
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import observed, weight
from polars_cred.experience import covariates
from polars_cred.experience.layout import Column, Layout, Rule, describe
from polars_cred.results.record import Predictor
from polars_cred.results.terms.lookups import Lookup

volume, standard = pl.col("volume"), pl.col("standard")


@arguments.suggesting
def full_credibility(
    p: float = 0.9, k: float = 0.05, severity_cv: float = 0, variance_to_mean: float = 1
) -> float:
    """The expected number of claims that keeps the total within ±k of its mean with probability p.

    Args:
        severity_cv: The claim size's coefficient of variation; 0 gives the standard for counts.
        variance_to_mean: That ratio for the claim count; 1 is Poisson.

    >>> round(full_credibility(p=0.9, k=0.05), 3)
    1082.217
    """
    arguments.number("p", p, above=0, below=1)
    arguments.number("k", k, above=0, at_most=1)
    arguments.number("severity_cv", severity_cv, at_least=0)
    arguments.number("variance_to_mean", variance_to_mean, at_least=0)
    return (NormalDist().inv_cdf((1 + p) / 2) / k) ** 2 * (variance_to_mean + severity_cv**2)


@dataclass(frozen=True, eq=False, repr=False)
class LimitedFluctuation(Model):
    """Blend each risk's mean with a complement, by z = min(1, √(volume / standard)).

    Args:
        risk: The column, or columns, that identify a risk. Left out: all rows are one risk.
        standard: The volume that earns full credibility: a number (see `full_credibility`), or a
            column or an expression, whose weighted mean is taken for each risk.
        volume: A column or an expression in the standard's unit, usually the claim count.
            Left out: the weight.
        complement: A number or a column. Left out: the portfolio's weighted mean.

    >>> import polars as pl, polars_cred as cred
    >>> model = cred.LimitedFluctuation("fleet", ratio="x", weight="w", standard=4, complement=2500)
    >>> model.estimate(pl.DataFrame({"fleet": "bus", "x": 1600, "w": 1}))["estimate"][0]
    2050.0
    """

    risk: Names | None = None
    _: KW_ONLY
    standard: float | Column
    volume: Column | None = None
    complement: float | str | None = None

    _title: ClassVar[str] = "Limited-fluctuation credibility"

    def _check_arguments(self) -> None:
        if not isinstance(self.standard, Column):
            arguments.number("standard", self.standard, above=0)
        arguments.column("volume", self.volume)
        if not isinstance(self.complement, str):
            arguments.number("complement", self.complement, optional=True)

    def _key_names(self) -> tuple[str, ...]:
        return arguments.names("risk", self.risk, optional=True)

    def _layout(self) -> Layout:
        layout = replace(super()._layout(), squares=False)
        if isinstance(self.complement, str):
            layout = covariates.carry(layout, "complement", self.complement)
        if isinstance(self.standard, Column):
            cause = f"a standard of 0 or less in {describe(self.standard)}"
            positive = Rule(
                (standard <= 0) & (weight != 0), cause, "Correct it.", "positive standard"
            )
            layout = covariates.carry(layout, "standard", self.standard, usable=standard > 0)
            layout = replace(layout, row_rules=(positive,))
        if self.volume is None:
            return layout
        name = describe(self.volume)
        missing = ~volume.is_finite() | (volume.is_null() & ((weight > 0) | (pl.col("loss") != 0)))
        cure = "If a null means no claims, use fill_null(0)."
        return replace(
            layout,
            totals={"volume": self.volume},
            row_rules=(
                *layout.row_rules,
                Rule(missing, f"null, NaN or infinity in {name}", cure, "known volume"),
            ),
            observation_rules=(
                Rule(
                    volume < 0, f"a negative volume in {name}", "Correct it.", "volume not negative"
                ),
            ),
        )

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        layout = self._layout()
        collective = complement = Groups(layout.by).mean(observed, weight)
        if isinstance(self.complement, str):
            complement = covariates.mean("complement")
        elif self.complement is not None:
            collective = complement = pl.lit(float(self.complement))
        risks = cells.with_columns(
            volume=pl.when(weight > 0)
            .then(weight if self.volume is None else volume)
            .otherwise(0.0),
            complement=complement,
            collective=collective,
            standard=covariates.mean("standard")
            if isinstance(self.standard, Column)
            else float(self.standard),
        )
        risks = risks.with_columns(z=(volume / standard).sqrt().clip(upper_bound=1).fill_null(0.0))
        risks = risks.with_columns(estimate=blend(observed, "z", "complement"))
        return Diagnosis(
            risks, layout, run, [no_observations(pl.col("collective").is_null())]
        ).solved

    def _columns(self) -> list[str]:
        return ["z", "complement", "volume", *["standard"] * isinstance(self.standard, Column)]

    def _parameters(self) -> list[Parameter]:
        return [
            *[Parameter("standard")] * (not isinstance(self.standard, Column)),
            Parameter("collective"),
        ]

    def _predictor(self, solved: pl.DataFrame, levels: Levels, dates: Dates) -> Predictor:
        if not isinstance(self.complement, str):
            return super()._predictor(solved, levels, dates)
        own = tables.lookup(solved, self._layout(), self._layout().path, "estimate")
        return Predictor((Lookup((own,), default=self.complement),))

    def _assumptions(self) -> list[str]:
        measure = "the weight" if self.volume is None else describe(self.volume)
        complement = "the weighted mean" if self.complement is None else repr(self.complement)
        needed = (
            describe(self.standard) if isinstance(self.standard, Column) else f"{self.standard:,g}"
        )
        return [
            f"full credibility when {measure} reaches {needed}",
            f"complement: {complement}",
        ]
