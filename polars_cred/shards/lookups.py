"""Sums for which a cell can count in part in several places, as between the knots of a curve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.shards.batches import Batch, Summands, counted, sparse_sums
from polars_cred.shards.store import Shards


class Place(NamedTuple):
    """For each cell: a place, or −1 for none; and the cell's share in it, unless that is 1."""

    places: Index
    shares: Vector | None

    def of(self, values: Vector) -> Vector:
        return values if self.shares is None else values * self.shares


@dataclass(frozen=True)
class CodeLookup:
    """From a column of codes to places. Without the two tables, a code is its own place."""

    column: str
    # A row for each of the places that a code can have, and a column for each code.
    places: Index | None = None
    shares: Array | None = None

    def on(self, batch: Batch) -> list[Place]:
        codes = batch.codes(self.column)
        if self.places is None or self._is_identity:
            return [Place(codes, None)]
        if self.shares is None or self._are_whole:
            return [Place(each.take(codes), None) for each in self.places]
        both = zip(self.places, self.shares, strict=True)
        return [Place(places.take(codes), shares.take(codes)) for places, shares in both]

    @cached_property
    def _are_whole(self) -> bool:
        return self.shares is None or bool((self.shares == 1).all())

    @cached_property
    def _is_identity(self) -> bool:
        """As for a curve that has a knot at every level."""
        places = np.atleast_2d(np.asarray(self.places))
        return self._are_whole and np.array_equal(places, np.arange(places.shape[1])[None])


@dataclass(frozen=True)
class Axis:
    """One side of a table. A cell's place is the sum of those from the lookups."""

    lookups: tuple[CodeLookup, ...]
    # Where each portfolio's places start, and where the last ones end.
    starts: Index

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    def on(self, batch: Batch) -> list[Place]:
        found, *others = (lookup.on(batch) for lookup in self.lookups)
        for more in others:
            found = [
                Place(
                    np.maximum(one.places + other.places, -1),
                    other.shares if one.shares is None else other.of(one.shares),
                )
                for one, other in product(found, more)
            ]
        return found

    def sums(self, batch: Batch, summands: Sequence[Vector]) -> Array:
        """A row for each summand, with its sum in each place."""
        each = (
            counted(at.places + 1, map(at.of, summands), self.size + 1) for at in self.on(batch)
        )
        return np.asarray(sum(each))[:, 1:]


def two_way_sums(
    shards: Shards, down: Axis, across: Axis, summands: Summands
) -> tuple[Index, Index, Array]:
    """The rows, the columns and the sums of a table's entries that are not 0, in order."""
    width = max(int(np.diff(across.starts).max()), 1)

    def entries(batch: Batch) -> Iterator[tuple[Index, list[Vector]]]:
        values = summands(batch)
        for row, column in product(down.on(batch), across.on(batch)):
            keys = row.places * width
            keys += column.places
            if len(across.starts) > 2:
                # Two places only meet within a portfolio, so columns are counted from its first.
                keys -= batch.spread(across.starts[:-1])
            shared = [row.of(column.of(each)) for each in values]
            if min(row.places.min(initial=0), column.places.min(initial=0)) < 0:
                placed = (row.places >= 0) & (column.places >= 0)
                keys, shared = keys[placed], [each[placed] for each in shared]
            yield keys, shared

    keys, sums = sparse_sums(shards, down.size * width, entries)
    row, place = np.divmod(keys, width)
    return row, place + across.starts[np.searchsorted(down.starts, row, "right") - 1], sums
