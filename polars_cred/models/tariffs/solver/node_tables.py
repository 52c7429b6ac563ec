"""The joint step's two-way tables: sums of a weight by the nodes of two factors."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Cells
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics.arrays import Array, Mask, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.segments import ratio
from polars_cred.shards import batches
from polars_cred.shards.batches import Batch
from polars_cred.shards.lookups import CodeLookup, Place

Pair = tuple[int, int]
# A plain factor takes part in the joint step if it has at most so many levels, and if its table
# with a curve or an interaction has a chi-square of this share of the weight.
_MOST_LEVELS, _LEAST_ASSOCIATION = 100, 0.05
# A table of one factor's levels by another's nodes may have this many entries.
_MOST_BY_LEVEL = 300_000


def node_tables(
    cells: Cells,
    bases: Mapping[int, Basis],
    pairs: Sequence[Pair],
    weight_of: Callable[[Batch], Vector],
) -> dict[Pair, Array]:
    """One pass. Factors go by their place, and each pair gets a matrix for each portfolio."""
    if not pairs:
        return {}
    count, most = cells.portfolios, min(cells.count, _MOST_BY_LEVEL)
    plans = [
        min(_TablePlan.of(bases, *pair, most), _TablePlan.of(bases, *pair[::-1], most))
        for pair in pairs
    ]
    lookups = {i: CodeLookup(level_column(i), each.nodes, each.shares) for i, each in bases.items()}
    to_nodes = {plan.down: bases[plan.down].sharing() for plan in plans if plan.by_level}
    widths = {index: basis.width for index, basis in bases.items()}

    def rows_of(plan: _TablePlan, batch: Batch) -> list[Place]:
        if plan.by_level:
            return [Place(batch.codes(level_column(plan.down)), None)]
        start = batch.spread(np.arange(count)) * widths[plan.down]
        return [Place(start + row.places, row.shares) for row in lookups[plan.down].on(batch)]

    def sums_of(batch: Batch) -> Array:
        weight, tables = weight_of(batch), {}
        for across in {plan.across for plan in plans}:
            columns = [(each.places, each.of(weight)) for each in lookups[across].on(batch)]
            for plan in (plan for plan in plans if plan.across == across):
                table = np.zeros(plan.size)
                for row in rows_of(plan, batch):
                    start = row.places * widths[across]
                    for places, weighted in columns:
                        table += np.bincount(start + places, row.of(weighted), plan.size)
                matrix = table.reshape(-1, widths[across])
                tables[plan] = to_nodes[plan.down] @ matrix if plan.by_level else matrix
        return np.concatenate([tables[plan].ravel() for plan in plans])

    sums = batches.total(cells.shards, sums_of, max(plan.size for plan in plans))
    ends = np.cumsum([count * widths[one] * widths[other] for one, other in pairs])
    found = {}
    for pair, plan, each in zip(pairs, plans, np.split(sums, ends[:-1]), strict=True):
        table = each.reshape(count, widths[plan.down], widths[plan.across])
        found[pair] = table if plan.down == pair[0] else table.swapaxes(1, 2)
    return found


class _TablePlan(NamedTuple):
    """How a pair's table is summed. The least plan is the quickest."""

    # How often each cell is counted.
    counts: int
    size: int
    down: int
    across: int
    # Whether its rows are first the levels, in each of which a cell counts only once.
    by_level: bool

    @classmethod
    def of(cls, bases: Mapping[int, Basis], down: int, across: int, most: int) -> "_TablePlan":
        rows, columns = bases[down], bases[across]
        if len(rows.nodes) > 1 and (size := len(rows.owner) * columns.width) <= most:
            return cls(len(columns.nodes), size, down, across, by_level=True)
        size = len(rows.sizes) * rows.width * columns.width
        return cls(len(rows.nodes) * len(columns.nodes), size, down, across, by_level=False)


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
