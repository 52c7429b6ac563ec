"""Group the factors into blocks, so that a sweep needs few passes over the cells.

Factors whose combinations are few form a block. One pass sums the cells by a block's
combinations, and its factors are then updated on that small table. Factors that go together share
a block, and settle among themselves there. So the blocks change the way to the answer, and not the
answer.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from polars_cred.experience.numbering import Numbers, combined
from polars_cred.models.tariffs.cells import Cells, Factor
from polars_cred.numerics.arrays import Codes, Vector
from polars_cred.numerics.batches import compact
from polars_cred.numerics.segments import Segments

# A block's table may have this share of the cells' rows, or any number up to _FEW.
_SHARE, _FEW = 1 / 50, 2_000
# Blocks are planned on about so many cells.
_SAMPLE = 60_000


@dataclass(frozen=True)
class Block:
    # Each cell's combination, and each combination's portfolio.
    codes: Codes
    combinations: Segments
    # For the factors by their place: each combination's level.
    factors: Mapping[int, Factor]
    # The combinations' sums.
    weight: Vector
    loss: Vector

    @property
    def size(self) -> int:
        return len(self.weight)


def blocks_of(cells: Cells) -> list[Block]:
    return [_block(cells, members) for members in _grouped(cells)]


def by_block(
    blocks: list[Block],
    join: np.ufunc,
    by_level: Mapping[int, Vector],
    by_portfolio: Vector | None = None,
) -> dict[int, Vector]:
    """Some factors' values joined on each block that has any; the portfolios' on the first."""
    found = {}
    for place, block in enumerate(blocks):
        values = [by_level[i][factor.codes] for i, factor in block.factors.items() if i in by_level]
        if place == 0 and by_portfolio is not None:
            values.append(by_portfolio[block.combinations.owner])
        if values:
            found[place] = join.reduce(values)
    return found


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
    weight, loss = map(combinations.sum, (cells.weight, cells.loss))
    codes = compact(combinations.codes, combinations.size)
    return Block(codes, combinations.levels, factors, weight, loss)
