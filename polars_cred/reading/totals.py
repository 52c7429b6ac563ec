"""Tell rows of totals from risks, by their labels and by whether they add up."""

import numpy as np
import polars as pl

from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.errors import DataError
from polars_cred.numerics.arrays import Index, Vector
from polars_cred.reading.grid import Grid
from polars_cred.reading.numbers import MARKS, plain_whole, read_numbers

_TOTAL = r"(?:(?:sub|sous)[- ]?)?tota(?:le?s?|al|ux|lt)|summe|gesamt\w*|insgesamt"
_NAMED = rf"(?i)^\W*(?:grand )?(?:{_TOTAL}|sum)(?: g[eé]n[eé]ral| geral)?\W*$"
_MENTIONS = rf"(?i)\b(?:{_TOTAL})\b"
_HINTS = r"(?i)\b(?:sum|suma|soma|somme|all|alle|overall|portfolio|combined)\b"
_STATISTIC = r"(?i)^(?:average|mean|median|count|m(?:in|ax)(?:imum)?)\W*$"
# Part of every word above, for a quick first look.
_STEMS = "(?i-u)tota|sum|gesamt|som|all|portfolio|combined"
# Evidence is minus the logarithm of the chance that figures add up by accident.
_LIKELY, _CERTAIN, _MISS = np.log([20, 10_000, 3])


def find_totals(body: Grid) -> pl.Series:
    """Also warns or raises for a row that may be one. Only labelled rows and the last can be."""
    height = body.cells.height
    # A column is searched much faster as one text than cell by cell.
    worded = [cells for cells in body.cells if cells.str.join("").str.contains(_STEMS).item()]
    suspects = np.flatnonzero(
        np.any([cells.str.contains(_STEMS).fill_null(False).to_numpy() for cells in worded], axis=0)
    )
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
    evidence = np.zeros((1, len(rows)))
    if (label.is_not_null() | set_apart).any():
        evidence = _evidence(body, rows, label)
    sums = pl.Series(np.count_nonzero(evidence, axis=0))
    proven = _beyond_chance(pl.Series(evidence.sum(axis=0)), label, named, last, height)

    # "Total" is also a kind of claim, and "Total Haulage" a fleet. But their rows are complete,
    # and do not add up.
    totals = named & (gaps | last | label.is_unique())
    totals |= proven & (mentions | (label.is_not_null() & (gaps | last | (sums > 1))))
    totals |= proven & set_apart & (sums > 1)
    follows = totals.shift(1, fill_value=False) & pl.Series(np.diff(rows, prepend=-2) == 1)
    totals |= first_match(_STATISTIC).is_not_null() & follows

    if (unclear := ~totals & (named | (mentions & gaps & label.is_unique()))).any():
        raise DataError(
            f"It is unclear whether {body.show(int(rows[unclear][0]))} is a total: its figures do "
            "not show it. Remove it, or pass keep_totals=True if it is data."
        )
    if (doubtful := ~totals & (mentions | ((set_apart | proven) & (sums > 0)))).any():
        warn(
            Diagnostic(
                f"Kept as data, but it may be a total: {body.show(int(rows[doubtful][0]))}. Check "
                "it."
            )
        )
    return pl.repeat(False, height, eager=True).scatter(rows[totals], True)


def _beyond_chance(
    evidence: pl.Series, label: pl.Series, named: pl.Series, last: pl.Series, height: int
) -> pl.Series:
    """Among many claims called "Total Loss", some add up. So rows of a kind are judged together."""
    word = label.str.extract(f"{_MENTIONS}|{_HINTS}", 0).str.to_lowercase()
    rows = pl.DataFrame({"own": evidence, "label": label, "word": word, "named": named})
    own, agrees = pl.col("own"), pl.col("own") > 0
    pooled = (own.sum() - _MISS * (~agrees).sum()).over("word", "named")
    # That the only such row is the last is a coincidence too.
    pooled += pl.lit(last & word.is_not_null() & word.is_unique()) * np.log(height)
    most = agrees.mean() >= 0.5
    together = agrees & (pooled > _LIKELY) & most.over("word", "named") & most.over("label")
    alone = own > _CERTAIN + np.log(max(label.count(), 1))
    unlabelled = pl.col("label").is_null() & (own > _LIKELY)
    return rows.select(together | alone | unlabelled).to_series()


def _has_own_label(body: Grid) -> bool:
    """Whether the last row has a word that no other has in that column."""
    words = pl.Series(body.cells.row(-1), dtype=pl.String).str.contains(r"\p{L}")
    return any(
        word and (cells == cells[-1]).sum() == 1
        for word, cells in zip(words, body.cells, strict=True)
    )


def _evidence(body: Grid, rows: Index, label: pl.Series) -> Vector:
    """For each column and each of these rows, that it is the sum of other rows."""
    marked = label.is_not_null().to_numpy()
    kin = label.rank("dense").fill_null(0).to_numpy().astype(np.intp)
    # Where each row's block starts: after the labelled row before it.
    block = np.append(0, np.maximum.accumulate(np.where(marked, rows + 1, 0))[:-1])
    # Two small numbers add up to a third by chance, so a row without a label needs more.
    enough = np.where(marked, 2, 3)

    size = np.bincount(kin)[kin]

    def adds_up(values: Vector) -> Vector:
        counts = np.nan_to_num(values, posinf=0, neginf=0)
        own, every = counts[rows], np.append(0, counts.cumsum())
        counts[rows[marked]] = 0
        above, terms = (np.append(0, each.cumsum()) for each in (counts, counts != 0))
        ways = [
            _agree(own, above[rows], terms[rows], enough),
            _agree(own, every[rows], terms[rows], enough),
            _agree(own, above[rows] - above[block], terms[rows] - terms[block], enough),
            # A label's rows together, wherever they stand: one on top, or one for each year.
            _agree(np.bincount(kin, own)[kin], above[-1], terms[-1], 2 * size) * marked / size,
        ]
        return np.asarray(np.max(ways, axis=0))

    found = []
    for column in body.cells:
        if (whole := plain_whole(column)) is not None:
            found.append(adds_up(whole.cast(pl.Float64).to_numpy()))
            continue
        numbers = read_numbers(column.unique()).select("cell", *MARKS)
        table = column.to_frame("cell").join(numbers, on="cell", how="left", maintain_order="left")
        found.append(np.max([adds_up(table[mark].to_numpy()) for mark in MARKS], axis=0))
    return np.array(found)


def _agree(total: Vector, parts: Vector, terms: Vector, enough: Index) -> Vector:
    """The evidence if they do, up to the rounding of the parts. A small count gives little."""
    slack = np.minimum(0.5 * terms, 0.005 * np.abs(total))
    step = np.select([total == total.round(), total == total.round(1)], [1, 0.1], 0.01)
    agrees = (terms >= enough) & (np.abs(total - parts) <= slack)
    return np.asarray(agrees * np.log(np.maximum(np.abs(total) / (2 * slack + step), 1)))
