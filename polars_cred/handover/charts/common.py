"""What the charts share.

Vega-Lite copies an encoding's title into an expression, without escaping all of it. So a user's
name is only ever the title of an axis, a legend or a chart, which stay plain values.
"""

import ast
import math
import re
from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_cred.results.keys.labels import joined_text
from polars_cred.results.record import Record

WIDTH, ROW = 480, 17
BLUE, ORANGE, GREY = "#1f5fa8", "#d9822b", "#555555"
NORMAL_95 = 1.959964
# Observed values and intervals may stretch a scale this many times past the relativities.
_MOST_STRETCH = 2.0
# Altair puts a chart's text into a <script> as it is, where these would end or derail the script.
# An invisible joiner after the bracket keeps them text.
_CLOSES_SCRIPT = "<([/!])"


def inert(text: str) -> str:
    return re.sub(_CLOSES_SCRIPT, "<\u2060\\1", text)


def inert_labels(labels: pl.Series) -> pl.Series:
    return labels.alias("label").str.replace_all(_CLOSES_SCRIPT, "<\u2060${1}")


def labelled(record: Record, rows: Sequence[int] | pl.Series) -> pl.DataFrame:
    """These rows of the table, with a `label` in place of their keys."""
    table, width = record.table[rows], len(record.by + record.keys)
    labels = (
        joined_text(table.get_columns()[:width], " / ")
        if width
        else pl.Series(["all"] * table.height)
    )
    return table[:, width:].hstack([inert_labels(labels)])


def source(alt: Any, rows: pl.DataFrame) -> Any:
    return alt.Chart(alt.InlineData(rows.fill_nan(None).to_dicts()))


def title(alt: Any, text: str, notes: Sequence[str]) -> Any:
    return alt.Title(inert(text), subtitle=[inert(note) for note in notes if note] or alt.Undefined)


def marks(alt: Any, series: dict[str, tuple[str, str]]) -> list[Any]:
    """A colour and a shape for each value of the column `variable`, in one legend."""
    colours, shapes = zip(*series.values(), strict=True)
    legend = alt.Legend(orient="top", title=None)
    return [
        alt.Color("variable:N", scale=alt.Scale(domain=list(series), range=colours), legend=legend),
        alt.Shape("variable:N", scale=alt.Scale(domain=list(series), range=shapes), legend=legend),
    ]


def series(rows: pl.DataFrame) -> dict[str, tuple[str, str]]:
    """For `marks`: the columns of a table of relativities that are drawn as points."""
    found = {"relativity": (BLUE, "circle"), "observed": (ORANGE, "diamond")}
    return found | {"indicated": (GREY, "cross")} if "indicated" in rows else found


def drawable(rows: pl.DataFrame, multiply: bool) -> pl.DataFrame:
    values = pl.col(name for name in [*series(rows), "lower", "upper"])
    return rows.with_columns(
        pl.when(values.is_finite() & ((values > 0) | (not multiply))).then(values)
    )


def relativity_axis(alt: Any, rows: pl.DataFrame, multiply: bool) -> dict[str, Any]:
    """The scale and the axis for these rows of a table of relativities."""
    drawn = [rows[name] for name in series(rows) if name != "observed"]
    fitted = pl.concat([*drawn, pl.Series([float(multiply)])]).drop_nulls().sort()
    others = pl.concat([fitted, *rows["observed", "lower", "upper"]]).drop_nulls().sort()
    low, high = fitted[0], fitted[-1]
    if multiply:
        domain = [max(others[0], low / _MOST_STRETCH), min(others[-1], high * _MOST_STRETCH)]
    else:
        reach = _MOST_STRETCH * (high - low) or float("inf")
        domain = [max(others[0], low - reach), min(others[-1], high + reach)]
    title = "relativity (log scale)" if multiply else "difference from the base level"
    axis = alt.Axis(title=title, format=",.3~r")
    if multiply and domain[1] > 2 * domain[0]:
        axis.values = round_values(*domain)
    kind = "log" if multiply else "linear"
    return {
        "scale": alt.Scale(type=kind, domain=domain, clamp=True, nice=False, padding=8),
        "axis": axis,
    }


def round_values(low: float, high: float) -> list[float]:
    """Ticks for a log scale."""
    steps = (1, 1.5, 2, 3, 5, 7) if high < 30 * low else (1, 2, 5) if high < 3e3 * low else (1,)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    return [tick for p in powers for step in steps if low <= (tick := step * 10.0**p) <= high]


def measure(record: Record) -> str:
    def name(argument: str) -> str:
        text = record.arguments[argument]
        return (
            str(ast.literal_eval(text))
            if re.fullmatch(r"'(?:[^'\\]|\\.)*'|\"[^\"]*\"", text)
            else text
        )

    if record.parts:
        return "rate"
    per = f" / {name('weight')}" if "weight" in record.arguments else ""
    return inert(name("ratio") if "ratio" in record.arguments else name("loss") + per)


def key_title(record: Record) -> str:
    return inert(", ".join(record.by + record.keys))


def heaviest(weights: pl.Series, most: int) -> pl.Series:
    return weights.fill_null(0).arg_sort(descending=True).head(most).sort()


def left_out(weights: pl.Series, shown: pl.Series, chosen: str) -> str:
    if len(shown) == len(weights):
        return ""
    share = 1 - float(weights[shown].sum()) / float(weights.sum() or 1)
    return f"{chosen}; {len(weights) - len(shown):,} left out ({share:.1%} of the weight)."
