"""Gisler and Müller's multiplicative credibility tariff. See docs/models/tariffs.md."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.estimation.variance import observed, weight
from polars_cred.experience.base_rate import relative, relative_sums, with_base_rate
from polars_cred.experience.layout import Layout
from polars_cred.models.tariffs.cells import short_exposures
from polars_cred.models.tariffs.cells.tariff_cells import expected
from polars_cred.models.tariffs.credible import CredibilityTariff
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.solver.structures import MultiplicativeStructure, TariffStructure
from polars_cred.models.tariffs.terms.term import Value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Multiplicative(CredibilityTariff):
    """A collective times a relativity for each factor, with thin levels shrunk towards 1.

    Args:
        factors: Rating factors. A tuple of columns is an interaction or a nested factor,
            named "make:model".
        fixed: Those of the factors that get full credibility, as in a GLM.
        power: The variance is dispersion · mean^power / weight: 1 for claim counts, 2 for
            severities, between them for pure premiums.
        base_rate: A column with an existing rate for a unit of weight, to fit relativities to.
        collective: "credibility", "weighted" or a number.
        dispersion: η, or "poisson" (1) for claim counts. Left out: estimated.
        net_recoveries: Let negative rows count, as long as the totals allow a positive rate.
        cap: Cut each observation at this ratio. What is cut off comes back as one `loading`.
        between_variance: τ² by factor name. Those left out are estimated.
        smooth: Those of the factors whose levels have an order: numbers, dates or an Enum.
            Each level is shrunk towards a curve through its neighbours.
        monotone: From factors to "increasing" or "decreasing". They are smooth too.
        neighbours: From factors to a frame of the pairs of levels that touch, as on a map.
        curve_variance: By factor, that of its curve's steps, or a pair with that of its trend.
        interactions: At most so many pairs of factors are found in the data, and added. Or a list
            of the pairs to add, such as [("age", "sex")].
        off_curve: By smooth or monotone factor, a level or a list of them that has no place in the
            order, such as the code for unknown. It is shrunk towards the average.
        regressors: Columns of numbers or dates (in days), with one common slope each.
        tolerance: Stop when a sweep changes no relativity by this share.
        max_iterations: Raise `ConvergenceError` after so many sweeps.

    >>> import polars_cred as cred
    >>> model = cred.Multiplicative(["a", "b"], ratio="average_claim", weight="claims", power=2)
    >>> model.fit(cred.datasets.gisler_muller()).levels["a"]["effect"].round(2).to_list()
    [0.97, 1.01, 0.99, 1.04]
    """

    power: float = 1
    base_rate: str | None = None
    dispersion: float | Literal["poisson"] | None = None
    net_recoveries: bool = False
    cap: float | None = None

    _title: ClassVar[str] = "Multiplicative credibility tariff"
    _noise_name: ClassVar[str] = "dispersion"

    @property
    def _structure(self) -> TariffStructure:
        return MultiplicativeStructure(self.power)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.number("power", self.power, at_least=0, at_most=2)
        if self.dispersion is not None:
            arguments.choice_or_number("dispersion", self.dispersion, ["poisson"], above=0)
        if self.dispersion == "poisson" and self.power != 1:
            raise ValueError('dispersion="poisson" is for claim counts, which have power=1.')
        arguments.flag("net_recoveries", self.net_recoveries)
        arguments.number("cap", self.cap, above=0, optional=True)
        arguments.column_name("base_rate", self.base_rate)
        if not isinstance(self.collective, str):
            arguments.number("collective", self.collective, above=0)

    def _layout(self) -> Layout:
        layout = with_base_rate(super()._layout(), self.base_rate, self.power)
        if self.cap is not None:
            x = observed.clip(upper_bound=self.cap)
            rate = pl.lit(1.0) if self.base_rate is None else pl.col("base")
            layout = replace(
                layout,
                sums={**layout.sums, **relative_sums(x, rate, self.power), "capped": weight * x},
                squares=False,
                variant=f"{layout.variant} cap {float(self.cap)}",
            )
        return short_exposures.with_sums(layout)

    def _prepare(self, cells: pl.LazyFrame) -> pl.LazyFrame:
        if self.cap is None:
            if self.base_rate is None:
                return super()._prepare(cells)
            return relative(cells).with_columns(capped="loss")
        return relative(cells, pl.lit(1.0) if self.base_rate is None else None)

    def _values(self, outcome: Outcome) -> list[Value]:
        loading = [] if self.cap is None else [("loading", None, outcome.tariff_cells.loading)]
        return [*super()._values(outcome), *loading]

    def _within(self) -> float | None:
        return 1.0 if self.dispersion == "poisson" else self.dispersion

    def _nets_recoveries(self) -> bool:
        return self.net_recoveries

    def _diagnose(self, diagnosis: Diagnosis, outcome: Outcome) -> None:
        super()._diagnose(diagnosis, outcome)
        loss = outcome.tariff_cells.totals["capped"]
        (premium,) = outcome.cells.by_portfolio(lambda batch: [expected(batch) * batch["rate"]])
        if self.collective == "weighted":
            cure = "Leave out `collective`"
        else:
            cure = "Take a factor out of `fixed`, or use power=1"
        diagnosis.warn(
            (np.abs(premium - loss) > 0.05 * loss) & (loss > 0) & isinstance(self.collective, str),
            "The premiums miss the total loss by more than 5%.",
            f"{cure}. Or rescale the rates by fit.balance.",
        )

    def _columns(self) -> list[str | tuple[str, str]]:
        return [*([] if self.base_rate is None else [("base", "base_rate")]), *super()._columns()]

    def _assumptions(self) -> list[str]:
        kinds: dict[object, str] = {None: "estimated", "poisson": "1 (Poisson)"}
        return [
            "effects multiply"
            + ("" if self.base_rate is None else f" the rate {self.base_rate!r}"),
            f"observations have variance dispersion · mean^{self.power:g} / weight",
            f"dispersion: {kinds.get(self.dispersion, 'given')}",
            *(
                []
                if self.cap is None
                else [f"observations are cut at {self.cap:,.10g}; the rest is a loading"]
            ),
            *self._term_assumptions(),
        ]
