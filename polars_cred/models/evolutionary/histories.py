"""From the periods' cells to the filter's observations."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.common.expressions import quotient
from polars_cred.common.frames import in_memory
from polars_cred.estimation.variance import observed, weight
from polars_cred.experience.checked import portfolio_numbers, starts_run
from polars_cred.experience.layout import Layout
from polars_cred.experience.numbering import in_order
from polars_cred.experience.rows import as_time
from polars_cred.models.evolutionary.filter import Observations
from polars_cred.models.robust.samples import Samples
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import Segments, ratio


@dataclass(frozen=True)
class Histories:
    # A row for each risk, also one without weight; and the cells with weight, in order.
    risks: pl.DataFrame
    cells: pl.DataFrame
    portfolios: Segments
    # For each portfolio: its last period, the usual step, and the loss that the cap takes off.
    last: Vector
    step: Vector
    loading: Vector

    @classmethod
    def of(cls, cells: pl.LazyFrame, layout: Layout, c2: float | None) -> "Histories":
        dtype = cells.collect_schema()["period"]
        known = cells.select(
            *layout.path,
            pl.col("period").fill_null(strategy="min"),
            observed,
            weight,
            exposure="exposure" if layout.modifies else weight,
        )
        known = known.with_columns(time=as_time(pl.col("period"), dtype, repr(layout.period)))
        ordered = in_order(in_memory(known), [*layout.path, "period"])
        first = ordered.select(starts_run(layout.path)).to_series()
        by_risk = Segments(first.cum_sum().to_numpy().astype(np.intp) - 1)
        w, x = (ordered[name].fill_null(0).to_numpy() for name in ("weight", "observed"))
        risks = (
            ordered.select(layout.path)
            .filter(first)
            .with_columns(n=by_risk.sum(w > 0), weight=by_risk.sum(w), loss=by_risk.sum(w * x))
        )
        risks = risks.with_columns(observed=quotient(pl.col("loss"), weight))
        portfolios = Segments(portfolio_numbers(risks, layout.by))

        capped = x
        if c2 is not None:
            typical = Samples(
                ordered.select(*layout.path, observed.clip(lower_bound=0), weight), layout.path
            ).scale(1, c2)
            capped = np.minimum(x, (1 + c2) * typical[by_risk.owner])
        mean = ratio(by_risk.sum(w * capped), by_risk.sum(w))
        risks = risks.with_columns(squares=by_risk.sum(w * (capped - mean[by_risk.owner]) ** 2))
        loading = ratio(
            portfolios.sum(by_risk.sum(w * (x - capped))), portfolios.sum(by_risk.sum(w))
        )
        seen = ordered.with_columns(
            risk=by_risk.owner, portfolio=portfolios.owner[by_risk.owner], capped=capped
        ).filter(weight > 0)
        return cls(risks, seen, portfolios, *_calendar(seen, portfolios.count), loading)

    def total(self, by_cell: pl.Series) -> Vector:
        return np.bincount(self.cells["portfolio"], by_cell, self.portfolios.count).astype(float)

    def observations(self, centre: Vector) -> Observations:
        portfolio, risk, time, w, x = (
            self.cells[name].to_numpy()
            for name in ("portfolio", "risk", "time", "weight", "capped")
        )
        continues = np.append(risk[1:] == risk[:-1], False)
        gap = np.where(continues, np.roll(time, -1), self.last[portfolio]) - time
        risks = Segments(np.append(0, (~continues[:-1]).cumsum()))
        return Observations(portfolio, risks, gap, w, x - centre[portfolio])


def _calendar(cells: pl.DataFrame, portfolios: int) -> tuple[Vector, Vector]:
    time = pl.col("time")
    periods = (
        cells.lazy().select("portfolio", time).unique().collect(engine="streaming").sort("time")
    )
    found = periods.group_by("portfolio").agg(
        last=time.max(), step=time.diff().quantile(0.5, "lower").fill_null(1.0)
    )
    # Where risks renew on different days, the portfolio's dates are closer than any risk's own.
    gap, risk = pl.col("gap"), pl.col("risk")
    own = (
        cells.select("portfolio", gap=pl.when(risk == risk.shift()).then(time.diff()))
        .group_by("portfolio")
        .agg(short=gap.quantile(0.05, "lower"), usual=gap.quantile(0.5, "lower"))
    )
    found = found.join(own, on="portfolio").with_columns(
        step=pl.when(pl.col("short") > 1.2 * pl.col("step")).then("usual").otherwise("step")
    )
    last, step = np.full(portfolios, np.nan), np.ones(portfolios)
    last[found["portfolio"]], step[found["portfolio"]] = found["last"], found["step"]
    return last, step
