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
# A longer table is only tried whole if its start has totals, or if some figure stands out.
_START = 10_000


def find_totals(body: Grid, columns: list[Column]) -> pl.Series:
    """Also warns or raises for a row that is kept, but may be one."""
    _, mentions, named = words = np.array([_having(columns, w) for w in (_WORD, _TOTAL, _NAMED)])
    read = [each for c in columns[-30:] if (each := c.figures()) is not None] or [0.0 * named]
    start = [each[:_START] for each in read]
    totals, adds_up, gaps = _judged(body.cells[:_START], start, words[:, :_START])
    # A total of a long run is many times a column's mean. A last row need be less so.
    large = (np.fmax.reduce(f) + 50 * f[-1] > 1_000 * np.nansum(f) / len(f) for f in read)
    if len(named) > _START and ((totals | adds_up).any() or named.any() or any(large)):
        totals, adds_up, gaps = _judged(body.cells, read, words)
    totals, adds_up, gaps = np.pad([totals, adds_up, gaps], [(0, 0), (0, len(named) - len(gaps))])
    totals |= _having(columns, _STATISTIC) & np.append(False, totals[:-1])

    if (unclear := ~totals & (named | (mentions & gaps & (np.sum(mentions & ~totals) == 1)))).any():
        raise DataError(
            f"It is unclear whether {body.show(int(unclear.argmax()))} is a total: its figures do "
            "not show it. Remove it, or pass keep_totals=True if it is data."
        )
    for rows, why in [(adds_up, "adds up like a total"), (mentions & ~adds_up, "may be a total")]:
        if (kept := pl.Series(rows & ~totals)).any():
            warn(Diagnostic(f"Kept as data, but it {why}: {body.some(kept)}. Check it."))
    return pl.Series(totals)


def _judged(cells: pl.DataFrame, read: list[Array], words: Mask) -> tuple[Mask, Mask, Mask]:
    """The rows that are totals, those that add up, and those with more gaps than is usual."""
    (worded, _, named), height = words, cells.height
    figures = np.nan_to_num(read, posinf=0, neginf=0)
    blanks = [*map(np.isnan, read), *(column.is_null().to_numpy() for column in cells)]
    count, last = np.asarray(sum(blanks, np.int16(0))), np.arange(height) == height - 1
    gaps, tried = count > np.median(count), last.copy()
    totals, adds_up = np.zeros((2, height), dtype=bool)
    tried[np.argpartition(figures, -min(_LARGEST, height), axis=1)[:, -_LARGEST:]] = True

    odd, look = gaps | worded, pl.DataFrame([*words, *blanks]).hash_rows().to_numpy()
    kinds, sizes = np.unique(look[odd & (tried | worded)], return_counts=True)
    for kind in kinds[np.argsort(-sizes, kind="stable")[:8]]:
        alike = odd & (look == kind)
        # Rows with still more gaps, or an odd last one, may be totals of a higher level.
        higher = ((odd & last) | (count > count[alike][0])) & ~(totals | alike)
        ways = [totals, totals | higher] if higher.any() else [totals]
        judged = (_together(cells, figures, alike, gone, worded[alike][0]) for gone in ways)
        adds_up[alike], is_sure = max(judged, key=lambda found: found[0].sum())
        totals |= adds_up & alike & is_sure
    # "Total" is also a fleet, and a kind of claim. But their rows are complete.
    totals |= named & (gaps | last)

    figures[:, totals], tried = 0, tried & ~totals
    likely, totals[tried] = _alone(figures, tried, np.sum(~totals), worded[tried])
    adds_up[tried] |= likely
    # A label such as a yearly "Countrywide" has some column's largest figure.
    for labels, row in product(cells, {*figures.argmax(axis=1).tolist()}):
        own = labels.eq_missing(labels[row]).to_numpy() & ~totals
        if 1 < own.sum() <= height / 3:
            adds_up[own] |= (sums.of_groups(figures, cells, own, ~own) > 2).all(axis=1).any()
    return totals, adds_up, gaps


def _having(columns: list[Column], pattern: str) -> Mask:
    found = np.zeros(len(columns[0].cells), dtype=bool)
    for column in columns:
        if len(words := column.words.filter(column.words.str.contains(pattern))):
            found |= column.cells.is_in(words.implode()).fill_null(False).to_numpy()
    return found


def _together(
    cells: pl.DataFrame, figures: Array, rows: Mask, gone: Mask, word: bool
) -> tuple[Mask, bool]:
    """Of rows that look alike: those that add up, if most do; and whether that is sure."""
    runs, _ = sums.of_runs(figures, rows, rows | gone, wary=not word)
    evidence = np.maximum(runs, sums.of_groups(figures, cells, rows, ~(rows | gone)))
    summed, is_last = evidence > sums.REPEATS, rows.argmax() == len(rows) - 1
    # The total of a group of one row repeats all its figures.
    agrees = summed.any(axis=0) | ((evidence > 0) == (figures[:, rows] != 0)).all(axis=0)
    # That the only such row is the last is a coincidence too.
    pooled = evidence.sum() - _MISS * np.sum(~agrees) + np.log(len(rows)) * (is_last & summed.any())
    is_sure = np.mean(summed.sum(axis=0) > 1) >= 0.5 and (is_last or pooled > _CERTAIN)
    most = agrees.mean() >= (0.5 if word else 0.75)
    return agrees & most & (pooled > _LIKELY), bool(word or is_sure)


def _alone(figures: Array, rows: Mask, data_rows: int, worded: Mask) -> tuple[Mask, Mask]:
    """Of rows that look like data: those that add up, and those for which that is sure."""
    evidence, length = sums.of_runs(figures, rows, None, wary=True)
    whole = (length >= data_rows - 1) & np.isin(rows.nonzero()[0], [0, len(rows) - 1])
    # Any other run was searched for, and could have been one of many.
    net = evidence.sum(axis=0) - np.log(np.maximum(length, 1) * len(rows)) * ~whole
    is_sure = (net > _CERTAIN) & (worded | (whole & (np.sum(evidence > sums.REPEATS, axis=0) > 1)))
    return (net > 1 + 2 * (length < 3)) & (whole | (net[net > 1].sum() > _CERTAIN)), is_sure
