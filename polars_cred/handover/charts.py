"""A fit as an Altair chart. Users' names and labels only ever enter as titles and as data."""

import re
from collections.abc import Callable
from typing import Any

import polars as pl

from polars_cred.common import arguments, extras
from polars_cred.common.frames import named
from polars_cred.results.record import Record

_WIDTH, _ROW = 480, 17
_COLOURS = {"estimate": "#1f5fa8", "observed": "#d9822b", "collective": "#555555"}
# Altair puts a chart's text into a <script> as it is, where these would end or derail the script.
# An invisible joiner after the bracket keeps them text.
_CLOSES_SCRIPT = "<([/!])"
_NORMAL_95 = 1.959964
weight = pl.col("weight")


def chart(record: Record, kind: str | None, most: int | None) -> Any:
    alt = extras.require("altair", extra="plot")
    kinds: dict[str, tuple[Callable[[Any, Record, int], Any], int]] = {}
    if record.model == "Hachemeister":
        kinds["trend"] = _trend, 8
    if any("effect" in level.columns for level in record.levels.values()):
        kinds["relativities"] = _relativities, 25
    kinds["estimates"] = _estimates, 30
    if "z" in record.table.columns:
        kinds["credibility"] = _credibility, 2_000
    kind = next(iter(kinds)) if kind is None else kind
    arguments.choice("kind", kind, list(kinds))
    draw, default = kinds[kind]
    if most is not None:
        arguments.count("most", most)
    figure = draw(alt, record, most or default)
    return figure.configure_view(stroke=None).configure_title(
        anchor="start", subtitleColor="#555555"
    )


def _estimates(alt: Any, record: Record, most: int) -> Any:
    rows, note = _heaviest(record.table, record.by + record.keys, most)
    notes, lower, upper = [note], pl.lit(None, pl.Float64), pl.lit(None, pl.Float64)
    estimate = pl.col("estimate")
    if record.model == "Bayes":
        lower, upper = pl.col("lower"), pl.col("upper")
        notes.append(
            f"Bars: {float(record.arguments.get('interval', 0.95)):.0%} credible intervals."
        )
    elif "std_error" in rows.columns:
        lower, upper = (estimate + side * _NORMAL_95 * pl.col("std_error") for side in (-1, 1))
        notes.append("Bars: ±1.96 standard errors.")
    # A Pareto tail shape is not on the scale of the claims.
    series = (
        ["estimate"] if "Pareto" in record.arguments.get("prior", "") else ["estimate", "observed"]
    )
    rows = rows.select("label", "weight", *series, lower=lower, upper=upper).sort(
        "estimate", descending=True
    )

    y = alt.Y("label:N", sort=None, title=_key_title(record))
    x = {
        "scale": alt.Scale(zero=False),
        "title": _measure(record) if len(series) > 1 else "tail shape",
    }
    bars = _chart(alt, rows).mark_rule(color=_COLOURS["estimate"], opacity=0.35, strokeWidth=5)
    points = _chart(alt, rows.unpivot(series, index=["label", "weight"])).mark_point(
        filled=True, size=55, opacity=0.9
    )
    scale = alt.Scale(domain=series, range=[_COLOURS[name] for name in series])
    return alt.layer(
        bars.encode(alt.X("lower:Q", **x), alt.X2("upper:Q"), y),
        points.encode(
            alt.X("value:Q", **x),
            y,
            alt.Color("variable:N", scale=scale, title=None),
            alt.Shape(
                "variable:N",
                scale=alt.Scale(domain=series, range=["circle", "diamond"]),
                title=None,
            ),
            tooltip=["label:N", "variable:N", "value:Q", "weight:Q"],
        ),
    ).properties(
        title=_title(alt, record.title, notes),
        width=_WIDTH,
        height=alt.Step(_ROW + 4 * (rows.height < 12)),
    )


def _credibility(alt: Any, record: Record, most: int) -> Any:
    table = record.table.filter(weight > 0).sort("weight")
    ranks = pl.linear_space(0, max(table.height - 1, 0), min(most, table.height), eager=True)
    rows = _labelled(table[ranks.round().cast(pl.Int64)], record.by + record.keys)
    notes = []
    if left_out := record.table.height - rows.height:
        notes = [f"{rows.height:,} rows with weight, evenly by rank; {left_out:,} left out."]
    return (
        _chart(alt, rows.select("label", "weight", "z"))
        .mark_circle(color=_COLOURS["estimate"], size=45 if rows.height < 200 else 14)
        .encode(
            alt.X(
                "weight:Q",
                scale=alt.Scale(type="log", nice=False, padding=12),
                title="weight (log scale)",
            ),
            alt.Y("z:Q", scale=alt.Scale(domain=[0, max(1.0, *rows["z"], 1.0)])),
            tooltip=["label:N", "weight:Q", "z:Q"],
        )
        .properties(title=_title(alt, "Credibility against weight", notes), width=_WIDTH)
    )


def _relativities(alt: Any, record: Record, most: int) -> Any:
    neutral, panels = float(record.predictor.combine == "product"), []
    for name, level in record.levels.items():
        rows, note = _heaviest(level, level.columns[: level.columns.index("n")], most)
        rows = rows.select("label", "weight", "z", "effect", neutral=neutral)
        base, y = _chart(alt, rows), alt.Y("label:N", sort=None, title=None)
        x = alt.X(
            "effect:Q", scale=alt.Scale(zero=False), title="relativity" if neutral else "effect"
        )
        shade = alt.Color(
            "z:Q", scale=alt.Scale(domain=[0, 1], range=["#c9dbf0", _COLOURS["estimate"]])
        )
        panel = alt.layer(
            base.mark_rule(color="#999999").encode(x, alt.X2("neutral:Q"), y),
            base.mark_circle(
                size=70, opacity=1, stroke=_COLOURS["estimate"], strokeWidth=0.7
            ).encode(x, y, shade, tooltip=["label:N", "effect:Q", "z:Q", "weight:Q"]),
        )
        panels.append(
            panel.properties(
                title=_title(alt, name, [note]), width=_WIDTH * 0.6, height=alt.Step(_ROW)
            )
        )
    return alt.concat(*panels, columns=2).properties(title=record.title)


def _trend(alt: Any, record: Record, most: int) -> Any:
    """Lines through the barycentre, along the first regressor."""
    slope = record.predictor.terms[1]
    regressor = str(slope.times)
    rows, note = _heaviest(record.table, record.by + record.keys, most)

    def parameter(name: str, term: str = regressor) -> pl.Series:
        values = record.parameters.filter(parameter=name, term=term).select(
            *map(named, record.by), "value"
        )
        if not record.by:
            return pl.repeat(values["value"][0], rows.height, dtype=pl.Float64, eager=True)
        keys = record.table[rows["row"]].select(map(named, record.by))
        return keys.join(values, on=record.by, how="left", maintain_order="left")["value"]

    lines = pl.DataFrame(
        {
            "label": rows["label"],
            "estimate": rows["estimate"],
            "slope": record.table[rows["row"]][f"{regressor}_slope"],
        }
        | {name: parameter(name) for name in ("barycentre", "lowest", "highest")}
    )
    ends = lines.unpivot(
        ["lowest", "highest"], index=["label", "estimate", "slope", "barycentre"], value_name="x"
    )
    x = pl.col("x")
    ends = ends.select(
        "label",
        x=x * 86_400_000 if slope.times_is_date else x,
        estimate=pl.col("estimate") + pl.col("slope") * (x - pl.col("barycentre")),
    )
    notes = [note, "Other regressors are at their means." * (len(record.predictor.terms) > 2)]
    if slope.times_is_date:
        axis = alt.X("x:T", title=_inert(regressor), scale=alt.Scale(type="utc"))
    else:
        axis = alt.X(
            "x:Q",
            title=_inert(regressor),
            scale=alt.Scale(zero=False, nice=False),
            axis=alt.Axis(
                format="~f",
                tickCount=8,
                tickMinStep=int((ends["x"] == ends["x"].round()).all()) or alt.Undefined,
            ),
        )
    return (
        _chart(alt, ends)
        .mark_line(strokeWidth=2.5)
        .encode(
            axis,
            alt.Y("estimate:Q", scale=alt.Scale(zero=False)),
            alt.Color("label:N", sort=None, title=_key_title(record)),
            tooltip=["label:N", "estimate:Q"],
        )
        .properties(title=_title(alt, record.title, notes), width=_WIDTH)
    )


def _heaviest(table: pl.DataFrame, keys: list[str], most: int) -> tuple[pl.DataFrame, str]:
    """The rows of most weight in their own order, labelled; and what that leaves out."""
    chosen = table["weight"].arg_sort(descending=True).head(most).sort()
    rows, note = _labelled(table[chosen], keys).with_columns(row=chosen), ""
    if rows.height < table.height:
        share = 1 - float(rows["weight"].sum()) / float(table["weight"].sum() or 1)
        left_out = f"{table.height - rows.height:,} left out ({share:.1%} of the weight)"
        note = f"The largest {rows.height:,}; {left_out}."
    return rows, note


def _labelled(table: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    label = pl.concat_str((named(key).cast(pl.String) for key in keys), separator=" / ")
    label = label.str.replace_all(_CLOSES_SCRIPT, "<\u2060${1}")
    return table.select(label.alias("label"), *(named(c) for c in table.columns if c not in keys))


def _chart(alt: Any, rows: pl.DataFrame) -> Any:
    return alt.Chart(alt.InlineData(rows.to_dicts()))


def _title(alt: Any, text: str, notes: list[str]) -> Any:
    return alt.Title(_inert(text), subtitle=[note for note in notes if note] or alt.Undefined)


def _measure(record: Record) -> str:
    given = {name: text.strip("'") for name, text in record.arguments.items()}
    per = f" / {given['weight']}" if "weight" in given else ""
    return _inert(given["ratio"] if "ratio" in given else given["loss"] + per)


def _key_title(record: Record) -> str:
    return _inert(", ".join(record.by + record.keys))


def _inert(text: str) -> str:
    return re.sub(_CLOSES_SCRIPT, "<\u2060\\1", text)
