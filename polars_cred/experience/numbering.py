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
    if (numbers := _offsets(key)) is not None:
        return renumbered(*numbers)
    rows = key.to_frame("key").lazy()
    labels = rows.unique().sort("key").with_row_index("number").collect(engine="streaming")
    found = rows.join(labels.lazy(), on="key", how="left", maintain_order="left").select("number")
    return found.collect(engine="streaming").to_series().to_numpy().astype(np.intp), labels.height


def _offsets(key: pl.Series) -> Numbers | None:
    """For integers and Enums: each one less the lowest, which may leave gaps."""
    key = key.to_physical() if isinstance(key.dtype, pl.Enum) else key
    if not key.dtype.is_integer() or key.dtype.base_type() in (pl.UInt64, pl.Int128, pl.UInt128):
        return None
    values = key.to_numpy()
    low, high = int(values.min()), int(values.max())
    return (np.subtract(values, low, dtype=np.intp), high - low + 1) if high - low < 2**62 else None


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
    """Sorted by the keys."""
    if cells.is_empty() or not keys:
        return cells
    if len(keys) == 1:
        return cells if cells[keys[0]].is_sorted() else cells.sort(keys)

    def digits(key: pl.Series) -> Numbers:
        numbers = _offsets(key)
        return numbers if numbers and numbers[1] <= len(key) else numbered(key)

    order = pl.Series(packed(digits(cells[key]) for key in keys)[0])
    # Gathering from columns in many chunks takes four times as long.
    return cells if order.is_sorted() else cells.rechunk()[order.arg_sort()]


def text_as_enums(cells: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Each String key as an Enum in the same order, so that its text is hashed only here."""
    rows, text = cells.lazy(), [key for key in keys if cells.schema[key] == pl.String]
    labels = pl.collect_all([rows.select(key).unique() for key in text], engine="streaming")
    enums = {each.columns[0]: pl.Enum(each.to_series().drop_nulls().sort()) for each in labels}
    return rows.cast(pl.Schema(enums)).collect(engine="streaming").rechunk()
