"""Charts of the table's rows."""

from typing import Any

import polars as pl

from polars_cred.handover import summary
from polars_cred.handover.charts import common
from polars_cred.handover.charts.common import BLUE, GREY, NORMAL_95, ORANGE, ROW, WIDTH, source
from polars_cred.results.record import Record

# Estimates that differ by more than this factor get a log scale.
_WIDE = 20
_SERIES = {
    "estimate": (BLUE, "circle"),
    "observed": (ORANGE, "diamond"),
    "complement": (GREY, "M-.1,-1H.1V1H-.1Z"),
}


def estimates(alt: Any, record: Record, most: int) -> Any:
    weights = record.table["weight"].fill_null(0)
    shown = _large_and_thin(weights, most)
    rows = common.labelled(record, shown)
    notes = [common.left_out(weights, shown, "The largest, and others down to the thinnest")]
    lower = upper = pl.lit(None, pl.Float64)
    if "lower" in rows:
        lower, upper = pl.col("lower"), pl.col("upper")
        notes.append(
            f"Bars: {100 * float(record.arguments.get('interval', 0.95)):g}% credible intervals."
        )
    elif "std_error" in rows:
        lower, upper = (
            pl.col("estimate") + side * NORMAL_95 * pl.col("std_error") for side in (-1, 1)
        )
        notes.append("Bars: ±1.96 standard errors" + ", and not below 0." * record.never_negative)
    is_shape = not record.estimates_rates
    series = [name for name in _SERIES if name in rows and not (is_shape and name == "observed")]
    lower = lower.clip(lower_bound=0) if record.never_negative else lower
    rows = rows.select("label", "weight", *series, lower=lower, upper=upper)
    if all(isinstance(record.table.schema[key], pl.String | pl.Categorical) for key in record.keys):
        rows = rows.sort("estimate", descending=True, nulls_last=True)

    order = alt.Scale(domain=rows["label"].unique(maintain_order=True).to_list())
    y = alt.Y(
        "label:N",
        scale=order,
        axis=alt.Axis(title=common.key_title(record), grid=True, gridOpacity=0.4),
    )
    x = {
        "scale": alt.Scale(zero=False),
        "axis": alt.Axis(title="tail shape" if is_shape else common.measure(record)),
    }
    rates = rows["estimate"].drop_nulls().sort()
    if len(rates) and 0 < _WIDE * rates[0] < rates[-1]:
        # On a plain scale most of a mortality table would sit on 0.
        domain = [rates[0] / 3, rates[-1] * 3]
        x["scale"] = alt.Scale(type="log", domain=domain, clamp=True, nice=False)
        x["axis"].values, x["axis"].format = common.round_values(*domain), ",.3~r"
        rows = rows.with_columns(pl.col(*series, "lower", "upper").clip(lower_bound=domain[0]))
        notes.append("The scale is logarithmic. Values past it, such as 0, are drawn at its edge.")
    bars = source(alt, rows).mark_rule(color=BLUE, opacity=0.3, strokeWidth=6)
    points = source(alt, rows.unpivot(series[::-1], index=["label", "weight"])).mark_point(
        filled=True, size=70, opacity=0.9
    )
    return alt.layer(
        bars.encode(alt.X("lower:Q", **x), alt.X2("upper:Q"), y),
        points.encode(
            alt.X("value:Q", **x),
            y,
            *common.marks(alt, {name: _SERIES[name] for name in series}),
            tooltip=["label:N", "variable:N", "value:Q", "weight:Q"],
        ),
    ).properties(
        title=common.title(alt, summary.title(record), notes),
        width=WIDTH,
        height=alt.Step(ROW + 4 * (rows.height < 12)),
    )


def credibility(alt: Any, record: Record, most: int) -> Any:
    rows = common.labelled(record, _evenly(record.table["weight"], most))
    notes, size = [], "weight"
    if "modifier" in rows:
        # With a base rate, it is the expected loss that earns credibility.
        rows, size = rows.with_columns(pl.col("weight") * pl.col("base_rate")), "expected loss"
    if missing := record.table.height - rows.height:
        notes = [f"{rows.height:,} rows with weight, evenly by rank; {missing:,} left out."]
    return (
        source(alt, rows.select("label", "weight", "z"))
        .mark_circle(color=BLUE, size=45 if rows.height < 200 else 14)
        .encode(
            alt.X(
                "weight:Q",
                scale=alt.Scale(type="log", nice=False, padding=12),
                title=f"{size} (log scale)",
            ),
            alt.Y(
                "z:Q", scale=alt.Scale(domain=[0, max(1.0, *rows["z"], 1.0)]), title="credibility z"
            ),
            tooltip=["label:N", "weight:Q", "z:Q"],
        )
        .properties(title=common.title(alt, f"Credibility against {size}", notes), width=WIDTH)
    )


def _large_and_thin(weights: pl.Series, most: int) -> pl.Series:
    """The largest risks, which have most premium, and thin ones, which show the shrinking."""
    if len(weights) <= most or not weights.sum():
        return common.heaviest(weights, most)
    large = common.heaviest(weights, (most + 1) // 2)
    return pl.concat([large, _evenly(weights.clone().scatter(large, 0), most - len(large))]).sort()


def _evenly(weights: pl.Series, most: int) -> pl.Series:
    """Rows with weight, from the thinnest up, evenly by rank."""
    ranked = weights.arg_sort().tail(int((weights > 0).sum()))
    ranks = pl.linear_space(0, max(len(ranked) - 1, 0), min(most, len(ranked)), eager=True)
    return ranked[ranks.round().cast(pl.Int64)]
