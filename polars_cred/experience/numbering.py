"""Number keys in their order. One integer sorts and groups far faster than several keys."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Index
from polars_cred.numerics.segments import renumbered

# Each row's number, and how many there are.
Numbers = tuple[Index, int]


def numbered(key: pl.Series) -> Numbers:
    """From 0 and without gaps, for a key without nulls."""
    if key.dtype.is_integer() and key.dtype.base_type() not in (pl.UInt64, pl.Int128, pl.UInt128):
        values = key.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 2**62:
            return renumbered(values.astype(np.intp) - low, high - low + 1)
    rows = key.to_frame("key").lazy()
    labels = rows.unique().sort("key").with_row_index("number").collect(engine="streaming")
    found = rows.join(labels.lazy(), on="key", how="left", maintain_order="left").select("number")
    return found.collect(engine="streaming").to_series().to_numpy().astype(np.intp), labels.height


def packed(parts: Iterable[Numbers]) -> Numbers:
    """One number in the order of all the parts, with gaps; and a bound on it."""
    (codes, bound), *others = parts
    for more, size in others:
        if bound * size >= 2**63:
            codes, bound = renumbered(codes, bound)
        codes, bound = codes * size + more, bound * size
    return codes, bound


def combined(parts: Iterable[Numbers]) -> Numbers:
    """A number for each combination that occurs."""
    return renumbered(*packed(parts))
