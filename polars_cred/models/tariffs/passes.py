"""The solver's passes over the cells. A pass turns each batch into small sums, and adds them up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_cred.models.tariffs.blocks import Block, blocks_of
from polars_cred.models.tariffs.cells import Cells, Sums
from polars_cred.numerics.arrays import Array, Codes, Vector
from polars_cred.numerics.batches import slices, total

# A value for each combination, for blocks by their place.
ByBlock = Mapping[int, Vector]


@dataclass(frozen=True)
class Batch:
    """Some of the cells."""

    # For each block, each cell's combination.
    codes: list[Codes]
    weight: Vector
    loss: Vector
    sums: Sums
    # As `Cells` has them, or else the plain sums.
    reweighted: Sums

    def joined(self, join: np.ufunc, values: ByBlock) -> Vector:
        """The blocks' values on each cell, added up or multiplied."""
        (place, first), *others = values.items()
        result = first.take(self.codes[place])
        for place, each in others:
            join(result, each.take(self.codes[place]), out=result)
        return result


# One or more values for each cell of a batch.
Summands = Callable[[Batch], Sequence[Vector]]


class Passes:
    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    @cached_property
    def blocks(self) -> list[Block]:
        return blocks_of(self.cells)

    @cached_property
    def _batches(self) -> list[Batch]:
        cells, most = self.cells, max(block.size for block in self.blocks)
        plain = Sums(cells.n, cells.weight, cells.mean, cells.squares)
        return [
            Batch(
                [block.codes[rows] for block in self.blocks],
                cells.weight[rows],
                cells.loss[rows],
                plain.part(rows),
                (cells.reweighted or plain).part(rows),
            )
            for rows in slices(len(cells.weight), most)
        ]

    def by_combination(self, place: int, summands: Summands) -> Array:
        """A row for each summand, with its sum for each combination of the block at this place."""
        size = self.blocks[place].size

        def sums_of(batch: Batch) -> Array:
            return np.array([np.bincount(batch.codes[place], x, size) for x in summands(batch)])

        return total(sums_of, self._batches)

    def by_portfolio(self, summands: Summands) -> Array:
        if self.cells.portfolios.count == 1:
            return total(lambda b: np.array([[x.sum()] for x in summands(b)]), self._batches)
        return self.blocks[0].combinations.sum(self.by_combination(0, summands), axis=1)

    def by_level(self, values: Vector) -> list[Vector]:
        """From a value for each cell, the sums for each factor's levels."""
        found: dict[int, Vector] = {}
        for block in self.blocks:
            sums = np.bincount(block.codes, values, block.size).astype(float, copy=False)
            found |= {index: factor.sum(sums) for index, factor in block.factors.items()}
        return [found[index] for index in range(len(found))]
