"""Group the factors into blocks, so that a sweep needs few passes over the cells.

Factors whose combinations are few form a block. One pass sums the cells by a block's
combinations, and its factors are then updated on that small table. Factors that go together share
a block, and settle among themselves there. So the blocks change the way to the answer, and not the
answer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.experience.numbering import Numbers, combined
from polars_cred.models.tariffs.cells.numbering import own_numbers, share_numbers
from polars_cred.numerics.arrays import Index
from polars_cred.numerics.segments import Segments
from polars_cred.shards.batches import Batch
from polars_cred.shards.store import Shard, Shards, size_of

# A block's table may have this share of the cells' rows, but at least _FEW and at most _MANY.
_SHARE, _FEW, _MANY = 1 / 50, 2_000, 50_000
# Blocks are planned on about so many cells.
_SAMPLE = 60_000


def level_column(factor: int) -> str:
    """The column with each cell's level of the factor at this place."""
    return f"level_{factor}"


@dataclass(frozen=True)
class Block:
    # The column with each cell's combination, and each combination's portfolio.
    column: str
    combinations: Segments
    # For the factors by their place: each combination's level.
    levels: Mapping[int, Index]

    @property
    def size(self) -> int:
        return len(self.combinations.owner)


def add_blocks(shards: Shards, factors: Sequence[Segments], kinds: Sequence[bool]) -> list[Block]:
    """Give the shards a column for each block of several factors.

    `factors` has their levels. Only those of the same kind share a block.
    """
    plan = []
    for kind in sorted(set(kinds)):
        plan += _plan(shards, {i: each for i, each in enumerate(factors) if kinds[i] == kind})
    columns = {f"block_{place}": members for place, members in enumerate(plan) if len(members) > 1}

    def with_combinations(shard: Shard) -> Shard:
        batch, more = Batch.whole(shard), dict(shard)
        for name, (first, *others) in columns.items():
            parts = (_within_portfolio(batch, index, factors[index]) for index in others)
            numbers = combined([_numbers(batch, first, factors[first]), *parts])
            keys = {str(i): pl.Series(shard[level_column(i)]) for i in (first, *others)}
            more |= own_numbers(name, numbers, keys)
        return more

    tables = {}
    if columns:
        shards.update(with_combinations)
        tables = share_numbers(shards, list(columns))

    def block(name: str, members: list[int]) -> Block:
        first = factors[members[0]]
        if name not in tables:
            return Block(level_column(members[0]), first, {members[0]: np.arange(len(first.owner))})
        levels = {i: tables[name][str(i)].to_numpy().astype(np.intp) for i in members}
        return Block(name, Segments(first.owner[levels[members[0]]]), levels)

    return [block(f"block_{place}", members) for place, members in enumerate(plan)]


def _plan(shards: Shards, factors: Mapping[int, Segments]) -> list[list[int]]:
    """The places of each block's factors. Any one shard is a fair sample of the cells."""
    cells = sum(shards.sizes())
    most = np.clip(_SHARE * cells, _FEW, _MANY)
    if (
        min(np.prod([each.sizes.astype(float) for each in factors.values()], axis=0).sum(), cells)
        <= most
    ):
        return [list(factors)]

    def grouped(shard: Shard) -> list[list[int]]:
        sample = Batch(shard, slice(None, None, max(size_of(shard) // _SAMPLE, 1)))
        return _grouped(sample, factors, cells / len(sample["portfolio"]), most)

    return shards.only([0]).total(grouped)


def _grouped(
    sample: Batch, factors: Mapping[int, Segments], step: float, most: int
) -> list[list[int]]:
    """Each factor joins the block whose combinations it multiplies least, if they stay few.

    The sample has one cell in every `step`.
    """

    def in_all(numbers: Numbers) -> float:
        # Combinations that the sample has once stand for others that it has missed.
        return float(numbers[1] + (step**0.5 - 1) * np.sum(np.bincount(numbers[0]) == 1))

    def growth(before: Numbers, after: Numbers) -> float:
        # A factor that follows from the block costs nothing, however large that is.
        is_free = after[1] == before[1] and 2 * before[1] < len(before[0])
        return after[1] / before[1] if is_free or in_all(after) <= most else np.inf

    blocks: list[tuple[Numbers, list[int]]] = []
    for index in sorted(factors, key=lambda index: -len(factors[index].owner)):
        own = _within_portfolio(sample, index, factors[index])
        tried = [combined([numbers, own]) for numbers, _ in blocks]
        growths = [growth(before, more) for more, (before, _) in zip(tried, blocks, strict=True)]
        if np.isfinite(growths).any():
            best = int(np.argmin(growths))
            blocks[best] = tried[best], [*blocks[best][1], index]
        else:
            blocks.append((combined([_numbers(sample, index, factors[index])]), [index]))
    return sorted(sorted(members) for _, members in blocks)


def _numbers(batch: Batch, index: int, levels: Segments) -> Numbers:
    return batch.codes(level_column(index)), len(levels.owner)


def _within_portfolio(batch: Batch, index: int, levels: Segments) -> Numbers:
    return batch.codes(level_column(index)) - batch.spread(levels.starts), int(levels.sizes.max())
