"""An ordered factor as a curve, and an interaction as a heat map."""

import math
from typing import Any

import numpy as np
import polars as pl

from polars_cred.handover.charts import common
from polars_cred.handover.charts.common import BLUE, GREY, ORANGE, ROW, source
from polars_cred.results.record import Record

WIDTH = 600
# More levels than this are drawn in runs of about equal weight.
_MOST_POINTS = 400
_MILLISECONDS_A_DAY = 86_400_000


def curve(alt: Any, name: str, rows: pl.DataFrame, record: Record, is_smooth: bool = True) -> Any:
    """One portfolio's levels, on a scale of their own, with their weight beneath."""
    dtype, multiply = record.key_dtypes[rows["factor"][0]], record.predictor.multiplies
    weight, observed = pl.col("weight"), pl.col("observed_modifier")
    if not rows["is_adjusted"][0]:
        # The base level alone is too noisy to measure the observed values against.
        level = [(weight * each).sum() / weight.sum() for each in (pl.col("relativity"), observed)]
        rows = rows.with_columns(
            observed=observed / level[1] * level[0] if multiply else observed - level[1] + level[0]
        )
    notes = [
        f"{rows.height:,} levels, drawn in runs of about equal weight."
        * (rows.height > _MOST_POINTS)
    ]
    rows = _in_runs(rows) if rows.height > _MOST_POINTS else rows
    rows = common.drawable(rows, multiply)
    if dtype.is_temporal():
        rows = rows.with_columns(pl.col("position") * _MILLISECONDS_A_DAY)

    def x(labels: bool) -> Any:
        axis = alt.Axis(title=None, labels=labels, grid=False)
        if isinstance(dtype, pl.Enum):
            return alt.X(
                "label:O", scale=alt.Scale(type="point", domain=rows["label"].to_list()), axis=axis
            )
        if dtype.is_temporal():
            span = np.ptp(rows["position"].to_numpy()) / _MILLISECONDS_A_DAY
            axis.format = "%b %Y" if span > 365 else "%e %b %Y" if span > 10 else "%e %b %H:%M"
            return alt.X("position:T", scale=alt.Scale(type="utc", padding=8), axis=axis)
        low, middle, high = np.quantile(rows["position"].to_numpy(), [0, 0.5, 1])
        skewed = low > 0 and high > 10 * middle
        axis.format = "~s" if high >= 10_000 else "~f"
        if dtype.is_integer():
            axis.tickMinStep = 1
        if skewed:
            axis.values = common.round_values(low, high)
        scale = alt.Scale(type="log" if skewed else "linear", zero=False, nice=False, padding=8)
        return alt.X("position:Q", scale=scale, axis=axis)

    y = common.relativity_axis(alt, rows, multiply)
    y["axis"].minExtent = 45
    series = common.series(rows)
    if rows["complement"].is_close(rows["relativity"]).all():
        rows = rows.with_columns(complement=None)
    points = source(
        alt, rows.unpivot(list(series)[::-1], index=["label", "position", "weight", "z"])
    )
    levels = source(
        alt,
        rows.select("label", "position", "weight", "lower", "upper", "relativity", "complement"),
    )
    colour, shape = common.marks(alt, series)
    line = "complement" if rows["complement"].count() else "relativity"
    band = levels.mark_area(color=BLUE, opacity=0.18)
    if not is_smooth:
        band = levels.mark_rule(color=BLUE, opacity=0.3, strokeWidth=3)
    layers = [
        band.encode(x(False), alt.Y("lower:Q", **y), alt.Y2("upper:Q")),
        *[levels.mark_line(color=BLUE, strokeWidth=1.5).encode(x(False), alt.Y(f"{line}:Q", **y))]
        * is_smooth,
        points.mark_point(filled=True, size=45 if rows.height < 30 else 16, opacity=0.8).encode(
            x(False),
            alt.Y("value:Q", **y),
            colour,
            shape,
            tooltip=["label:N", "variable:N", "value:Q", "z:Q", "weight:Q"],
        ),
    ]
    notes.append(
        "The line is the curve that the levels are shrunk towards."
        * (is_smooth and line == "complement")
    )
    bars = levels.mark_rule(
        color="#b0b0b0", strokeWidth=min(max(0.7 * WIDTH / rows.height, 1), 14)
    ).encode(
        x(True),
        alt.Y("weight:Q", axis=alt.Axis(format="~s", tickCount=2, minExtent=45)),
        alt.Y2(datum=0),
    )
    return alt.vconcat(
        alt.layer(*layers).properties(
            title=common.title(alt, name, notes), width=WIDTH, height=210
        ),
        bars.properties(width=WIDTH, height=45),
        spacing=4,
    )


def _in_runs(rows: pl.DataFrame) -> pl.DataFrame:
    """Each run is drawn at its middle level, with the weight and the observed mean of all."""
    weight, rank = pl.col("weight"), pl.int_range(pl.len()) / pl.len()
    share = (weight.cum_sum() / weight.sum() + rank) / 2
    run = (share * (_MOST_POINTS - 2)).floor() + pl.when(rank == 0).then(-1).otherwise(0)
    return rows.group_by(run.alias("run"), maintain_order=True).agg(
        pl.exclude("weight", "observed").get(pl.len() // 2),
        weight.sum(),
        observed=(weight * pl.col("observed")).sum() / weight.sum(),
    )


def heat_map(alt: Any, name: str, rows: pl.DataFrame, record: Record) -> Any:
    """One portfolio's table. Its colours run from the lowest cell to the highest."""
    sides, multiply = rows["sides"][0].to_list(), record.predictor.multiplies
    rows = rows.with_columns(
        common.inert_labels(rows[key]).alias(key) for key in ("down", "across")
    )
    middle = float(rows["weight"].dot(rows["relativity"]) or 0) / float(rows["weight"].sum() or 1)
    x, y = (
        channel(
            f"{key}:O",
            scale=alt.Scale(domain=rows[key].unique(maintain_order=True).to_list()),
            axis=alt.Axis(title=common.inert(side)),
        )
        for channel, key, side in [(alt.X, "across", sides[1]), (alt.Y, "down", sides[0])]
    )
    colour = alt.Fill(
        "relativity:Q",
        scale=alt.Scale(domainMid=middle, range=[BLUE, "#f4f4f4", ORANGE], interpolate="rgb"),
        legend=alt.Legend(title="relativity" if multiply else "difference", format=".3~r"),
    )
    cells = source(alt, rows.select("down", "across", "relativity", "weight", "z"))
    tooltip = ["down:N", "across:N", "relativity:Q", "z:Q", "weight:Q"]
    step = max(math.floor(min(WIDTH / rows["across"].n_unique(), 40)), ROW)
    return (
        cells.mark_rect(stroke=GREY, strokeWidth=0.15)
        .encode(x, y, colour, tooltip=tooltip)
        .properties(
            title=common.title(alt, name, ["On top of the two factors' own relativities."]),
            width=alt.Step(step),
            height=alt.Step(ROW),
        )
    )
