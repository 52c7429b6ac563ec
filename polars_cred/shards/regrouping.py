"""Bring the rows of each key into one shard, so that each shard can then be worked on alone.

The shards here hold one frame each, under the name FRAME.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import polars as pl

from polars_cred.shards.store import Shard, Shards

FRAME = "frame"
# Rows are dealt into shards of about this size.
SHARD_ROWS = 1_000_000
_MOST_AT_ONCE = 128

AnyShards = TypeVar("AnyShards", bound=Shards)
Merge = Callable[[list[pl.DataFrame]], pl.DataFrame]


def regrouped(shards: AnyShards, keys: Sequence[str], merge: Merge) -> AnyShards:
    """`merge` makes a new shard's frame from its rows of the old ones, which are consumed.

    A lone shard of the usual size is left as it is.
    """
    if len(shards) == _needed(shards) == 1:
        return shards
    shards = _dealt(shards, keys, merge)
    # Merging may have left far fewer rows, and a pass takes some time for every shard.
    return _dealt(shards, keys, merge) if len(shards) > 2 * _needed(shards) else shards


def summed_by(shards: AnyShards, keys: Sequence[str]) -> AnyShards:
    """One row for each key, with the sums of all the other columns."""

    def summed(frames: list[pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(frames).group_by(keys).sum()

    # Summed within each shard first, so that fewer rows are moved.
    shards = shards.map(lambda shard: {FRAME: summed([shard[FRAME]])}, consume=True)
    return regrouped(shards, keys, summed)


def _needed(shards: Shards) -> int:
    return max(math.ceil(sum(shards.sizes()) / SHARD_ROWS), 1)


def _dealt(shards: AnyShards, keys: Sequence[str], merge: Merge) -> AnyShards:
    count = _needed(shards)
    if count <= _MOST_AT_ONCE:
        return _dealt_once(shards, keys, merge, count)
    # Each old shard has a piece for each new one. In two rounds there are far fewer pieces.
    width = math.ceil(math.sqrt(count))
    groups, dealt = [shards.only([]) for _ in range(width)], shards.only([])
    for some in shards.in_runs(width):
        coarse = _dealt_once(some, keys, merge, width, seed=1)
        for group, shard in zip(groups, coarse.in_runs(1), strict=True):
            group.take_over(shard)
    for group in groups:
        dealt.take_over(_dealt_once(group, keys, merge, math.ceil(count / width)))
    return dealt


def _dealt_once(
    shards: AnyShards, keys: Sequence[str], merge: Merge, count: int, seed: int = 0
) -> AnyShards:
    names = [str(place) for place in range(count)]

    def cut(shard: Shard) -> Shard:
        frame: pl.DataFrame = shard[FRAME]
        if len(names) == 1:
            return {names[0]: frame}
        # A Categorical's numbers differ from one process to the next.
        labels = frame.select(keys).cast({pl.Categorical: pl.String})
        placed = frame.with_columns(shard=labels.hash_rows(seed) % len(names))
        parts = placed.partition_by("shard", include_key=False, as_dict=True)
        return {name: parts.get((int(name),), frame.clear()) for name in names}

    pieces = shards.map(cut, consume=True).transposed(names)
    return pieces.map(lambda shard: {FRAME: merge(list(shard.values()))}, consume=True)
