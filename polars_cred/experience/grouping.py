"""Group-bys on one packed integer, which Polars hashes faster than several keys."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.common.frames import in_memory
from polars_cred.experience.numbering import place_value
from polars_cred.numerics.arrays import Index

_PACKED = "packed"
# Below this many rows, looking at the keys costs more than it saves.
_WORTH_PACKING = 20_000


class _Part(NamedTuple):
    name: str
    least: int
    span: int


def summed(
    rows: pl.LazyFrame, keys: Sequence[str], count: str | None, sums: Sequence[str]
) -> pl.DataFrame:
    """For rows in memory: the keys, each group's number of rows if wanted, and the sums."""
    # Polars counts in 32 bits, which merged cells could outgrow.
    totals = [*([pl.len().cast(pl.Int64).alias(count)] if count else []), pl.sum(*sums)]
    names = [*keys, *([count] if count else []), *sums]
    key_columns = in_memory(rows.select(keys))
    if (starts := _run_starts(key_columns)) is not None:
        return _runs(key_columns, starts, in_memory(rows.select(sums)), count).select(names)
    if not (parts := _packable(key_columns)):
        return rows.group_by(keys).agg(totals).collect(engine="streaming")

    others = [key for key in keys if key not in (part.name for part in parts)]
    varying = [part for part in parts if part.span > 1]
    number = [_packed(varying or parts)] if varying or not others else []
    packed = rows.select(*number, *others, *sums)
    cells = packed.group_by(*([_PACKED] if number else []), *others).agg(totals)
    return (
        cells.with_columns(_unpacked(parts, rows.collect_schema()))
        .select(names)
        .collect(engine="streaming")
    )


def _is_whole(key: pl.Series) -> bool:
    return (key.dtype.is_integer() or key.dtype == pl.Date) and not key.has_nulls()


def _run_starts(keys: pl.DataFrame) -> Index | None:
    """The first row of each key, if the keys are whole numbers and the rows are sorted by them."""
    if keys.height < _WORTH_PACKING or not all(_is_whole(key) for key in keys):
        return None
    if any(key.dtype in (pl.Int128, pl.UInt128) for key in keys):
        return None
    # The first rows nearly always show that rows are not sorted.
    for rows in (keys.head(1_000), keys):
        differs = np.zeros(rows.height, dtype=bool)
        for key in rows:
            values = key.to_physical().to_numpy()
            if ((values[1:] < values[:-1]) & ~differs[1:]).any():
                return None
            differs[1:] |= values[1:] != values[:-1]
    differs[0] = True
    return np.flatnonzero(differs)


def _runs(
    keys: pl.DataFrame, starts: Index, values: pl.DataFrame, count: str | None
) -> pl.DataFrame:
    """Sorted rows need no hash table. Polars' own group-by on them takes three times as long."""
    sizes = {count: np.diff(starts, append=keys.height).astype(np.int64)} if count else {}
    columns = [column.fill_null(0) if column.has_nulls() else column for column in values]
    if len(starts) == keys.height:
        # As in a panel with a row for each period, there is nothing to sum.
        return keys.hstack([*columns, *pl.DataFrame(sizes)])
    with np.errstate(all="ignore"):
        totals = {column.name: np.add.reduceat(column.to_numpy(), starts) for column in columns}
    dtypes = values.clear().sum().schema
    return keys[starts].hstack(pl.DataFrame(sizes | totals).cast(dtypes))


def _packable(keys: pl.DataFrame) -> list[_Part]:
    whole = [key.name for key in keys if _is_whole(key)]
    if keys.height < _WORTH_PACKING or not whole:
        return []
    numbers = pl.col(whole).to_physical()
    ends = (
        keys.lazy()
        .select(numbers.min(), numbers.max().name.prefix("most "))
        .collect(engine="streaming")
    )
    parts, room = [], 2**63
    for key in whole:
        least, most = ends[key].item(), ends[f"most {key}"].item()
        if least > -(2**63) and most < 2**63 and most - least + 1 < room:
            parts.append(_Part(key, least, most - least + 1))
            room //= parts[-1].span
    return parts


def _packed(parts: list[_Part]) -> pl.Expr:
    """The keys as one integer. Its steps may wrap round, since the result is in range."""
    narrow = math.prod(part.span for part in parts) < 2**32
    dtype, modulus = (pl.UInt32, 2**32) if narrow else (pl.UInt64, 2**64)
    spans = [pl.lit(part.span, dtype) for part in parts]
    digits = [pl.col(part.name).to_physical().cast(dtype, wrap_numerical=True) for part in parts]
    number: pl.Expr = place_value(digits, spans)
    offset = place_value([part.least for part in parts], [part.span for part in parts])
    return (number - pl.lit(offset % modulus, dtype) if offset else number).alias(_PACKED)


def _unpacked(parts: list[_Part], schema: pl.Schema) -> list[pl.Expr]:
    place, keys = 1, []
    for part in reversed(parts):
        key = pl.lit(part.least, pl.Int64)
        if part.span > 1:
            key += (pl.col(_PACKED) // place % part.span).cast(pl.Int64)
        keys.append(key.cast(schema[part.name]).alias(part.name))
        place *= part.span
    return keys
