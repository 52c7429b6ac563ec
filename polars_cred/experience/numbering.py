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
            return renumbered(values.astype(np.intp) - low, high - low + 1)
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
    (codes, bound), *others = parts
    for more, size in others:
        if bound * size >= 2**63:
            codes, bound = renumbered(codes, bound)
        codes, bound = place_value([codes, more], [bound, size]), bound * size
    return codes, bound


def combined(parts: Iterable[Numbers]) -> Numbers:
    """A number for each combination that occurs."""
    return renumbered(*packed(parts))


def in_order(cells: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Sorted by the keys. Where there are several, each one's number is kept for `numbers_of`."""
    if len(keys) < 2:
        return cells if not keys or cells[keys[0]].is_sorted() else cells.sort(keys)
    numbers = {f"number_{key}": numbered(cells[key]) for key in keys}
    cells = cells.with_columns(
        pl.Series(name, codes, pl.UInt32) for name, (codes, _) in numbers.items()
    )
    order = pl.Series(packed(numbers.values())[0])
    return cells if order.is_sorted() else cells[order.arg_sort()]


def numbers_of(cells: pl.DataFrame, key: str) -> Numbers:
    return numbered(cells[f"number_{key}" if f"number_{key}" in cells else key])
