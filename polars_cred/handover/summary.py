"""A fit in a few lines: the data used, the assumptions, the parameters and the warnings."""

import html
from collections.abc import Callable

import polars as pl

from polars_cred.errors import counted, show
from polars_cred.experience.input_report import amount, describe_totals
from polars_cred.results.record import Record, part_names

_MOST_PARAMETERS, _MOST_PORTFOLIOS = 30, 10


def sections(record: Record) -> dict[str, list[str]]:
    found = {
        "Data": _data(record),
        "Assumptions": _assumptions(record),
        "Parameters": _parameters(record),
        "Balance": _balance(record),
        "Warnings": [line for message in warnings(record) for line in message.splitlines()],
    }
    return {heading: entries for heading, entries in found.items() if entries}


def warnings(record: Record) -> list[str]:
    if record.diagnostics is None:
        return ["Not known: the release that saved this fit did not keep them."]
    return list(map(str, record.diagnostics))


def title(record: Record) -> str:
    if not record.parts:
        return record.title
    names = part_names(record.parts, record.roles)
    if any(name.startswith("fit ") for name in names):
        return "Combined rates"
    return (text := " × ".join(names))[0].upper() + text[1:]


def _of_parts(record: Record, lines: Callable[[Record], list[str]]) -> list[str]:
    named = zip(part_names(record.parts, record.roles), record.parts, strict=True)
    return [f"{name}: {line}" for name, part in named for line in lines(part)]


def _assumptions(record: Record) -> list[str]:
    lines = _of_parts(record, _assumptions) if record.parts else record.assumptions
    selected = "relativities were selected, and the base premium was set to give the premium"
    return [*lines, *[selected] * (record.indicated is not None)]


def parameters(record: Record) -> pl.DataFrame:
    """With each part under the name that it has everywhere else."""
    terms = record.parameters["term"].alias("term")
    for index, name in enumerate(part_names(record.parts, record.roles), 1):
        terms = terms.str.replace(f"^fit {index}\\b", name.replace("$", "$$"))
    return record.parameters.with_columns(terms)


def calls(record: Record) -> list[str]:
    if record.parts:
        return _of_parts(record, calls)
    given = ", ".join(f"{name}={value}" for name, value in record.arguments.items())
    return [f"{record.model}({given})"]


def as_text(record: Record) -> str:
    lines = [title(record), *(f"  {call}" for call in calls(record))]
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
    heading = f"<strong>{html.escape(title(record))}</strong>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}<table>{rows}</table></div>'


def _data(record: Record) -> list[str]:
    if record.parts:
        return _of_parts(record, _data)
    lines = [
        describe_totals(record.data["used"]),
        f"{counted(record.counts['observations'], 'observation')}, "
        f"giving {counted(record.counts['estimates'], 'estimate')}"
        + f" by {', '.join(record.keys)}"
        * bool(record.keys),
    ]
    if not record.keeps_cells:
        lines.append("the table of estimates was not kept")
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
            lines.append(
                f"{_where(portfolio)}loss {amount(loss, 8)} and premium {amount(premium, 8)}{share}"
            )
    if lines and record.balance.height > _MOST_PORTFOLIOS:
        lines.append("… the rest are in fit.balance")
    return lines


def _where(portfolio: list[object]) -> str:
    return ", ".join(map(show, portfolio)) + ": " if portfolio else ""


def _parameters(record: Record) -> list[str]:
    table = parameters(record).head(_MOST_PARAMETERS) if record.by else parameters(record)
    table = table.filter(pl.col("parameter") != "between_variance_raw")
    names, values = [], []
    for *portfolio, parameter, term, value in table.iter_rows():
        names.append(_where(portfolio) + parameter + ("" if term is None else f"[{term}]"))
        values.append("none" if value is None else amount(value))
    width = max(map(len, names), default=0)
    lines = [f"{name:<{width}}  {value}" for name, value in zip(names, values, strict=True)]
    if record.by and record.parameters.height > _MOST_PARAMETERS:
        lines.append("… the rest are in fit.parameters")
    return lines
