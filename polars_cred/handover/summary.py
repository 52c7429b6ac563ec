"""A fit in a few lines: the data used, the assumptions, the parameters and the findings."""

import html

import polars as pl

from polars_cred.errors import counted
from polars_cred.experience.layout import show
from polars_cred.experience.report import describe_totals
from polars_cred.results.record import Record

_MOST_PARAMETERS, _MOST_PORTFOLIOS = 30, 10


def sections(record: Record) -> dict[str, list[str]]:
    found = {
        "Data": _data(record),
        "Assumptions": record.assumptions,
        "Parameters": _parameters(record),
        "Balance": _balance(record),
        "Warnings": [line for message in warnings(record) for line in message.splitlines()],
    }
    return {heading: entries for heading, entries in found.items() if entries}


def warnings(record: Record) -> list[str]:
    if record.warnings is None:
        return ["Not known: the release that saved this fit did not keep them."]
    return record.warnings


def calls(record: Record) -> list[str]:
    if record.parts:
        return [f"fit {number}: {calls(part)[0]}" for number, part in enumerate(record.parts, 1)]
    given = ", ".join(f"{name}={value}" for name, value in record.arguments.items())
    return [f"{record.model}({given})"]


def as_text(record: Record) -> str:
    lines = [record.title, *(f"  {call}" for call in calls(record))]
    for heading, entries in sections(record).items():
        lines += [heading, *(f"  {entry}" for entry in entries)]
    return "\n".join(lines)


def as_html(record: Record) -> str:
    cell = 'style="text-align: left; vertical-align: top"'
    rows = "".join(
        f"<tr><th {cell}>{heading}</th><td {cell}>"
        f'<pre style="margin: 0; white-space: pre-wrap">{html.escape(chr(10).join(entries))}</pre>'
        "</td></tr>"
        for heading, entries in {"Model": calls(record), **sections(record)}.items()
    )
    # The classes keep a notebook from reading a pair of dollar signs as mathematics.
    title = f"<strong>{html.escape(record.title)}</strong>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{title}<table>{rows}</table></div>'


def _data(record: Record) -> list[str]:
    table = record.table
    lines = [
        describe_totals(record.data["used"]),
        f"{counted(float(table['n'].sum()), 'observation')}, "
        f"giving {counted(table.height, 'estimate')}"
        + f" by {', '.join(record.keys)}"
        * bool(record.keys),
    ]
    if "periods" in record.origin:
        lines.append(f"periods: {record.origin['periods']}")
    if record.by:
        lines.append(f"{counted(record.balance.height, 'portfolio')} by {', '.join(record.by)}")
    if record.data["empty"]["rows"]:
        lines.append(f"without weight or loss: {counted(record.data['empty']['rows'], 'row')}")
    if record.data["left_out"]["rows"]:
        lines.append(f"left out as invalid: {describe_totals(record.data['left_out'])}")
    return lines


def _balance(record: Record) -> list[str]:
    lines = []
    for *portfolio, _, loss, premium, ratio in record.balance.head(_MOST_PORTFOLIOS).iter_rows():
        if premium is not None and loss is not None:
            share = "" if ratio is None else f", which is {ratio:.2%} of it"
            lines.append(f"{_where(portfolio)}loss {loss:,.8g} and premium {premium:,.8g}{share}")
    if lines and record.balance.height > _MOST_PORTFOLIOS:
        lines.append("… the rest are in fit.balance")
    return lines


def _where(portfolio: list[object]) -> str:
    return ", ".join(map(show, portfolio)) + ": " if portfolio else ""


def _parameters(record: Record) -> list[str]:
    parameters = record.parameters
    if record.by:
        parameters = parameters.head(_MOST_PARAMETERS)
    parameters = parameters.filter(pl.col("parameter") != "between_variance_raw")
    names, values = [], []
    for *portfolio, parameter, term, value in parameters.iter_rows():
        names.append(_where(portfolio) + parameter + ("" if term is None else f"[{term}]"))
        values.append("none" if value is None else f"{value:,.10g}")
    width = max(map(len, names), default=0)
    lines = [f"{name:<{width}}  {value}" for name, value in zip(names, values, strict=True)]
    if record.by and record.parameters.height > _MOST_PARAMETERS:
        lines.append("… the rest are in fit.parameters")
    return lines
