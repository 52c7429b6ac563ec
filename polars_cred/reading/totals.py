"""Tell rows of totals from risks. A row that adds up is named, and goes if it looks unlike data.

Rows look alike if they have the same word for a total, or none, and the same cells without a
figure. Among many claims called "Total Loss" some add up, so such rows are judged together.
"""

from itertools import product

import numpy as np
import polars as pl

from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.errors import DataError
from polars_cred.numerics.arrays import Array, Mask
from polars_cred.reading import sums
from polars_cred.reading.columns import Column
from polars_cred.reading.grid import Grid

_TOTAL = r"(?i)\b(?:(?:(?:sub|sous)[- ]?)?tota(?:le?s?|al|ux|lt)|summe|gesamt\w*|insgesamt)\b"
_NAMED = rf"(?i)^\W*(?:grand )?(?:{_TOTAL}|sum)(?: g[eé]n[eé]ral| geral)?\W*$"
_WORD = rf"{_TOTAL}|\b(?:sum|suma|soma|somme|all|alle|overall|portfolio|combined)\b"
_STATISTIC = r"(?i)^(?:average|mean|median|count|m(?:in|ax)(?:imum)?)\W*$"
_LIKELY, _CERTAIN, _MISS = np.log([20, 10_000, 3])
# Totals have the largest figures, so only this many of each column's are tried by themselves.
_LARGEST = 200


def find_totals(body: Grid, columns: list[Column]) -> pl.Series:
    """Also warns or raises for a row that is kept, but may be one."""
    height = body.cells.height
    worded, mentions, named = (_having(columns, each) for each in (_WORD, _TOTAL, _NAMED))
    read = [each for column in columns[-30:] if (each := column.figures()) is not None]
    figures = np.nan_to_num(read or [np.zeros(height)], posinf=0, neginf=0)
    blanks = [*map(np.isnan, read), *(cells.is_null().to_numpy() for cells in body.cells)]
    count, last = np.sum(blanks, axis=0, dtype=np.int16), np.arange(height) == height - 1
    gaps, tried, marks = count > np.median(count), last.copy(), [named, mentions, worded, *blanks]
    tried[np.argpartition(figures, -min(_LARGEST, height), axis=1)[:, -_LARGEST:]] = True

    totals, adds_up = np.zeros((2, height), dtype=bool)
    look = pl.DataFrame(marks).hash_rows().to_numpy() if (odd := gaps | worded).any() else odd
    for kind in pl.Series(look[odd & (tried | worded)]).value_counts(sort=True)[:8, 0]:
        alike = odd & (look == kind)
        gone = totals | (odd & last)  # Such a last row may be the grand total.
        adds_up[alike], is_sure = _together(body, figures, alike, gone, worded[alike].any())
        totals |= adds_up & alike & is_sure
    # "Total" is also a fleet, and a kind of claim. But their rows are complete.
    totals |= named & (gaps | last)

    figures[:, totals], tried = 0, tried & ~totals
    likely, totals[tried] = _alone(figures, tried, np.sum(~totals), worded[tried])
    totals |= _having(columns, _STATISTIC) & np.append(False, totals[:-1])
    adds_up[tried] |= likely
    for labels, column in product((c.cells for c in columns if len(c.words)), figures):
        # A label such as a yearly "Countrywide" has a column's largest figure and half its sum.
        own = labels.eq_missing(labels[int(column.argmax())]).to_numpy() & ~totals
        if 1 < own.sum() <= height / 3 and np.isclose(2 * column[own].sum(), column.sum(), 0.005):
            adds_up[own] |= (sums.of_groups(figures, body.cells, own, ~own) > 1).all(axis=1).any()

    if (unclear := ~totals & (named | (mentions & gaps & (np.sum(mentions & ~totals) == 1)))).any():
        raise DataError(
            f"It is unclear whether {body.show(int(unclear.argmax()))} is a total: its figures do "
            "not show it. Remove it, or pass keep_totals=True if it is data."
        )
    for rows, why in [(adds_up, "adds up like a total"), (mentions & ~adds_up, "may be a total")]:
        if (kept := pl.Series(rows & ~totals)).any():
            warn(Diagnostic(f"Kept as data, but it {why}: {body.some(kept)}. Check it."))
    return pl.Series(totals)


def _having(columns: list[Column], pattern: str) -> Mask:
    found = np.zeros(len(columns[0].cells), dtype=bool)
    for column in columns:
        if len(words := column.words.filter(column.words.str.contains(pattern))):
            found |= column.cells.is_in(words.implode()).fill_null(False).to_numpy()
    return found


def _together(body: Grid, figures: Array, rows: Mask, gone: Mask, word: bool) -> tuple[Mask, bool]:
    """Of rows that look alike: those that add up, if most do; and whether that is sure."""
    ways = [sums.of_runs(figures, rows, rows | gone)[0]]
    ways += [sums.of_groups(figures, body.cells, rows, ~(rows | gone))] if word else []
    evidence, is_last = max(ways, key=np.sum), rows.argmax() == len(rows) - 1
    summed = evidence > sums.REPEATS
    # The total of a group of one row repeats all its figures.
    agrees = summed.any(axis=0) | ((evidence > 0) == (figures[:, rows] != 0)).all(axis=0)
    # That the only such row is the last is a coincidence too.
    pooled = evidence.sum() - _MISS * np.sum(~agrees) + np.log(len(rows)) * (is_last & summed.any())
    is_sure = summed.any(axis=1).sum() > 1 and (is_last or pooled > _CERTAIN)
    return agrees & (agrees.mean() >= 0.5) & (pooled > _LIKELY), bool(word or is_sure)


def _alone(figures: Array, rows: Mask, data_rows: int, worded: Mask) -> tuple[Mask, Mask]:
    """Of rows that look like data: those that add up, and those for which that is sure."""
    evidence, length = sums.of_runs(figures, rows)
    whole = (length >= max(data_rows - 1, 3)) & np.isin(rows.nonzero()[0], [0, len(rows) - 1])
    # Any other run was searched for, and could have been one of many.
    net = evidence.sum(axis=0) - np.log(np.maximum(length, 1) * len(rows)) * ~whole
    is_sure = (net > _CERTAIN) & (worded | (whole & (np.sum(evidence > sums.REPEATS, axis=0) > 1)))
    return (net > 1) & (whole | (net[net > 1].sum() > _CERTAIN)), is_sure
