"""What the data can say of the fixed factors and the slopes: which of their effects are aliased."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Cells
from polars_cred.models.tariffs.terms.term import Shrinkage, Term
from polars_cred.numerics import design
from polars_cred.numerics.arrays import Index
from polars_cred.shards.batches import Batch, filtered
from polars_cred.shards.store import Shard


def fixed_among(terms: Sequence[Term]) -> list[int]:
    """The places of the terms with a free effect for each level."""
    return [index for index, term in enumerate(terms) if term.shrinkage is Shrinkage.NONE]


@dataclass(frozen=True)
class FixedDesign:
    """The design matrix of some factors and of the slopes.

    The largest factor comes first. Without any factor, the portfolios stand in for it.
    """

    # By the factor's place, or −1 for the portfolios: the portfolio of each of its levels.
    owners: dict[int, Index]
    portfolios: int
    slopes: int

    @classmethod
    def of(cls, owners: dict[int, Index], portfolios: int, slopes: int) -> "FixedDesign":
        largest_first = dict(sorted(owners.items(), key=lambda each: -len(each[1])))
        return cls(largest_first or {-1: np.arange(portfolios)}, portfolios, slopes)

    @classmethod
    def on(cls, cells: Cells, factors: Sequence[int]) -> "FixedDesign":
        owners = {index: cells.factors[index].levels.owner for index in factors}
        return cls.of(owners, cells.portfolios, cells.slopes)

    @property
    def other_owners(self) -> Index:
        """The portfolio of each column that is not the largest factor's."""
        slopes = np.repeat(np.arange(self.portfolios), self.slopes)
        return np.concatenate([*list(self.owners.values())[1:], slopes])

    @property
    def dense_levels(self) -> Index:
        """How many of those columns each portfolio has."""
        return np.bincount(self.other_owners, minlength=self.portfolios)

    def columns(self, batch: Batch) -> list[design.Columns]:
        """For each factor, and then for the slopes."""
        columns = [
            design.indicators(batch[level_column(i) if i >= 0 else "portfolio"], len(owner))
            for i, owner in self.owners.items()
        ]
        if self.slopes:
            portfolio = batch.codes("portfolio")
            columns.append(design.side_by_side(batch["design"], portfolio, self.portfolios))
        return columns

    def equations(self, cells: Cells, *, with_losses: bool) -> design.NormalEquations:
        """Of all the cells, or of those with losses. Each counts as 1, for the same rank."""

        def of_shard(shard: Shard) -> design.NormalEquations:
            batch = Batch.whole(filtered(shard, shard["wx"] != 0) if with_losses else shard)
            largest, *others = self.columns(batch)
            own = design.DesignEquations(largest, others, np.ones(largest.shape[0]))
            return design.NormalEquations(own.diagonal, own.cross, own.rest)

        return cells.shards.total(of_shard)


def aliased(cells: Cells, fixed: list[int], *, with_losses: bool = False) -> Index:
    """How many effects each portfolio cannot tell apart, beyond each factor's overall level.

    Past MOST_DENSE_LEVELS this is not worked out, and taken as 0.
    """
    matrix = FixedDesign.on(cells, fixed)
    found, sizes = np.zeros_like(cells.places), matrix.dense_levels
    checked = (sizes > 0) & (sizes <= design.MOST_DENSE_LEVELS)
    if not checked.any():
        return found
    order = np.argsort(matrix.other_owners, kind="stable")
    remainder = matrix.equations(cells, with_losses=with_losses).remainder()[0]
    remainder = remainder[order][:, order].tocoo()
    # The matrix has a block for each portfolio, and LAPACK takes one at a time.
    starts = sizes.cumsum() - sizes
    edges = np.searchsorted(remainder.row, np.append(starts, len(order)))
    for index in np.flatnonzero(checked):
        own, block = slice(*edges[index : index + 2]), np.zeros((sizes[index], sizes[index]))
        block[remainder.row[own] - starts[index], remainder.col[own] - starts[index]] = (
            remainder.data[own]
        )
        found[index] = sizes[index] - design.pivoted(block)[2] - max(len(fixed) - 1, 0)
    return found
