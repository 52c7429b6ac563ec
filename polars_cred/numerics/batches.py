"""Sums that add up over batches. A batch's arithmetic stays in the processor's cache."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Array, Codes, Index

_BATCH_SIZE = 2**16
# For fewer batches, starting threads costs more than it saves.
_WORTH_THREADS = 16

AnyBatch = TypeVar("AnyBatch")


def slices(length: int, sums: int) -> list[slice]:
    """Cut `length` entries into batches. A batch is larger than the number of `sums` it gives."""
    size = max(_BATCH_SIZE, 2 * sums)
    return [slice(start, start + size) for start in range(0, max(length, 1), size)]


def total(sums_of: Callable[[AnyBatch], Array], batches: Sequence[AnyBatch]) -> Array:
    """The batches' sums are added in their order, so the threads do not change the rounding."""

    def quietly(batch: AnyBatch) -> Array:
        # The callers deal with NaN and infinity. Each thread must be told that.
        with np.errstate(all="ignore"):
            return sums_of(batch)

    with np.errstate(all="ignore"):
        if len(batches) < _WORTH_THREADS:
            return np.asarray(sum(map(quietly, batches)))
        with ThreadPoolExecutor(pl.thread_pool_size()) as threads:
            return np.asarray(sum(threads.map(quietly, batches)))


def compact(codes: Index, size: int) -> Codes:
    """Codes from −1 to below `size`, in the smallest type. Arithmetic on them could overflow."""
    return codes.astype(np.min_scalar_type(-max(size, 1)))
