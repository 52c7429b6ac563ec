"""What the charts share.

Vega-Lite copies an encoding's title into an expression, without escaping all of it. So a user's
name is only ever the title of an axis, a legend or a chart, which stay plain values.
"""

import ast
import re
from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_cred.results.labels import joined_text
from polars_cred.results.record import Record

WIDTH, ROW = 480, 17
BLUE, ORANGE, GREY = "#1f5fa8", "#d9822b", "#555555"
NORMAL_95 = 1.959964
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
