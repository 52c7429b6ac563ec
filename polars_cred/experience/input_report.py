"""Say what is wrong with the cells. This raises or notes, and changes nothing."""

from collections.abc import Iterator

import polars as pl

from polars_cred.diagnostics import Diagnostic
from polars_cred.errors import DataError, TooLittleData, counted
from polars_cred.experience.layout import Layout, is_text
from polars_cred.experience.rules import (
    FIRST_FAULT,
    OBSERVED,
    OVER_THE_PERIOD,
    all_rules,
    loss,
    status,
    weight,
)

_TOPIC = "input: "


def report_input(layout: Layout, cells: pl.DataFrame, diagnostics: list[Diagnostic]) -> None:
    """Raise for cells that cannot be priced, and add to the diagnostics what deserves a look."""
    if cells.is_empty():
        raise TooLittleData(
            "There are no rows to price. Supply data, or check the filters upstream."
        )
    invalid = cells.filter(status >= FIRST_FAULT)
    if not invalid.is_empty():
        diagnostics.append(_left_out(layout, invalid, everything=invalid.height == cells.height))
    if cells["status"].min() != OBSERVED and _has_no_key(layout, cells):
        raise TooLittleData("There are no rows to price: all are blank or invalid. Supply data.")
    for ours, name in layout.labels.items():
        if is_text(cells.schema[ours]):
            diagnostics.extend(_lookalikes(name, cells[ours]))


def is_about_input(diagnostic: Diagnostic) -> bool:
    return (diagnostic.topic or "").startswith(_TOPIC)


def covers(one: Diagnostic, other: Diagnostic) -> bool:
    """Whether one diagnostic about the input has every cause that the other has."""
    return set((other.topic or "").splitlines()) <= set((one.topic or "").splitlines())


def totals(cells: pl.DataFrame) -> dict[str, float]:
    """The rows, and the finite weight and loss, that these cells hold."""
    finite = [pl.when(total.is_finite()).then(total).sum() for total in (weight, loss)]
    return cells.select(pl.col("rows").cast(pl.Int64).sum(), *finite).row(0, named=True)


def amount(value: float, digits: int = 10) -> str:
    """To so many digits, but a large one in full."""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e21 else f"{value:,.{digits}g}"


def describe_totals(sums: dict[str, float]) -> str:
    return (
        f"{counted(sums['rows'], 'row')}, with weight {amount(sums['weight'])} "
        f"and loss {amount(sums['loss'])}"
    )


def folded(labels: pl.Expr) -> pl.Expr:
    return labels.str.strip_chars().str.to_lowercase()


def _has_no_key(layout: Layout, cells: pl.DataFrame) -> bool:
    return cells.filter(status < FIRST_FAULT).drop_nulls(layout.path).is_empty()


def _left_out(layout: Layout, invalid: pl.DataFrame, *, everything: bool) -> Diagnostic:
    rules, lines, causes = all_rules(layout), [], []
    for (code,), cells in invalid.sort("status", *layout.labels).group_by(
        "status", maintain_order=True
    ):
        rule = rules[code - FIRST_FAULT]
        cause, cure = rule.cause, rule.cure
        if rule is rules[-1]:
            nulls = [name for ours, name in layout.labels.items() if cells[ours].has_nulls()]
            cause += " in " + " or ".join(map(repr, nulls))
            for name in (name for name in nulls if name in layout.ordered):
                cure += f" Keep that label off the curve, as in off_curve={{{name!r}: -1}}."
        causes.append(cause.removesuffix(OVER_THE_PERIOD))
        lines.append(
            f"\n- {counted(totals(cells)['rows'], 'row')} with {cause}, for example at "
            f"{layout.locate(cells.row(0, named=True))}. {cure}"
        )
    listed = "".join(lines)
    if everything and layout.drop_invalid:
        raise TooLittleData(f"There are no rows to price, since every row is invalid:{listed}")
    if not layout.drop_invalid:
        raise DataError(f'Invalid data:{listed}\nTo leave such rows out, pass on_invalid="drop".')
    return Diagnostic(
        f"Left out {describe_totals(totals(invalid))}:{listed}",
        topic="\n".join(_TOPIC + cause for cause in causes),
    )


def _lookalikes(name: str, labels: pl.Series) -> Iterator[Diagnostic]:
    distinct = (
        labels.to_frame("label")
        .lazy()
        .unique()
        .collect(engine="streaming")
        .drop_nulls()
        .cast(pl.String)
    )
    alike = distinct.with_columns(folded=folded(pl.col("label"))).filter(
        pl.col("folded").is_duplicated()
    )
    if alike.is_empty():
        return
    sets = alike.group_by("folded").agg(pl.col("label").sort()).sort("folded")["label"]
    shown = "; ".join(" and ".join(map(repr, labels)) for labels in sets.head(5).to_list())
    more = f" (and {len(sets) - 5:,} more)" if len(sets) > 5 else ""
    yield Diagnostic(
        f"Labels in {name!r} differ only in case or outer spaces, and are kept apart: {shown}"
        f"{more}.",
        "If they are the same, use str.strip_chars() and str.to_uppercase().",
        topic=f"{_TOPIC}labels in {name}",
    )
