"""A factor's levels in a few bands that a person can read, for an interaction."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Factor
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.results.keys.labels import as_text
from polars_cred.shards.batches import Batch

_MOST_ORDERED, _MOST_OTHER = 16, 32


@dataclass(frozen=True)
class Bands:
    name: str
    # The factor's place among the tariff's.
    index: int
    factor: Factor
    ordered: bool
    # For each level: its band within its portfolio, or −1; and whether the band is named after it.
    of_level: Index
    leads: Mask
    # For each portfolio.
    counts: Index

    @classmethod
    def of(cls, name: str, index: int, factor: Factor, weight: Vector, *, ordered: bool) -> "Bands":
        """For an order, of equal weight. Otherwise the largest levels, and one for the rest."""
        levels, seen = factor.levels, weight > 0
        many = levels.spread(levels.sum(seen) > (_MOST_ORDERED if ordered else _MOST_OTHER))

        def running(values: Vector | Mask) -> Vector:
            total = np.cumsum(values, dtype=float)
            return np.asarray(total - levels.spread((total - values)[levels.starts]))

        # Rounded, so that equal weights stay equal however their sums were taken.
        share = np.round(weight / levels.spread(np.maximum(levels.sum(weight), 1e-300)), 12)
        if ordered:
            slot = np.floor(_MOST_ORDERED * (running(share) - share / 2) + 1e-6)
            slot = (slot + 2 * _MOST_ORDERED * levels.owner)[seen]
            leads = seen.copy()
            leads[seen] = (np.diff(slot, prepend=-1) > 0) | ~np.broadcast_to(many, seen.shape)[seen]
            band = np.maximum(running(leads) - 1, 0)
        else:
            rank = np.empty(len(weight), dtype=np.intp)
            rank[np.lexsort((-share, levels.owner))] = np.arange(len(weight))
            leads = seen & (~many | (rank - levels.spread(levels.starts) < _MOST_OTHER - 1))
            other = np.where(many, _MOST_OTHER - 1, -1)
            band = np.where(leads, running(leads) - 1, other)
        counts = (levels.sum(leads) + levels.any(many & seen & (not ordered))).astype(np.intp)
        return cls(name, index, factor, ordered, band.astype(np.intp), leads, counts)

    def of_cells(self, batch: Batch) -> Index:
        return self.of_level.take(batch.codes(level_column(self.index)))

    def labels(self, portfolio: int, firsts: pl.Series) -> list[str]:
        """From the portfolio's leading levels."""
        texts = as_text(firsts).to_list()
        if not self.ordered:
            other = "other"
            while other in texts:
                other += " levels"
            return [*texts, other][: self.counts[portfolio]]
        if isinstance(firsts.dtype, pl.Enum):
            lasts = firsts.dtype.categories[firsts[1:].to_physical() - 1].to_list()
        elif firsts.dtype.is_integer():
            lasts = [str(first - 1) for first in firsts[1:]]
        else:
            lasts = [f"under {text}" for text in texts[1:]]
        middle = (
            a if a == b else f"{a} to {b}" for a, b in zip(texts[1:-1], lasts[1:], strict=True)
        )
        lowest = lasts[0] if lasts[0] == f"under {texts[1]}" else f"up to {lasts[0]}"
        return [lowest, *middle, f"{texts[-1]} and over"]
