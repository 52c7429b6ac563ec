"""Passes over shards of arrays. A pass turns each batch of cells into small sums, and adds them up.

A batch is a slice of a shard, small enough that its arithmetic stays in the processor's cache.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.numerics.arrays import Array, Codes, Index, Mask, Vector
from polars_cred.shards.store import Shard, Shards, size_of

_BATCH_SIZE = 2**16
# For fewer batches in a shard, starting threads costs more than it saves.
_WORTH_THREADS = 12
# A table is summed in full if it has at most this many entries more than the shard has cells.
_DENSE_SIZE = 1_000_000


@dataclass(frozen=True)
class Batch:
    """Some of a shard's cells. Every shard has each cell's `portfolio`."""

    shard: Shard
    rows: slice

    @classmethod
    def whole(cls, shard: Shard) -> "Batch":
        return cls(shard, slice(None))

    def __getitem__(self, name: str) -> NDArray[Any]:
        return np.asarray(self.shard[name][self.rows])

    def __contains__(self, name: str) -> bool:
        return name in self.shard

    def codes(self, name: str) -> Index:
        """A column as an index. Looking up by a smaller type takes four times as long."""
        return self[name].astype(np.intp, copy=False)

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each portfolio's value on its cells. For one portfolio, broadcasting does that."""
        return values if len(values) == 1 else values.take(self.codes("portfolio"), axis=0)


# One or more values for each cell of a batch.
Summands = Callable[[Batch], Sequence[NDArray[Any]]]


class SparseSums(NamedTuple):
    # The keys that have cells, in order; and a row for each summand.
    keys: Index
    sums: Array


def total(
    shards: Shards, sums_of: Callable[[Batch], Array], size: int = 0, merge: np.ufunc = np.add
) -> Array:
    """`size` is about how many sums a batch gives, which a batch must be larger than."""
    batching = _Batching.of(size)
    return shards.total(lambda shard: batching.total(shard, sums_of, merge), merge)


def sums_by(shards: Shards, codes: str, size: int, summands: Summands) -> Array:
    """A row for each summand, with its sum for each value of the column `codes`."""

    def sums_of(batch: Batch) -> Array:
        if size == 1:
            return np.array([[each.sum()] for each in summands(batch)], dtype=float)
        return counted(batch[codes], summands(batch), size)

    return total(shards, sums_of, size)


def maxima_by(shards: Shards, codes: str, size: int, values: Summands) -> Array:
    """The same with the largest value, which is −∞ where there are no cells."""

    def maxima_of(batch: Batch) -> Array:
        if size == 1:
            return np.array([[each.max(initial=-np.inf)] for each in values(batch)])
        rows = values(batch)
        maxima = np.full((len(rows), size), -np.inf)
        for most, each in zip(maxima, rows, strict=True):
            np.maximum.at(most, batch.codes(codes), each)
        return maxima

    return total(shards, maxima_of, size, np.maximum)


def sparse_sums(
    shards: Shards, size: int, entries: Callable[[Batch], Iterable[tuple[Index, Sequence[Vector]]]]
) -> SparseSums:
    """For a table that may be mostly empty. `entries` gives keys below `size`, with summands.

    A key whose first sum is 0 may be left out.
    """
    batching = _Batching.of(size)

    def in_full(batch: Batch) -> Array:
        return reduce(np.add, (counted(keys, values, size) for keys, values in entries(batch)))

    def sums_of(shard: Shard) -> SparseSums:
        if size > size_of(shard) + _DENSE_SIZE:
            return reduce(merge, (_by_distinct_key(*each) for each in entries(Batch.whole(shard))))
        sums = batching.total(shard, in_full, np.add)
        keys = np.flatnonzero(sums[0])
        return SparseSums(keys, sums[:, keys])

    def merge(one: SparseSums, other: SparseSums) -> SparseSums:
        return _by_distinct_key(np.append(one.keys, other.keys), np.hstack([one.sums, other.sums]))

    return shards.total(sums_of, merge)


def highest(shards: Shards, columns_of: Callable[[Batch], Shard], count: int) -> Shard:
    """Each portfolio's cells with the highest positive `score`: their `portfolio` and columns."""

    def top(cells: Shard) -> Shard:
        score, portfolio = cells["score"], cells["portfolio"]
        rows = np.flatnonzero(score > 0)
        if len(rows) > count and portfolio.min() == portfolio.max():
            rows = np.sort(rows[np.argpartition(score[rows], -count)[-count:]])
        rows = rows[np.lexsort((-score[rows], portfolio[rows]))]
        rank = np.arange(len(rows)) - np.searchsorted(portfolio[rows], portfolio[rows])
        return filtered(cells, rows[rank < count])

    def of_shard(shard: Shard) -> Shard:
        with np.errstate(all="ignore"):
            return top({"portfolio": shard["portfolio"], **columns_of(Batch.whole(shard))})

    return shards.total(of_shard, lambda a, b: top({n: np.append(a[n], b[n]) for n in a}))


def add_columns(shards: Shards, columns_of: Callable[[Batch], Shard]) -> None:
    """Further arrays, or new ones in place of those with the same names."""

    def extended(shard: Shard) -> Shard:
        with np.errstate(all="ignore"):
            return {**shard, **columns_of(Batch.whole(shard))}

    shards.update(extended)


def filtered(shard: Shard, cells: Mask | Index) -> Shard:
    is_whole = cells.dtype == bool and cells.all()
    return shard if is_whole else {name: each[cells] for name, each in shard.items()}


def compact(codes: Index, size: int) -> Codes:
    """Codes from −1 to below `size`, in the smallest type. Arithmetic on them could overflow."""
    return codes.astype(np.min_scalar_type(-max(size, 1)))


class _Batching(NamedTuple):
    cells: int
    worth_threads: int

    @classmethod
    def of(cls, sums: int) -> "_Batching":
        return cls(max(_BATCH_SIZE, 2 * sums), _WORTH_THREADS)

    def total(self, shard: Shard, sums_of: Callable[[Batch], Array], merge: np.ufunc) -> Array:
        """The batches' sums are merged in their order, so threads do not change the rounding."""

        def quietly(start: int) -> Array:
            # The callers deal with NaN and infinity. Each thread must be told that.
            with np.errstate(all="ignore"):
                return sums_of(Batch(shard, slice(start, start + self.cells)))

        starts = range(0, max(size_of(shard), 1), self.cells)
        with np.errstate(all="ignore"):
            if len(starts) < self.worth_threads:
                return reduce(merge, map(quietly, starts))
            with ThreadPoolExecutor(pl.thread_pool_size()) as threads:
                return reduce(merge, threads.map(quietly, starts))


def counted(codes: NDArray[Any], summands: Iterable[NDArray[Any]], size: int) -> Array:
    """A row for each summand, with its sum for each code."""
    places = codes.astype(np.intp, copy=False)
    return np.array([np.bincount(places, each, size) for each in summands], dtype=float)


def _by_distinct_key(keys: Index, summands: Iterable[Vector]) -> SparseSums:
    distinct, places = np.unique(keys, return_inverse=True)
    return SparseSums(distinct, counted(places, summands, len(distinct)))
