"""The passes over the cells, as Polars gathers and group-bys.

Factors whose combinations are few form a block. One pass sums the cells by a block's
combinations, and its factors are then updated on that small table. The factors keep their order,
so the blocks change the cost of a sweep and not its result.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_cred.experience.numbering import combined
from polars_cred.models.tariffs.cells import Cells, Factor, Sums
from polars_cred.numerics.arrays import Array, Vector

# A block's table may have this share of the cells' rows, or any number up to _FEW.
_SHARE, _FEW = 1 / 16, 2_000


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
        self.blocks = [_block(cells, *each) for each in _grouped(cells)]
        self._portfolios = cells.portfolios
        codes = {str(i): block.combinations.codes for i, block in enumerate(self.blocks)}
        self._cells = pl.DataFrame(codes | {"portfolio": cells.portfolios.owner}).cast(pl.UInt32)
        self._cells = self._cells.with_columns(
            pl.col("portfolio").set_sorted(),
            weight=cells.weight,
            loss=cells.loss,
        )
        self._sorted: dict[int, pl.DataFrame] = {}

    def by_combination(self, block: int, *values: pl.Expr) -> Array:
        """Sums of expressions in `weight`, `loss` and `on_cells`."""
        key = str(block)
        if block not in self._sorted:
            # On a key that is sorted, and known to be, a group-by is five times as fast.
            needed = {name for value in values for name in value.meta.root_names()}
            self._sorted[block] = self._cells.select(sorted(needed | {key})).sort(key)
        return _sums(self._sorted[block].lazy(), key, values)

    def by_portfolio(self, sums: Sums, *values: pl.Expr, **shared: pl.Expr) -> Array:
        """The same for expressions in the columns of `sums`, and in the columns `shared`."""
        cells = self._cells.with_columns(**sums._asdict()).lazy()
        for name, column in shared.items():
            cells = cells.with_columns(column.alias(name))
        return _sums(cells, "portfolio" if self._portfolios.count > 1 else None, values)


def on_cells(block: int, values: Vector) -> pl.Expr:
    """A value for each of a block's combinations, as a column of the cells."""
    return pl.lit(pl.Series(values)).gather(pl.col(str(block)))


def _sums(cells: pl.LazyFrame, key: str | None, values: tuple[pl.Expr, ...]) -> Array:
    named = {f"sum_{index}": value for index, value in enumerate(values)}
    if key is None:
        sums = cells.select(**named).sum()
    else:
        sums = cells.select(key, **named).group_by(key, maintain_order=True).sum()
    found = sums.collect(engine="streaming")
    return np.array([found[name].to_numpy() for name in named])


def _grouped(cells: Cells) -> list[tuple[Factor, list[int]]]:
    most, blocks = max(_SHARE * len(cells.weight), _FEW), [(cells.factors[0], [0])]
    for index, factor in enumerate(cells.factors[1:], 1):
        last, members = blocks[-1]
        local = factor.codes - cells.portfolios.spread(factor.levels.starts)
        codes, size = combined([(last.codes, last.size), (local, int(factor.levels.sizes.max()))])
        if size <= max(most, last.size, factor.size):
            blocks[-1] = Factor.of((codes, size), cells.portfolios), [*members, index]
        else:
            blocks.append((factor, [index]))
    return blocks


def _block(cells: Cells, combinations: Factor, members: list[int]) -> Block:
    factors = {
        index: replace(cells.factors[index], codes=cells.factors[index].codes[combinations.example])
        for index in members
    }
    return Block(combinations, factors, *map(combinations.sum, (cells.weight, cells.loss)))
