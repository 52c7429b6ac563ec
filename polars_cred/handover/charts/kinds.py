"""Which charts a fit has, and which suits it best."""

from collections.abc import Callable
from functools import partial
from typing import Any

import polars as pl

from polars_cred.common import arguments, extras
from polars_cred.common.arguments import Names
from polars_cred.handover.charts import risks, tariff, time
from polars_cred.handover.charts.common import GREY
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolios import Base
from polars_cred.results.terms.lookups import Drift, RiskSlope

# By name: how to draw the chart, and how many rows it shows unless the user says.
_Charts = dict[str, tuple[Callable[[Any, Record, Any], Any], int | None]]
_ALONG_TIME: dict[type, _Charts] = {
    RiskSlope: {"trend": (time.trend, 6)},
    Drift: {"history": (time.history, 6)},
}


def chart(
    record: Record,
    kind: str | None,
    most: int | None,
    base: Base,
    bands: pl.DataFrame | None,
    factors: Names | None,
) -> Any:
    alt = extras.require("altair", extra="plot")
    kinds: _Charts = {}
    for term in record.predictor.terms:
        kinds |= _ALONG_TIME.get(type(term), {})
    if record.has_relativities:
        kinds["relativities"] = partial(tariff.relativities_chart, base=base, factors=factors), None
    if record.keeps_cells:
        kinds["estimates"] = risks.estimates, 30
    if "z" in record.table.columns:
        kinds["credibility"] = risks.credibility, 2_000
    kinds["lift"] = partial(tariff.lift, bands=bands), None
    if kind is None:
        kind = next(iter(kinds)) if bands is None else "lift"
    arguments.choice("kind", kind, list(kinds))
    if ((base, factors) != (None, None) and kind != "relativities") or (
        bands is not None and kind != "lift"
    ):
        raise ValueError(
            '`base` and `factors` are for the chart "relativities", and `bands` for "lift".'
        )
    if most is not None:
        arguments.count("most", most)
    draw, default = kinds[kind]
    figure = draw(alt, record, most or default)
    # Vega would cut long labels, which can make two alike.
    figure = figure.configure_axis(labelLimit=0).configure_legend(labelLimit=0)
    return figure.configure_view(stroke=None).configure_title(anchor="start", subtitleColor=GREY)
