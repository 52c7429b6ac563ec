"""The passes over the cells, as Polars gathers and sums.

Factors whose combinations are few form a block. One pass sums the cells by a block's
combinations, and its factors are then updated on that small table. Factors that go together share
a block, and settle among themselves there. So the blocks change the way to the answer, and not the
answer.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.common.frames import in_memory
from polars_cred.experience.numbering import Numbers, combined
from polars_cred.models.tariffs.cells import Cells, Factor, Sums
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.numerics.segments import Segments

# A block's table may have this share of the cells' rows, or any number up to _FEW.
_SHARE, _FEW = 1 / 50, 2_000
# Blocks are planned on about so many cells.
_SAMPLE = 60_000


@dataclass(frozen=True)
class Block:
    # Each cell's combination; and each combination's level, for the factors by their place.
    combinations: Factor
    factors: Mapping[int, Factor]
    # The combinations' sums.
    weight: Vector
    loss: Vector


class Passes:
    def __init__(self, cells: Cells) -> None:
        self.cells, self._sorted = cells, dict[int, tuple[pl.LazyFrame, Segments]]()

    @cached_property
    def blocks(self) -> list[Block]:
        return [_block(self.cells, members) for members in _grouped(self.cells)]

    @cached_property
    def _frame(self) -> pl.DataFrame:
        codes = {str(i): block.combinations.codes for i, block in enumerate(self.blocks)}
        frame = pl.DataFrame(codes | {"portfolio": self.cells.portfolios.owner}).cast(pl.UInt32)
        return frame.with_columns(
            pl.col("portfolio").set_sorted(), weight=self.cells.weight, loss=self.cells.loss
        )

    def by_level(self, values: Vector) -> list[Vector]:
        """The sums for each factor's levels."""
        found: dict[int, Vector] = {}
        for block in self.blocks:
            sums = block.combinations.sum(values)
            found |= {index: factor.sum(sums) for index, factor in block.factors.items()}
        return [found[index] for index in range(len(found))]

    def by_combination(self, block: int, *values: pl.Expr) -> Array:
        """Sums of expressions in `weight`, `loss` and `on_cells`."""
        key = str(block)
        if block not in self._sorted:
            # In the key's order each sum is that of a run, which is far faster than a group-by.
            needed = {name for value in values for name in value.meta.root_names()}
            cells = self._frame.select(sorted(needed | {key})).sort(key)
            self._sorted[block] = cells.lazy(), Segments(cells[key].to_numpy())
        rows, runs = self._sorted[block]
        found = rows.select(each.alias(str(i)) for i, each in enumerate(values))
        return np.array([runs.sum(each.to_numpy()) for each in in_memory(found)])

    def by_portfolio(self, sums: Sums, *values: pl.Expr, **shared: pl.Expr) -> Array:
        """The same for expressions in the columns of `sums`, and in the columns `shared`."""
        cells = self._frame.with_columns(**sums._asdict()).lazy()
        for name, column in shared.items():
            cells = cells.with_columns(column.alias(name))
        named = {f"sum_{index}": value for index, value in enumerate(values)}
        if self.cells.portfolios.count == 1:
            cells = cells.select(**named).sum()
        else:
            cells = cells.select("portfolio", **named)
            cells = cells.group_by("portfolio", maintain_order=True).sum()
        found = cells.collect(engine="streaming")
        return np.array([found[name].to_numpy() for name in named])


def on_cells(block: int, values: Vector) -> pl.Expr:
    """A value for each of a block's combinations, as a column of the cells."""
    return pl.lit(pl.Series(values)).gather(pl.col(str(block)))


def _grouped(cells: Cells) -> list[list[int]]:
    """Each factor joins the block whose combinations it multiplies least, if they stay few."""
    most, every = max(_SHARE * len(cells.weight), _FEW), list(range(len(cells.factors)))
    sizes = [factor.levels.sizes.astype(float) for factor in cells.factors]
    if np.minimum(np.prod(sizes, axis=0), cells.portfolios.sizes).sum() <= most:
        return [every]
    step = max(len(cells.weight) // _SAMPLE, 1)
    sample = slice(None, None, step)

    def in_all(numbers: Numbers) -> float:
        # Combinations that the sample has once stand for others that it has missed.
        return float(numbers[1] + (step**0.5 - 1) * np.sum(np.bincount(numbers[0]) == 1))

    blocks: list[tuple[Numbers, list[int]]] = []
    for index in sorted(every, key=lambda index: -cells.factors[index].size):
        factor, own = cells.factors[index], _within_portfolio(cells, index, sample)
        tried = [combined([numbers, own]) for numbers, _ in blocks]
        growth = [
            more[1] / before[1] if more[1] == before[1] or in_all(more) <= most else np.inf
            for more, (before, _) in zip(tried, blocks, strict=True)
        ]
        if np.isfinite(growth).any():
            best = int(np.argmin(growth))
            blocks[best] = tried[best], [*blocks[best][1], index]
        else:
            blocks.append((combined([(factor.codes[sample], factor.size)]), [index]))
    return sorted(sorted(members) for _, members in blocks)


def _within_portfolio(cells: Cells, index: int, rows: slice = slice(None)) -> Numbers:
    factor = cells.factors[index]
    if cells.portfolios.count == 1:
        return factor.codes[rows], factor.size
    starts = factor.levels.starts[cells.portfolios.owner[rows]]
    return factor.codes[rows] - starts, int(factor.levels.sizes.max())


def _block(cells: Cells, members: list[int]) -> Block:
    first, *others = members
    combinations = cells.factors[first]
    if others:
        parts = (_within_portfolio(cells, index) for index in others)
        numbers = combined([(combinations.codes, combinations.size), *parts])
        combinations = Factor.of(numbers, cells.portfolios)
    factors = {
        index: replace(cells.factors[index], codes=cells.factors[index].codes[combinations.example])
        for index in members
    }
    return Block(combinations, factors, *map(combinations.sum, (cells.weight, cells.loss)))
