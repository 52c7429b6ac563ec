"""Group-bys on one packed integer, which Polars hashes faster than several keys."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from polars_cred.common.frames import now

_PACKED = "packed"
_STATUSES = 32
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
    # The last key is the status, which is not worked out just to find its range.
    known = now(rows.select(keys[:-1]))
    if not (parts := _packable(known)):
        return rows.group_by(keys).agg(totals).collect(engine="streaming")

    parts.append(_Part(keys[-1], 0, _STATUSES))
    others = [key for key in keys if key not in (part.name for part in parts)]
    packed = rows.select(_packed(parts), *others, *sums)
    if not others and known.to_series().is_sorted() and (ready := now(packed))[_PACKED].is_sorted():
        # Sorted rows need no hash table, and none at all is summed if no key repeats.
        if (ready[_PACKED][1:] == ready[_PACKED][:-1]).any():
            groups = ready.set_sorted(_PACKED).lazy().group_by(_PACKED, maintain_order=True)
            cells = now(groups.agg(totals))
        else:
            cells = ready.fill_null(0).with_columns(
                pl.lit(1, pl.Int64).alias(count or "rows in cell")
            )
    else:
        cells = packed.group_by(_PACKED, *others).agg(totals).collect(engine="streaming")
    return now(cells.lazy().with_columns(_unpacked(parts, rows.collect_schema())).select(names))


def _packable(keys: pl.DataFrame) -> list[_Part]:
    whole = [
        key.name
        for key in keys
        if (key.dtype.is_integer() or key.dtype == pl.Date) and not key.has_nulls()
    ]
    if keys.height < _WORTH_PACKING or not whole:
        return []
    numbers = pl.col(whole).to_physical()
    ends = keys.select(numbers.min(), numbers.max().name.prefix("most "))
    parts, room = [], 2**63 // _STATUSES
    for key in whole:
        least, most = ends[key].item(), ends[f"most {key}"].item()
        if least > -(2**63) and most < 2**63 and most - least + 1 < room:
            parts.append(_Part(key, least, most - least + 1))
            room //= parts[-1].span
    return parts


def _packed(parts: list[_Part]) -> pl.Expr:
    dtype = pl.UInt32 if math.prod(part.span for part in parts) < 2**32 else pl.Int64
    number = None
    for part in parts:
        digit = pl.col(part.name)
        if part.least:
            digit = digit.cast(pl.Int64) - part.least
        digit = digit.to_physical().cast(dtype, wrap_numerical=True)
        number = digit if number is None else number * part.span + digit
    assert number is not None
    return number.alias(_PACKED)


def _unpacked(parts: list[_Part], schema: pl.Schema) -> list[pl.Expr]:
    place, keys = 1, []
    for part in reversed(parts):
        digit = (pl.col(_PACKED) // place % part.span).cast(pl.Int64)
        keys.append((digit + part.least).cast(schema[part.name]).alias(part.name))
        place *= part.span
    return keys
