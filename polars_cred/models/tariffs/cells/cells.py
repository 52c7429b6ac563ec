"""The cells as the solver has them: it can ask for their sums, and never sees one of them.

A shard has these columns for each cell, and the fit's own cells have more (`coding.py`):

    portfolio, level_<i>   its portfolio, and its level of each factor
    n, w, x, squares       its observations: their number, weight and mean, and Σ w (X − x)²
    wx                     w times x
    design                 a column for each regressor, standardised
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_cred.models.tariffs.cells.blocks import Block, add_blocks, level_column
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio
from polars_cred.shards import batches
from polars_cred.shards.batches import Batch, Summands
from polars_cred.shards.lookups import Axis, CodeLookup, two_way_sums
from polars_cred.shards.store import Shard, Shards

# Before the names of the sums in which short observations count for less.
REWEIGHTED = "reweighted_"


@dataclass(frozen=True)
class Factor:
    """The levels of one portfolio follow those of the one before."""

    levels: Segments
    # Each level's place among all of the fit's, where these are only some of the cells.
    labels: Index
    # Whether the joint step updates it. Such a factor shares no block with one that is not.
    is_joint: bool

    @classmethod
    def of(cls, portfolio: Index, is_joint: bool) -> "Factor":
        """From the portfolio of each of the fit's levels."""
        return cls(Segments(portfolio), np.arange(len(portfolio)), is_joint)

    @property
    def size(self) -> int:
        return len(self.labels)


class ObservationSums(NamedTuple):
    n: Vector
    w: Vector
    x: Vector
    squares: Vector

    @classmethod
    def of(cls, batch: Batch, prefix: str = "") -> "ObservationSums":
        return cls(*(batch[prefix + name] for name in cls._fields))

    def squares_about(self, fitted: Vector) -> Vector:
        """Σ w (X − f)² over each cell's observations."""
        return self.squares + self.w * (self.x - fitted) ** 2


@dataclass(frozen=True)
class Effects:
    """Effects of some of the terms, which a pass adds up or multiplies on each cell."""

    join: np.ufunc
    # By a block's column: the value of each of its combinations.
    by_block: Mapping[str, Vector]
    # A row for each portfolio. Where effects multiply, the slopes are on the log scale.
    slopes: Array | None = None

    def __bool__(self) -> bool:
        return bool(self.by_block) or self.slopes is not None

    def on(self, batch: Batch) -> Vector:
        each = (values.take(batch.codes(column)) for column, values in self.by_block.items())
        result = next(each) if self.slopes is None else self._line(batch, self.slopes)
        for values in each:
            self.join(result, values, out=result)
        return result

    def _line(self, batch: Batch, slopes: Array) -> Vector:
        line: Vector = np.einsum("ij,ij->i", batch["design"], batch.spread(slopes))
        return np.exp(line) if self.join is np.multiply else line


class Totals(NamedTuple):
    """For each portfolio."""

    n: Vector
    w: Vector
    wx: Vector
    # How many cells have a negative `wx`.
    recoveries: Vector


@dataclass(frozen=True)
class Cells:
    shards: Shards
    # Each portfolio's place among all of the fit's.
    places: Index
    factors: list[Factor]
    blocks: list[Block]
    slopes: int
    is_reweighted: bool

    @classmethod
    def of(
        cls, shards: Shards, places: Index, factors: list[Factor], slopes: int, is_reweighted: bool
    ) -> "Cells":
        blocks = add_blocks(
            shards, [each.levels for each in factors], [each.is_joint for each in factors]
        )
        return cls(shards, places, factors, blocks, slopes, is_reweighted)

    @property
    def portfolios(self) -> int:
        return len(self.places)

    # Passes. Each gives a row for each summand.

    def by_portfolio(self, summands: Summands) -> Array:
        return batches.sums_by(self.shards, "portfolio", self.portfolios, summands)

    def most_by_portfolio(self, values: Summands) -> Array:
        return batches.maxima_by(self.shards, "portfolio", self.portfolios, values)

    def by_combination(self, block: Block, summands: Summands) -> Array:
        return batches.sums_by(self.shards, block.column, block.size, summands)

    def by_level(self, summands: Summands, factors: Sequence[int] | None = None) -> list[Array]:
        """For each of the factors at these places, or for all."""
        wanted = range(len(self.factors)) if factors is None else factors
        blocks = [block for block in self.blocks if any(index in block.levels for index in wanted)]
        found = self._on_levels(blocks, self._by_block(blocks, summands))
        return [found[index] for index in wanted]

    def by_pair(self, one: int, other: int, summands: Summands) -> tuple[Index, Index, Array]:
        """The pairs of two factors' levels that have cells, in order, and their sums."""
        down, across = (
            Axis((CodeLookup(level_column(index)),), np.append(factor.levels.starts, factor.size))
            for index, factor in ((one, self.factors[one]), (other, self.factors[other]))
        )
        return two_way_sums(self.shards, down, across, summands)

    def effects(
        self,
        join: np.ufunc,
        by_level: Mapping[int, Vector],
        by_portfolio: Vector | None = None,
        slopes: Array | None = None,
    ) -> Effects:
        """From values for the levels of some factors, by their place."""
        by_block = {}
        for block in self.blocks:
            values = [by_level[i][levels] for i, levels in block.levels.items() if i in by_level]
            if block is self.blocks[0] and by_portfolio is not None:
                values.append(by_portfolio[block.combinations.owner])
            if values:
                by_block[block.column] = join.reduce(values)
        return Effects(join, by_block, slopes if self.slopes else None)

    # Sums that no sweep changes

    @cached_property
    def count(self) -> int:
        return sum(self.shards.sizes())

    @cached_property
    def totals(self) -> Totals:
        return Totals(*self.by_portfolio(lambda b: [b["n"], b["w"], b["wx"], b["wx"] < 0]))

    @cached_property
    def average(self) -> Vector:
        return ratio(self.totals.wx, self.totals.w)

    @cached_property
    def block_totals(self) -> list[Array]:
        """For each block, its combinations' `w` and `wx`."""
        return self._by_block(self.blocks, lambda batch: [batch["w"], batch["wx"]])

    @cached_property
    def level_totals(self) -> list[Array]:
        """The same for each factor's levels."""
        found = self._on_levels(self.blocks, self.block_totals)
        return [found[index] for index in range(len(found))]

    @cached_property
    def reach(self) -> Array:
        """A row for each portfolio, with each regressor's largest distance from 0."""
        return self.most_by_portfolio(lambda batch: list(np.abs(batch["design"]).T)).T

    def _by_block(self, blocks: list[Block], summands: Summands) -> list[Array]:
        columns, sizes = [block.column for block in blocks], [block.size for block in blocks]

        def sums_of(batch: Batch) -> Array:
            values = summands(batch)
            each = zip(columns, sizes, strict=True)
            return np.hstack([batches.counted(batch[name], values, size) for name, size in each])

        return np.hsplit(batches.total(self.shards, sums_of, max(sizes)), np.cumsum(sizes[:-1]))

    def _on_levels(self, blocks: list[Block], by_block: Sequence[Array]) -> dict[int, Array]:
        return {
            index: batches.counted(levels, sums, self.factors[index].size)
            for block, sums in zip(blocks, by_block, strict=True)
            for index, levels in block.levels.items()
        }

    # Other cells from these

    def among(self, chosen: Callable[[Batch], Mask]) -> "Cells | None":
        """These cells alone, with their own portfolios and levels numbered anew. None for none."""
        taken, left = self.by_portfolio(lambda batch: [mask := chosen(batch), ~mask])
        if not (taken.any() and left.any()):
            return self if taken.any() else None
        occurs = {"portfolio": taken > 0} | {
            level_column(index): counts[0] > 0
            for index, counts in enumerate(self.by_level(lambda batch: [chosen(batch)]))
        }
        new = {
            name: batches.compact(each.cumsum() - 1, each.sum()) for name, each in occurs.items()
        }
        sums = [*ObservationSums._fields, "wx", *["design"] * bool(self.slopes)]
        sums += [REWEIGHTED + name for name in ObservationSums._fields if self.is_reweighted]

        def part(shard: Shard) -> Shard:
            cells = chosen(Batch.whole(shard))
            codes = {name: numbers[shard[name][cells]] for name, numbers in new.items()}
            return codes | {name: shard[name][cells] for name in sums}

        factors = []
        for index, factor in enumerate(self.factors):
            kept = occurs[level_column(index)]
            owner = new["portfolio"][factor.levels.owner[kept]].astype(np.intp)
            factors.append(Factor(Segments(owner), factor.labels[kept], factor.is_joint))
        shards, places = self.shards.map(part), self.places[occurs["portfolio"]]
        shards.drop_empty()
        return Cells.of(shards, places, factors, self.slopes, self.is_reweighted)

    def of_portfolios(self, chosen: Mask) -> "Cells | None":
        return self if chosen.all() else self.among(lambda batch: chosen[batch["portfolio"]])

    def centred(self) -> "Cells":
        """The cells less their `average`, which would cost a sum's effects their digits."""
        average, other = self.average, [REWEIGHTED + "x"] * self.is_reweighted
        (furthest,) = self.most_by_portfolio(lambda b: [np.abs(b["x"] - b.spread(average))])
        varies = furthest > 1e-14 * np.abs(average)

        def centred(shard: Shard) -> Shard:
            batch = Batch.whole(shard)
            x = (batch["x"] - batch.spread(average)) * batch.spread(varies)
            others = {name: batch[name] - batch.spread(average) for name in other}
            return {**shard, "x": x, "wx": batch["w"] * x, **others}

        return replace(self, shards=self.shards.map(centred))
