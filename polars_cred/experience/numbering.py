"""Number keys in their order. One integer sorts and groups far faster than several keys."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Index
from polars_cred.numerics.segments import renumbered

# Each row's number, and how many there are.
Numbers = tuple[Index, int]


def numbered(key: pl.Series) -> Numbers:
    """From 0 and without gaps, for a key without nulls."""
    key = key.alias("key")
    if key.dtype.is_integer() and key.dtype.base_type() not in (pl.UInt64, pl.Int128, pl.UInt128):
        values = key.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 2**62:
            return renumbered(np.subtract(values, low, dtype=np.intp), high - low + 1)
    rows = key.to_frame("key").lazy()
    labels = rows.unique().sort("key").with_row_index("number").collect(engine="streaming")
    found = rows.join(labels.lazy(), on="key", how="left", maintain_order="left").select("number")
    return found.collect(engine="streaming").to_series().to_numpy().astype(np.intp), labels.height


def place_value(digits: Sequence[Any], bases: Sequence[Any]) -> Any:
    """Keys as the digits of one number, each in its own base: numbers, arrays or expressions."""
    number = digits[0]
    for digit, base in zip(digits[1:], bases[1:], strict=True):
        number = number * base + digit
    return number


def packed(parts: Iterable[Numbers]) -> Numbers:
    """One number in the order of all the parts, with gaps; and a bound on it."""
    codes, bound = next(others := iter(parts))
    for more, size in others:
        if bound * size >= 2**63:
            codes, bound = renumbered(codes, bound)
            if bound == len(codes):
                # No two rows are alike, so the remaining parts cannot change their order.
                break
        codes, bound = place_value([codes, more], [bound, size]), bound * size
    return codes, bound


def combined(parts: Iterable[Numbers]) -> Numbers:
    """A number for each combination that occurs."""
    return renumbered(*packed(parts))


def one_of_each(numbers: Numbers) -> Index:
    """A row for each number."""
    codes, size = numbers
    rows = np.empty(size, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def in_order(cells: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Sorted by the keys. If there are several, the labels' numbers are kept for `numbers_of`."""
    if cells.is_empty():
        return cells
    if len(keys) < 2:
        return cells if not keys or cells[keys[0]].is_sorted() else cells.sort(keys)
    cells = cells.with_columns(
        pl.Series(f"number_{key}", numbered(cells[key])[0], pl.UInt32)
        for key in keys
        if not cells[key].dtype.is_integer()
    )
    order = pl.Series(packed(numbers_of(cells, key) for key in keys)[0])
    # Gathering from columns in many chunks takes four times as long.
    return cells if order.is_sorted() else cells.rechunk()[order.arg_sort()]


def numbers_of(cells: pl.DataFrame, key: str) -> Numbers:
    return numbered(cells[f"number_{key}" if f"number_{key}" in cells else key])
