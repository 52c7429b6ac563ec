"""Vectors that hold many portfolios, one after another, so that no loop runs over them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_cred.numerics.arrays import Array, Index, Mask


@dataclass(frozen=True)
class Segments:
    """Each entry's portfolio: ascending from 0, and without a gap."""

    owner: Index

    @property
    def count(self) -> int:
        return int(self.owner[-1]) + 1

    @cached_property
    def starts(self) -> Index:
        return np.searchsorted(self.owner, np.arange(self.count))

    @cached_property
    def sizes(self) -> Index:
        return np.diff(self.starts, append=len(self.owner))

    @cached_property
    def slices(self) -> list[slice]:
        return list(map(slice, self.starts.tolist(), (self.starts + self.sizes).tolist()))

    def running(self, values: NDArray[Any]) -> Array:
        """The running sum within each portfolio."""
        total = np.cumsum(values, dtype=float)
        return np.asarray(total - self.spread((total - values)[self.starts]))

    def sum(self, values: NDArray[Any], axis: int = 0) -> Array:
        return np.add.reduceat(values, self.starts, axis=axis, dtype=np.float64)

    def max(self, values: NDArray[Any]) -> Array:
        return np.maximum.reduceat(values, self.starts)

    def any(self, holds: Mask) -> Mask:
        return np.logical_or.reduceat(holds, self.starts)

    def mean(self, values: Array, weights: Array) -> Array:
        return ratio(self.sum(weights * values), self.sum(weights))

    def spread(self, values: NDArray[Any], axis: int = 0) -> NDArray[Any]:
        """Each portfolio's value on its entries. For one portfolio, broadcasting does that."""
        return values if self.count == 1 else np.repeat(values, self.sizes, axis=axis)

    def among(self, entries: Mask) -> tuple["Segments", Mask]:
        """These entries alone, and which portfolios occur there."""
        occurs = self.any(entries)
        return Segments((occurs.cumsum() - 1)[self.owner[entries]]), occurs


def ratio(numerator: NDArray[Any] | float, denominator: NDArray[Any]) -> Array:
    """0 where the denominator is."""
    return np.asarray(numerator / np.where(denominator == 0, np.inf, denominator))


def renumbered(codes: Index, bound: int) -> tuple[Index, int]:
    """Codes below `bound`, numbered from 0 in the same order without gaps; and how many differ."""
    if bound > 8 * len(codes) + 1000:
        distinct, dense = np.unique(codes, return_inverse=True)
        return dense, len(distinct)
    occurs = np.zeros(bound, dtype=bool)
    occurs[codes] = True
    size = int(np.count_nonzero(occurs))
    return (codes if size == bound else (occurs.cumsum() - 1)[codes]), size
