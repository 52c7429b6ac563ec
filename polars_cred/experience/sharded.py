"""Experience in shards, for tariffs, whose cells can be as many as the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from polars_cred.common.progress import Tick
from polars_cred.experience import batching, cells
from polars_cred.experience.experience import Experience
from polars_cred.experience.layout import Layout
from polars_cred.experience.rows import part_of
from polars_cred.shards import regrouping
from polars_cred.shards.regrouping import FRAME, AnyShards
from polars_cred.shards.store import InMemory, Shards

# The cells are merged again when they have grown by one of these factors: by the second if they
# are many and the last merge left more than this share of them.
_GROWTH, _GROWTH_OF_DISTINCT, _HARDLY_FEWER = 3, 10, 0.7


@dataclass(frozen=True)
class ShardedExperience:
    """All the periods and all the statuses of a cell are in one shard. A fit consumes them."""

    # The experience with none of its cells.
    outline: Experience
    # The shards of the model's own layout, and then those of a product's parts.
    shards: Sequence[Shards]

    @classmethod
    def of(cls, experience: Experience) -> "ShardedExperience":
        shards = [InMemory([{FRAME: each._cells}]) for each in (experience, *experience._parts)]
        return cls(experience._without_cells(), shards)

    def in_one_frame(self) -> Experience:
        """For a model that is no product."""
        frames = self.shards[0].total(lambda shard: [shard[FRAME]])
        return replace(self.outline, _cells=pl.concat(frames))

    @property
    def parts(self) -> list["ShardedExperience"]:
        pairs = zip(self.outline._parts, self.shards[1:], strict=True)
        return [ShardedExperience(outline, [shards]) for outline, shards in pairs]


def merged(shards: AnyShards, layout: Layout) -> AnyShards:
    """From shards that each hold the cells of some rows."""
    keys = [*layout.path, *layout.regressors]
    return regrouping.regrouped(shards, keys, partial(cells.merge, summed=True))


def reduce_in_shards(
    rows: pl.LazyFrame, layouts: Sequence[Layout], store: InMemory, tick: Tick
) -> tuple[list[Shards], list[pl.DataFrame]]:
    """Each layout's shards, kept as `store` keeps them, and its frame of no cells.

    `rows` is the output of `select_together`. Its query runs once.
    """
    collectors = [_Collector(store.only([]), layout) for layout in layouts]
    for batch in batching.batches_of(rows, regrouping.SHARD_ROWS, tick):
        for index, collector in enumerate(collectors):
            collector.add(part_of(batch.lazy(), index).collect())
        # Free the batch before the cells are merged, and before the next one is read.
        del batch
        for collector in collectors:
            collector.merge_if_due()
    return [each.finished() for each in collectors], [each.no_cells for each in collectors]


class _Collector:
    def __init__(self, shards: InMemory, layout: Layout) -> None:
        self._shards, self._layout, self.no_cells = shards, layout, pl.DataFrame()
        self._due, self._is_merged = 0, False

    def add(self, rows: pl.DataFrame) -> None:
        frame = cells.reduce(rows, self._layout)
        self._shards.append({FRAME: frame})
        self.no_cells, self._is_merged = frame.clear(), False

    def merge_if_due(self) -> None:
        if (before := sum(self._shards.sizes())) >= self._due:
            after = sum(self.finished().sizes())
            is_distinct = after > _HARDLY_FEWER * max(before, regrouping.SHARD_ROWS)
            self._due = after * (_GROWTH_OF_DISTINCT if is_distinct else _GROWTH)

    def finished(self) -> InMemory:
        if not self._is_merged:
            self._shards, self._is_merged = merged(self._shards, self._layout), True
        return self._shards
