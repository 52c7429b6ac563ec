"""The joint step's two-way tables: sums of a weight by the nodes of two factors."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Cells
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics.arrays import Array, Mask, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.segments import ratio
from polars_cred.shards import batches
from polars_cred.shards.batches import Batch
from polars_cred.shards.lookups import CodeLookup

Pair = tuple[int, int]
# A plain factor takes part in the joint step if it has at most so many levels, and if its table
# with a curve or an interaction has a chi-square of this share of the weight.
_MOST_LEVELS, _LEAST_ASSOCIATION = 100, 0.05


def node_tables(
    cells: Cells,
    bases: Mapping[int, Basis],
    pairs: Sequence[Pair],
    weight_of: Callable[[Batch], Vector],
) -> dict[Pair, Array]:
    """One pass. Factors go by their place, and each pair gets a matrix for each portfolio."""
    if not pairs:
        return {}
    count, widths = cells.portfolios, {index: basis.width for index, basis in bases.items()}
    lookups = {i: CodeLookup(level_column(i), each.nodes, each.shares) for i, each in bases.items()}
    sizes = [count * widths[one] * widths[other] for one, other in pairs]

    def sums_of(batch: Batch) -> Array:
        weight, places = weight_of(batch), {i: each.on(batch) for i, each in lookups.items()}
        tables = {pair: np.zeros(size) for pair, size in zip(pairs, sizes, strict=True)}
        for one, own in places.items():
            for row in own:
                weighted = row.of(weight)
                rows = row.places + batch.spread(np.arange(count)) * widths[one]
                for other in (other for first, other in pairs if first == one):
                    table, start = tables[one, other], rows * widths[other]
                    for column in places[other]:
                        table += np.bincount(start + column.places, column.of(weighted), len(table))
        return np.concatenate([*tables.values()])

    sums = np.split(batches.total(cells.shards, sums_of, max(sizes)), np.cumsum(sizes[:-1]))
    return {
        (one, other): table.reshape(count, widths[one], widths[other])
        for (one, other), table in zip(pairs, sums, strict=True)
    }


def companions(cells: Cells, joint: Mapping[int, Basis], plain: Sequence[Term]) -> dict[int, Basis]:
    """The plain factors that go with a curve or an interaction, as an area goes with a density.

    Held still, they would bias its variances and slow the sweeps. Each has a node for each level,
    in the portfolios where it takes part.
    """
    small = {term.context.index: term.levels.sizes <= _MOST_LEVELS for term in plain}
    bases = {index: _by_level(cells, index, each) for index, each in small.items() if each.any()}
    pairs = [(one, other) for one in joint for other in bases]
    tables = node_tables(cells, {**joint, **bases}, pairs, lambda batch: batch["w"])
    total, found = cells.totals.w[:, None, None], {}
    for index, basis in bases.items():
        across, goes = basis.by_node(cells.level_totals[index][0]), np.zeros_like(small[index])
        for one, own in joint.items():
            expected = own.by_node(cells.level_totals[one][0])[:, :, None] * across[:, None] / total
            squares = ratio((tables[one, index] - expected) ** 2, expected * total)
            goes |= squares.sum(axis=(1, 2)) > _LEAST_ASSOCIATION
        if goes.any():
            found[index] = _by_level(cells, index, goes)
    return found


def _by_level(cells: Cells, index: int, portfolios: Mask) -> Basis:
    levels = cells.factors[index].levels
    chosen, place = portfolios[levels.owner], np.arange(len(levels.owner))
    nodes = (place - levels.spread(levels.starts)) * chosen
    return Basis(nodes[None], chosen[None].astype(float), levels.owner, levels.sizes * portfolios)
