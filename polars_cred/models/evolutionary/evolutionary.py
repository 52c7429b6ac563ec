"""Evolutionary credibility. See docs/models/evolutionary.md."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import Groups, quotient
from polars_cred.common.frames import with_names
from polars_cred.estimation import outliers, tables
from polars_cred.estimation.contract import Dates, Levels, Parameter
from polars_cred.estimation.diagnosis import (
    Diagnosis,
    Shortage,
    any_of,
    never_twice,
    no_observations,
    only_one,
)
from polars_cred.estimation.large_observations import check_large_observations
from polars_cred.estimation.model import OnBaseRate, RiskModel
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import n, observed, weight
from polars_cred.experience.layout import Layout
from polars_cred.models.evolutionary import calendar
from polars_cred.models.evolutionary.filter import Filter, Observations
from polars_cred.models.evolutionary.histories import Histories
from polars_cred.models.evolutionary.reml import DriftSearch
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import Segments, ratio
from polars_cred.results.record import Predictor
from polars_cred.results.terms.lookups import Drift, Lookup

# Stands for the logarithm of ρ = 0.
_LEAST_LOG = -700.0
# If the largest few cells hold this share of all surprise, and so many times that of usual cells,
# ρ is refitted without them.
_SUSPECT_SHARE, _TIMES_USUAL, _NOTABLE_CHANGE = 0.3, 5, 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evolutionary(RiskModel, OnBaseRate):
    """Credibility for risks that drift, so that recent periods count for more.

    `period` is required: a number, or a date, which counts in years. The table prices one usual
    step after the last period, and `fit.predict` a row's own period if it has one.

    Args:
        risk: The column, or columns, that identify a risk.
        rho: The correlation of a risk's true means one unit of time apart. Left out: estimated.
        k: The within variance over the between variance. Left out: estimated.
        collective: "credibility" or a number.
        c2: Cap each period at 1 + c2 times the risk's robust mean, and spread what is cut off.
            2 suits claim amounts. Leave it out for claim counts.
        base_rate: A column with an existing rate for a unit of weight, to fit a modifier to.

    >>> import polars_cred as cred
    >>> model = cred.Evolutionary("state", ratio="average_claim", weight="claims", period="quarter")
    >>> fit = model.fit(cred.datasets.hachemeister())
    >>> round(fit.parameter("rho"), 3), round(fit.table["estimate"][0])
    (0.95, 2433)
    """

    rho: float | None = None
    k: float | None = None
    collective: Literal["credibility"] | float = "credibility"
    c2: float | None = None

    _title: ClassVar[str] = "Evolutionary credibility"

    def _check_arguments(self) -> None:
        if self.period is None:
            raise ValueError("`period` is required: the column of years, or of dates.")
        arguments.number("rho", self.rho, at_least=0, at_most=1, optional=True)
        arguments.number("k", self.k, above=0, optional=True)
        arguments.number("c2", self.c2, above=0, optional=True)
        arguments.choice_or_number("collective", self.collective, ["credibility"])

    def _layout(self) -> Layout:
        return replace(super()._layout(), squares=False, keep_observations=True)

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        layout = self._layout()
        histories = Histories.of(cells, layout, self.c2)
        portfolios, portfolio = histories.portfolios, Groups(layout.by)
        risks = histories.risks.with_columns(
            risks=portfolio.sum(n > 0),
            longest=portfolio.over(n.max()),
            flat=portfolio.mean(observed, weight),
            is_date=histories.cells.schema["period"].is_temporal(),
        )
        shortages = list(self._shortages())
        wanted = ~portfolios.any(risks.select(any_of(shortages)).to_series().to_numpy())
        risks = risks.hstack(self._price(histories, wanted, run))
        collective = pl.col("collective")
        solved = risks.lazy().with_columns(
            complement=collective, estimate=collective + pl.col("fade") * pl.col("lead")
        )
        diagnosis = Diagnosis(solved, layout, run, shortages)
        self._diagnose(diagnosis, histories)
        return diagnosis.solved

    def _price(self, histories: Histories, wanted: Mask, run: Run) -> pl.DataFrame:
        """A row for each risk. `lead` is its distance from the collective at the last period."""
        portfolios, cells = histories.portfolios, histories.cells
        known_mean, total = not isinstance(self.collective, str), histories.total(cells["weight"])
        centre = ratio(histories.total(cells["weight"] * cells["capped"]), total)
        if not isinstance(self.collective, str):
            centre = self.collective - histories.loading
        collective = np.where((total > 0) | known_mean, centre + histories.loading, np.nan)
        by_risk = dict.fromkeys(["lead", "z", "decides_rho"], np.zeros(len(portfolios.owner)))
        by_risk["std_error"] = np.full(len(portfolios.owner), np.nan)
        found = dict.fromkeys(
            ["within_variance", "between_variance", "k", "rho", "criterion"], np.nan * total
        )
        found |= dict.fromkeys(["log_rho", "fade", "together"], 0 * total)
        if cells.height:
            seen, search = histories.observations(centre), self._search(histories, wanted)
            history = Filter(seen, portfolios.count, known_mean=known_mean)
            log_rho, k = search.best(seen, history, run)
            filtered, fade = history.run(log_rho, k), np.exp(log_rho * histories.step) * wanted
            collective += filtered.mean * wanted

            owner, has_weight = portfolios.owner, (histories.risks["n"] > 0).to_numpy()
            own, z, variance = np.zeros(len(owner)), np.zeros(len(owner)), 1 / k[owner]
            for target, values in [
                (own, filtered.own),
                (z, filtered.z),
                (variance, filtered.variance),
            ]:
                target[has_weight] = history.in_order(values)
            d = fade[owner]
            variance = d**2 * variance + (1 - d**2) / k[owner]
            if not known_mean:
                variance += ratio((1 - d * z) ** 2, filtered.information[owner])
            within = np.where(
                wanted & (histories.total(cells["weight"] > 0) > (not known_mean)),
                filtered.within,
                np.nan,
            )
            by_risk = {
                "lead": (own - z * filtered.mean[owner]) * wanted[owner],
                "z": d * z,
                "std_error": np.sqrt(within[owner] * variance),
            }
            surprise, precision, share = history.each_observation(log_rho, k)
            run.levels[str(self.period)] = self._by_period(histories, share * fade[seen.portfolio])
            deciding = self._deciding_rho(search, seen, precision * surprise**2, fade, run)
            by_risk["decides_rho"] = np.bincount(cells["risk"], deciding, len(owner)).astype(float)
            fitted = np.where(wanted, 1, np.nan)
            error = within * portfolios.mean(variance, histories.risks["weight"].to_numpy())
            found = {
                "within_variance": within,
                "between_variance": within / k,
                "k": k * fitted,
                "rho": np.where(log_rho > _LEAST_LOG, np.exp(log_rho), 0) * fitted,
                "criterion": filtered.criterion * fitted,
                "log_rho": log_rho,
                "fade": fade,
                "together": 1.0 * calendar.move_together(cells, precision, surprise, within, error),
            }
        found |= {"collective": collective, "loading": histories.loading}
        found |= {"last_period": histories.last, "step": histories.step}
        on_risks = {name: values[portfolios.owner] for name, values in found.items()}
        return pl.DataFrame(by_risk | on_risks).fill_nan(None)

    def _search(self, histories: Histories, wanted: Mask) -> DriftSearch:
        w, unknown = histories.cells["weight"], np.full(len(wanted), np.nan)
        log_rho = np.where(
            histories.portfolios.max(histories.risks["n"].to_numpy()) < 3, 0, unknown
        )
        if self.rho is not None:
            log_rho[:] = math.log(self.rho) if self.rho else _LEAST_LOG
        k = unknown if self.k is None else np.full(len(wanted), float(self.k))
        mean_weight = ratio(histories.total(w), histories.total(w > 0))
        known_mean = not isinstance(self.collective, str)
        return DriftSearch(
            log_rho,
            k,
            histories.step,
            np.where(mean_weight > 0, mean_weight, 1),
            known_mean,
            wanted,
        )

    def _deciding_rho(
        self, search: DriftSearch, seen: Observations, surprise: Vector, fade: Vector, run: Run
    ) -> Mask:
        """The few most surprising cells, in the portfolios whose ρ is far higher without them."""
        occurs, owner = np.unique(seen.portfolio, return_inverse=True)
        cells = Segments(owner)
        few, suspect = outliers.largest(cells, surprise), np.zeros(len(fade), dtype=bool)
        # Among few cells, any three have a large share.
        least = np.maximum(_SUSPECT_SHARE, _TIMES_USUAL * outliers.FEW / cells.sizes)
        suspect[occurs] = cells.sum(surprise * few) > least * cells.sum(surprise)
        suspect &= (
            search.wanted
            & np.isnan(search.log_rho)
            & (fade < 1 - _NOTABLE_CHANGE)
            & (self.c2 is None)
        )
        if not suspect.any():
            return suspect[seen.portfolio]
        others = seen.among(suspect[seen.portfolio] & ~few)
        history = Filter(others, len(fade), known_mean=search.known_mean)
        log_rho, _ = replace(search, wanted=suspect).best(others, history, run)
        suspect &= np.exp(log_rho * search.step) > fade + _NOTABLE_CHANGE
        return np.asarray(few & suspect[seen.portfolio])

    def _by_period(self, histories: Histories, share: Vector) -> pl.DataFrame:
        """How much each period counts in an estimate: the mean over the risks, by their weight."""
        layout, sizes = self._layout(), histories.risks["weight"].to_numpy()
        part = ratio(sizes, histories.portfolios.sum(sizes)[histories.portfolios.owner])
        cells = histories.cells.with_columns(
            share=share * part[histories.cells["risk"]], loss=weight * observed
        )
        keys = [*layout.by, "period"]
        table = (
            cells.lazy()
            .group_by(keys)
            .agg(
                pl.len().cast(pl.Float64).alias("n"),
                pl.sum("exposure").alias("weight"),
                quotient(pl.sum("loss"), pl.sum("exposure")).alias("observed"),
                pl.sum("share"),
            )
        )
        return with_names(
            table.collect(engine="streaming").sort(keys), [*layout.by_names, str(self.period)]
        )

    def _shortages(self) -> Iterator[Shortage]:
        estimated = isinstance(self.collective, str)
        yield no_observations((pl.col("risks") == 0) & (estimated or self.k is None))
        if self.k is None:
            yield only_one((pl.col("risks") == 1) & estimated, "risk", "`k` or `collective`")
            yield never_twice(pl.col("longest") < 2, "risk", "`k`")

    def _diagnose(self, diagnosis: Diagnosis, histories: Histories) -> None:
        code = calendar.coded_as(histories.cells["period"])
        diagnosis.warn(
            code is not None and self.rho != 1,
            f"{self.period!r} looks like codes of the year and the {code}, but counts as a plain "
            "number, so that a new year is a far longer step than the others.",
            "Make it a date, with pl.date(year, month, day).",
        )
        no_credibility = Groups(diagnosis.layout.by).over(pl.max("z")) < 1e-3
        if self.rho is None:
            diagnosis.warn(
                pl.col("longest") < 3,
                "No risk has three periods, so drift cannot be told from noise. `rho` is set to 1, "
                "which is Bühlmann-Straub.",
                "Supply more periods, or give `rho`.",
            )
            diagnosis.warn_of_risks(
                pl.col("decides_rho") > 0,
                "A few large observations decide `rho`: they read as drift, and make every risk's "
                "history count for less.",
                "For claim amounts pass c2=2. Or use `buhlmann_straub`.",
            )
            into = "a `base_rate`" if self.base_rate is None else repr(self.base_rate)
            diagnosis.warn(
                pl.col("together") > 0,
                "The risks move together from period to period. That reads as drift, so a shock is "
                "carried forward and a common trend is not continued.",
                f"Put each period's level into {into}. Or use `buhlmann_straub` for shocks, and "
                "`hachemeister` for a trend.",
            )
        if self.k is None:
            diagnosis.warn(
                (pl.col("fade") < 0.1) & ~no_credibility & (self.rho is None),
                "Less than a tenth of a risk's difference lasts to the next period, so drift can "
                "hardly be told from noise, and `k` and the standard errors are poorly settled.",
                "Use `buhlmann_straub`.",
            )
            diagnosis.warn(
                no_credibility & (self.rho != 0),
                "The risks differ by no more than chance, or their differences do not last. So z "
                "is nearly 0, and every estimate is the collective.",
            )
            if self.c2 is None:
                check_large_observations(diagnosis)

    def _columns(self) -> list[str]:
        return ["z", "complement", "std_error"]

    def _parameters(self) -> list[Parameter]:
        names = ["collective", "within_variance", "between_variance", "k", "rho", "criterion"]
        return [
            Parameter(name)
            for name in [*names, "last_period", "step", *["loading"] * (self.c2 is not None)]
        ]

    def _predictor(self, solved: pl.DataFrame, levels: Levels, dates: Dates) -> Predictor:
        layout = self._layout()

        def by_portfolio(column: str) -> pl.DataFrame:
            return tables.lookup(solved, layout, layout.by, column)

        lead = Drift(
            (tables.lookup(solved, layout, layout.path, "lead"),),
            default=0.0,
            period=self.period,
            is_date=solved["is_date"][0],
            last_period=by_portfolio("last_period"),
            step=by_portfolio("step"),
            log_rho=by_portfolio("log_rho"),
        )
        return Predictor((Lookup((by_portfolio("collective"),)), lead))

    def _assumptions(self) -> list[str]:
        return [
            "each risk's true mean drifts: its correlation over a time t is rho^t",
            *(
                f"{name}: {'estimated (REML)' if getattr(self, name) is None else 'given'}"
                for name in ("rho", "k")
            ),
            f"collective: {'estimated' if isinstance(self.collective, str) else 'given'}",
            *(
                []
                if self.c2 is None
                else [f"observations are capped at {1 + self.c2:g} times the risk's robust mean"]
            ),
            "the table prices one usual step after the last period",
        ]
