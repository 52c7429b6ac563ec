"""Group-bys on one packed integer, which Polars hashes faster than several keys."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.common.frames import in_memory
from polars_cred.experience.numbering import place_value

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
    if not (parts := _packable(in_memory(rows.select(keys)))):
        return rows.group_by(keys).agg(totals).collect(engine="streaming")

    others = [key for key in keys if key not in (part.name for part in parts)]
    varying = [part for part in parts if part.span > 1]
    number = [_packed(varying or parts)] if varying or not others else []
    packed = rows.select(*number, *others, *sums)
    if not others and _in_order(packed.head(1_000)) and _in_order(packed):
        return _runs(in_memory(rows.select(*number, *keys, *sums)), keys, count, sums).select(names)
    cells = packed.group_by(*([_PACKED] if number else []), *others).agg(totals)
    return (
        cells.with_columns(_unpacked(parts, rows.collect_schema()))
        .select(names)
        .collect(engine="streaming")
    )


def _in_order(packed: pl.LazyFrame) -> bool:
    return in_memory(packed.select(_PACKED)).to_series().is_sorted()


def _runs(
    rows: pl.DataFrame, keys: Sequence[str], count: str | None, sums: Sequence[str]
) -> pl.DataFrame:
    """Sorted rows need no hash table. Polars' own group-by on them takes three times as long."""
    number = rows[_PACKED].to_numpy()
    starts = np.flatnonzero(np.append(True, number[1:] != number[:-1]))
    rows = rows.with_columns(pl.col(sums).fill_null(0))
    if len(starts) == rows.height:
        # As in a panel with a row for each period, there is nothing to sum.
        return rows.with_columns(**{count: pl.lit(1, pl.Int64)} if count else {})
    with np.errstate(all="ignore"):
        totals = {name: np.add.reduceat(rows[name].to_numpy(), starts) for name in sums}
    sizes = {count: np.diff(starts, append=rows.height).astype(np.int64)} if count else {}
    dtypes = rows.clear().select(pl.sum(*sums)).schema
    return rows.select(keys)[starts].hstack(pl.DataFrame(sizes | totals).cast(dtypes))


def _packable(keys: pl.DataFrame) -> list[_Part]:
    whole = [
        key.name
        for key in keys
        if (key.dtype.is_integer() or key.dtype == pl.Date) and not key.has_nulls()
    ]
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
    """Arithmetic that wraps is right here: the result is in range, whatever its steps were."""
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
