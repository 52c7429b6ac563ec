"""A tariff's relativities, and the lift of any fit."""

from typing import Any

import polars as pl

from polars_cred.handover.charts import common
from polars_cred.handover.charts.common import BLUE, NORMAL_95, ORANGE, ROW, WIDTH, source
from polars_cred.results.labels import joined_text
from polars_cred.results.lift import in_bands
from polars_cred.results.record import Record
from polars_cred.results.relativities import Base, multiplies, relativities

relativity, observed = pl.col("relativity"), pl.col("observed")
# Observed values and intervals may stretch the scale this many times past the relativities.
_MOST_STRETCH = 2.0


def relativities_chart(alt: Any, record: Record, most: int, base: Base) -> Any:
    table, multiply = relativities(record, base), multiplies(record)
    by = table.columns[: len(record.by)]
    at_base = observed.filter("is_base").first().over(*by, "factor")
    labels = joined_text([*(table[key] for key in by), table["level"]], " / ")
    margin = NORMAL_95 * pl.col("std_error")
    table = table.select(
        "factor",
        "weight",
        "z",
        "is_base",
        relativity,
        label=common.inert_labels(labels),
        observed=observed / at_base if multiply else observed - at_base,
        lower=relativity / margin.exp() if multiply else relativity - margin,
        upper=relativity * margin.exp() if multiply else relativity + margin,
        neutral=float(multiply),
    )
    values = pl.col("relativity", "observed", "lower", "upper")
    table = table.with_columns(
        pl.when(values.is_finite() & ((values > 0) | (not multiply))).then(values)
    )

    panels = {}
    for rows in table.partition_by("factor"):
        shown = common.heaviest(rows["weight"] + rows["is_base"] * rows["weight"].max(), most)
        panels[rows["factor"][0]] = (
            rows[shown],
            common.left_out(rows["weight"], shown, f"The largest {len(shown)}"),
        )
    scale = alt.Scale(
        type="log" if multiply else "linear",
        domain=_domain(pl.concat(rows for rows, _ in panels.values()), multiply),
        clamp=True,
        nice=False,
        padding=8,
    )
    notes = [
        "Against each factor's base level. Bars: 95% intervals.",
        "Observed values are not adjusted for the other factors.",
        "Points past the scale are drawn at its edge." + " Rates of 0 are not drawn." * multiply,
    ]
    drawn = (
        _panel(alt, name, rows, note, scale, multiply) for name, (rows, note) in panels.items()
    )
    return alt.vconcat(*drawn).properties(title=common.title(alt, record.title, notes))


def _domain(rows: pl.DataFrame, multiply: bool) -> list[float]:
    fitted = pl.concat([rows["relativity"], rows["neutral"]]).drop_nulls().sort()
    others = pl.concat([fitted, *rows["observed", "lower", "upper"]]).drop_nulls().sort()
    low, high = fitted[0], fitted[-1]
    if multiply:
        return [max(others[0], low / _MOST_STRETCH), min(others[-1], high * _MOST_STRETCH)]
    reach = _MOST_STRETCH * (high - low) or float("inf")
    return [max(others[0], low - reach), min(others[-1], high + reach)]


def _panel(alt: Any, name: str, rows: pl.DataFrame, note: str, scale: Any, multiply: bool) -> Any:
    order = alt.Scale(domain=rows["label"].unique(maintain_order=True).to_list())
    y = alt.Y(
        "label:N", scale=order, axis=alt.Axis(title=None, minExtent=90, grid=True, gridOpacity=0.4)
    )
    axis = alt.Axis(
        title="relativity (log scale)" if multiply else "difference from the base level",
        format=",.3~r",
    )
    if multiply:
        steps = (
            (1, 1.25, 1.5, 2, 3, 5, 7.5) if scale.domain[1] < 30 * scale.domain[0] else (1, 2, 5)
        )
        axis.values = (
            [
                tick
                for power in range(-4, 5)
                for step in steps
                if scale.domain[0] <= (tick := step * 10.0**power) <= scale.domain[1]
            ]
            if scale.domain[1] > 2 * scale.domain[0]
            else alt.Undefined
        )
    x, levels = {"scale": scale, "axis": axis}, source(alt, rows.drop("factor", "is_base"))
    points = source(alt, rows.unpivot(["observed", "relativity"], index=["label", "weight", "z"]))
    effects = alt.layer(
        source(alt, rows.select("neutral").head(1))
        .mark_rule(color="#999999")
        .encode(alt.X("neutral:Q", **x)),
        levels.mark_rule(color=BLUE, opacity=0.3, strokeWidth=6).encode(
            alt.X("lower:Q", **x), alt.X2("upper:Q"), y
        ),
        points.mark_point(filled=True, size=60, opacity=0.9).encode(
            alt.X("value:Q", **x),
            y,
            *common.marks(alt, {"relativity": (BLUE, "circle"), "observed": (ORANGE, "diamond")}),
            tooltip=["label:N", "variable:N", "value:Q", "z:Q", "weight:Q"],
        ),
    ).properties(title=common.title(alt, name, [note]), width=WIDTH, height=alt.Step(ROW))
    weights = levels.mark_bar(color="#c4c4c4").encode(
        alt.X("weight:Q", axis=alt.Axis(format="~s", tickCount=3)),
        alt.Y("label:N", scale=order, axis=None),
    )
    return alt.hconcat(effects, weights.properties(width=110, height=alt.Step(ROW)), spacing=12)


def lift(alt: Any, record: Record, most: int, bands: pl.DataFrame | None) -> Any:
    note = "Bands of equal weight, from the lowest estimates to the highest."
    if bands is None:
        table = record.table
        if table["observed"].count() == 0 or record.balance["premium"].count() == 0:
            raise ValueError("This fit has no observed rates beside its estimates. Pass `bands`.")
        cells = pl.DataFrame(
            {name: table[name] for name in ("estimate", "weight", "observed")}
        ).drop_nulls()
        cells = cells.with_columns(
            actual=pl.col("weight") * observed, expected=pl.col("weight") * pl.col("estimate")
        )
        bands, note = (
            in_bands(cells, [], most),
            f"{note} On the fitted data, which flatters a model.",
        )
    elif not isinstance(bands, pl.DataFrame) or bands.columns[:4] != [
        "band",
        "weight",
        "actual",
        "expected",
    ]:
        raise TypeError(
            "`bands` takes a DataFrame from actual_to_expected(..., bands=), without `by`."
        )
    rates = bands.select("band", pl.col("actual", "expected") / pl.col("weight")).unpivot(
        index="band"
    )
    colour, shape = common.marks(alt, {"expected": (BLUE, "circle"), "actual": (ORANGE, "diamond")})
    lines = source(alt, rates).encode(
        alt.X("band:O", axis=alt.Axis(labelAngle=0)),
        alt.Y("value:Q", axis=alt.Axis(title=common.measure(record))),
        colour,
    )
    points = lines.mark_point(filled=True, size=70, opacity=1).encode(
        shape, tooltip=["band:O", "variable:N", "value:Q"]
    )
    return alt.layer(lines.mark_line(), points).properties(
        title=common.title(alt, "Lift", [note]), width=WIDTH
    )
