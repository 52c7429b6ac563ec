"""A fit in a few lines: the data used, the assumptions and the parameters."""

import html

import polars as pl

from polars_cred.errors import counted
from polars_cred.experience.layout import show
from polars_cred.experience.report import describe_totals
from polars_cred.results.record import Record

_MOST_PARAMETERS = 30


def sections(record: Record) -> dict[str, list[str]]:
    return {
        "Data": _data(record),
        "Assumptions": record.assumptions,
        "Parameters": _parameters(record),
    }


def call(record: Record) -> str:
    given = ", ".join(f"{name}={value}" for name, value in record.arguments.items())
    return f"{record.model}({given})"


def as_text(record: Record) -> str:
    lines = [record.title, f"  {call(record)}"]
    for heading, entries in sections(record).items():
        lines += [heading, *(f"  {entry}" for entry in entries)]
    return "\n".join(lines)


def as_html(record: Record) -> str:
    cell = 'style="text-align: left; vertical-align: top"'
    rows = "".join(
        f"<tr><th {cell}>{heading}</th><td {cell}>"
        f'<pre style="margin: 0; white-space: pre-wrap">{html.escape(chr(10).join(entries))}</pre>'
        "</td></tr>"
        for heading, entries in {"Model": [call(record)], **sections(record)}.items()
    )
    # The classes keep a notebook from reading a pair of dollar signs as mathematics.
    title = f"<strong>{html.escape(record.title)}</strong>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{title}<table>{rows}</table></div>'


def _data(record: Record) -> list[str]:
    table = record.table
    lines = [
        describe_totals(record.data["used"]),
        f"{counted(float(table['n'].sum()), 'observation')}, "
        f"giving {counted(table.height, 'estimate')} by {', '.join(record.keys)}",
    ]
    if record.by:
        lines.append(f"{counted(table.n_unique(record.by), 'portfolio')} by {', '.join(record.by)}")
    if record.data["empty"]["rows"]:
        lines.append(f"without weight or loss: {counted(record.data['empty']['rows'], 'row')}")
    if record.data["left_out"]["rows"]:
        lines.append(f"left out as invalid: {describe_totals(record.data['left_out'])}")
    return lines


def _parameters(record: Record) -> list[str]:
    parameters = record.parameters
    if record.by:
        parameters = parameters.head(_MOST_PARAMETERS)
    parameters = parameters.filter(pl.col("parameter") != "between_variance_raw")
    names, values = [], []
    for *portfolio, parameter, term, value in parameters.iter_rows():
        where = ", ".join(map(show, portfolio)) + ": " if portfolio else ""
        names.append(where + parameter + ("" if term is None else f"[{term}]"))
        values.append("none" if value is None else f"{value:,.10g}")
    width = max(map(len, names), default=0)
    lines = [f"{name:<{width}}  {value}" for name, value in zip(names, values, strict=True)]
    if record.by and record.parameters.height > _MOST_PARAMETERS:
        lines.append("… the rest are in fit.parameters")
    return lines
