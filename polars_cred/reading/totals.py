"""Tell rows of totals from risks, by their labels and by whether they add up."""

import polars as pl

from polars_cred.errors import DataError, warn
from polars_cred.reading.grid import Grid
from polars_cred.reading.numbers import MARKS, read_numbers

_TOTAL = r"(?:(?:sub|sous)[- ]?)?tota(?:le?s?|al|ux|lt)|summe|gesamt\w*|insgesamt"
_NAMED = rf"(?i)^\W*(?:grand )?(?:{_TOTAL}|sum)(?: g[eé]n[eé]ral| geral)?\W*$"
_MENTIONS = rf"(?i)\b(?:{_TOTAL})\b"
_HINTS = r"(?i)\b(?:sum|suma|soma|somme|all|alle|overall|portfolio|combined)\b"
_STATISTIC = r"(?i)^(?:average|mean|median|count|m(?:in|ax)(?:imum)?)\W*$"

value, marked = pl.col("value"), pl.col("marked")


def find_totals(body: Grid) -> pl.Series:
    """Also warns or raises for a row that may be one."""

    def first_match(pattern: str) -> pl.Series:
        matches = pl.when(pl.all().str.contains(pattern)).then(pl.all())
        return body.cells.select(pl.coalesce(matches)).to_series()

    label = first_match(f"{_MENTIONS}|{_HINTS}")
    named, mentions = (first_match(pattern).is_not_null() for pattern in (_NAMED, _MENTIONS))
    filled, position = body.filled(), pl.int_range(len(label), eager=True)
    gaps, last = filled < filled.median(), position == len(label) - 1
    sums = _columns_that_add_up(body, label)
    own_label = body.cells.select(
        pl.any_horizontal(pl.all().is_unique() & pl.all().str.contains(r"\p{L}"))
    ).to_series()

    # "Total" is also a kind of claim, and "Total Haulage" a fleet. But their rows are complete,
    # and do not add up.
    totals = named & (gaps | last | label.is_unique())
    totals |= (mentions & (sums > 0)) | (label.is_not_null() & (sums > 1))
    totals |= (label.is_not_null() & (sums > 0) & (gaps | last)) | (
        last & (sums > 1) & (own_label | gaps)
    )
    totals |= first_match(_STATISTIC).is_not_null() & totals.shift(1, fill_value=False)

    if (unclear := ~totals & (named | (mentions & gaps))).any():
        raise DataError(
            f"It is unclear whether {body.show(unclear.arg_true()[0])} is a total: its figures are "
            "not the sums of the others. Remove it, or pass keep_totals=True if it is data."
        )
    if (doubtful := ~totals & (mentions | (last & (sums > 0) & (own_label | gaps)))).any():
        warn(f"Kept as data, but it may be a total: {body.show(doubtful.arg_true()[0])}. Check it.")
    return totals


def _columns_that_add_up(body: Grid, label: pl.Series) -> pl.Series:
    """For each row, in how many columns it is the sum of unlabelled rows."""
    counts = pl.when(~marked).then(value).fill_null(0)
    terms = (counts != 0).cast(pl.Int64)
    above, terms_above = counts.cum_sum().shift(), terms.cum_sum().shift()
    # Two small numbers add up to a third by chance, so a row without a label needs more.
    enough = pl.when(marked).then(2).otherwise(3)
    tests = [
        _agree(value, above, terms_above, enough),
        _agree(value, above.over("block"), terms_above.over("block"), enough),
        # A label's rows together, wherever they stand: one on top, or one for each year.
        marked
        & _agree(value.sum().over("label"), counts.sum(), terms.sum(), pl.len().over("label") + 1),
    ]
    rows = label.to_frame("label").with_columns(marked=pl.col("label").is_not_null())
    rows = rows.with_columns(block=marked.shift(fill_value=False).cum_sum())
    found = pl.zeros(len(label), pl.Int64, eager=True)
    for column in body.cells:
        numbers = read_numbers(column.unique()).select("cell", *MARKS)
        table = rows.with_columns(cell=column).join(
            numbers, on="cell", how="left", maintain_order="left"
        )
        under_each_mark = (
            table.with_columns(value=mark).select(pl.any_horizontal(tests)) for mark in MARKS
        )
        found += (
            pl.select(pl.any_horizontal(t.to_series() for t in under_each_mark))
            .to_series()
            .fill_null(False)
            .cast(pl.Int64)
        )
    return found


def _agree(total: pl.Expr, parts: pl.Expr, terms: pl.Expr, enough: pl.Expr) -> pl.Expr:
    """Up to the rounding of the parts."""
    slack = pl.min_horizontal(0.5 * terms, 0.005 * total.abs())
    return (terms >= enough) & ((total - parts).abs() <= slack)
