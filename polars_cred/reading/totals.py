"""Tell rows of totals from risks, by their labels and by whether they add up."""

import numpy as np
import polars as pl

from polars_cred.errors import DataError, warn
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.reading.grid import Grid
from polars_cred.reading.numbers import MARKS, plain_whole, read_numbers

_TOTAL = r"(?:(?:sub|sous)[- ]?)?tota(?:le?s?|al|ux|lt)|summe|gesamt\w*|insgesamt"
_NAMED = rf"(?i)^\W*(?:grand )?(?:{_TOTAL}|sum)(?: g[eé]n[eé]ral| geral)?\W*$"
_MENTIONS = rf"(?i)\b(?:{_TOTAL})\b"
_HINTS = r"(?i)\b(?:sum|suma|soma|somme|all|alle|overall|portfolio|combined)\b"
_STATISTIC = r"(?i)^(?:average|mean|median|count|m(?:in|ax)(?:imum)?)\W*$"
# Part of every word above, for a quick first look.
_STEMS = ["tota", "sum", "gesamt", "som", "all", "portfolio", "combined"]


def find_totals(body: Grid) -> pl.Series:
    """Also warns or raises for a row that may be one. Only labelled rows and the last can be."""
    height = body.cells.height
    suspect = pl.any_horizontal(pl.all().str.contains_any(_STEMS, ascii_case_insensitive=True))
    suspects = body.cells.select(suspect.fill_null(False)).to_series().arg_true().to_numpy()
    rows = np.union1d(np.append(suspects, suspects + 1), [height - 1]).astype(np.intp)
    rows = rows[rows < height]
    cells = body.cells[rows]

    def first_match(pattern: str) -> pl.Series:
        matches = pl.when(pl.all().str.contains(pattern)).then(pl.all())
        return cells.select(pl.coalesce(matches)).to_series()

    label = first_match(f"{_MENTIONS}|{_HINTS}")
    named, mentions = (first_match(pattern).is_not_null() for pattern in (_NAMED, _MENTIONS))
    filled, last = body.filled(), pl.Series(rows == height - 1)
    gaps = filled.gather(rows) < filled.median()
    set_apart = last & (gaps | _has_own_label(body))
    sums = pl.zeros(len(rows), eager=True)
    if (label.is_not_null() | set_apart).any():
        sums = pl.Series(_columns_that_add_up(body, rows, label))

    # "Total" is also a kind of claim, and "Total Haulage" a fleet. But their rows are complete,
    # and do not add up.
    totals = named & (gaps | last | label.is_unique())
    totals |= (mentions & (sums > 0)) | (label.is_not_null() & (sums > 1))
    totals |= (label.is_not_null() & (sums > 0) & (gaps | last)) | (set_apart & (sums > 1))
    follows = totals.shift(1, fill_value=False) & pl.Series(np.diff(rows, prepend=-2) == 1)
    totals |= first_match(_STATISTIC).is_not_null() & follows

    if (unclear := ~totals & (named | (mentions & gaps))).any():
        raise DataError(
            f"It is unclear whether {body.show(int(rows[unclear][0]))} is a total: its figures are "
            "not the sums of the others. Remove it, or pass keep_totals=True if it is data."
        )
    if (doubtful := ~totals & (mentions | (set_apart & (sums > 0)))).any():
        warn(f"Kept as data, but it may be a total: {body.show(int(rows[doubtful][0]))}. Check it.")
    return pl.repeat(False, height, eager=True).scatter(rows[totals], True)


def _has_own_label(body: Grid) -> bool:
    """Whether the last row has a word that no other has in that column."""
    words = pl.Series(body.cells.row(-1), dtype=pl.String).str.contains(r"\p{L}")
    return any(
        word and (cells == cells[-1]).sum() == 1
        for word, cells in zip(words, body.cells, strict=True)
    )


def _columns_that_add_up(body: Grid, rows: Index, label: pl.Series) -> Index:
    """For each of these rows, in how many columns it is the sum of unlabelled rows."""
    marked = label.is_not_null().to_numpy()
    kin = label.rank("dense").fill_null(0).to_numpy().astype(np.intp)
    # Where each row's block starts: after the labelled row before it.
    block = np.append(0, np.maximum.accumulate(np.where(marked, rows + 1, 0))[:-1])
    # Two small numbers add up to a third by chance, so a row without a label needs more.
    enough = np.where(marked, 2, 3)

    def adds_up(values: Vector) -> Mask:
        own, counts = values[rows], np.nan_to_num(values, posinf=0, neginf=0)
        counts[rows[marked]] = 0
        above, terms = (np.append(0, each.cumsum()) for each in (counts, counts != 0))
        # A label's rows together, wherever they stand: one on top, or one for each year.
        together = np.bincount(kin, np.nan_to_num(own, posinf=0, neginf=0))[kin]
        return np.asarray(
            _agree(own, above[rows], terms[rows], enough)
            | _agree(own, above[rows] - above[block], terms[rows] - terms[block], enough)
            | marked & _agree(together, above[-1], terms[-1], np.bincount(kin)[kin] + 1)
        )

    found = np.zeros(len(rows), dtype=np.intp)
    for column in body.cells:
        if (whole := plain_whole(column)) is not None:
            found += adds_up(whole.cast(pl.Float64).to_numpy())
            continue
        numbers = read_numbers(column.unique()).select("cell", *MARKS)
        table = column.to_frame("cell").join(numbers, on="cell", how="left", maintain_order="left")
        found += np.any([adds_up(table[mark].to_numpy()) for mark in MARKS], axis=0)
    return found


def _agree(total: Vector, parts: Vector, terms: Vector, enough: Index) -> Mask:
    """Up to the rounding of the parts."""
    slack = np.minimum(0.5 * terms, 0.005 * np.abs(total))
    return np.asarray((terms >= enough) & (np.abs(total - parts) <= slack))
