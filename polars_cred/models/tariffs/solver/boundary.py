"""Cells that the fixed factors' totals force to a rate of 0.

That can happen to a claim-free cell though each of its levels has claims. The effects then run off
to infinity, along a direction that changes no cell with a loss. A linear programme finds that
direction, and the sweeps run on the other cells.
"""

from dataclasses import dataclass

import numpy as np

from polars_cred.models.tariffs.cells.cells import Cells, Effects
from polars_cred.models.tariffs.solver.identification import FixedDesign
from polars_cred.models.tariffs.solver.solution import Solution
from polars_cred.numerics import design
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.shards.batches import Batch, filtered
from polars_cred.shards.store import Shard

# Forced cells end at e to the minus this, times a usual rate: as near 0 as a GLM takes them.
_DEPTH = 30
# Further than this in all, a product of effects would overflow.
_FURTHEST = 600
_NO_MOVE = 1e-7


@dataclass(frozen=True)
class Direction:
    """A change of the logarithms of the collective and of the fixed effects, and of the slopes."""

    collective: Vector
    effects: dict[int, Vector]
    slopes: Array

    @classmethod
    def of(cls, matrix: FixedDesign, columns: Vector) -> "Direction":
        """From a value for each column of the matrix."""
        *parts, slopes = np.split(columns, np.cumsum(list(map(len, matrix.owners.values()))))
        effects = dict(zip(matrix.owners, parts, strict=True))
        collective = effects.pop(-1, np.zeros(matrix.portfolios))
        return cls(collective, effects, slopes.reshape(matrix.portfolios, matrix.slopes))

    def moves(self, cells: Cells) -> Effects:
        return cells.effects(np.add, self.effects, self.collective, self.slopes)

    def follow(self, solution: Solution, cells: Cells, *, collective_is_given: bool) -> None:
        """Take the solution of the other cells far enough that the forced ones are nearly 0."""
        collective, moves = self.collective.copy(), {}
        for index, move in self.effects.items():
            levels = cells.factors[index].levels
            # Most of the weight keeps its usual effects.
            middle = _weighted_medians(move, cells.level_totals[index][0], levels.owner)
            moves[index], collective = move - levels.spread(middle), collective + middle
        reach = np.abs(collective) + sum(
            cells.factors[index].levels.max(np.abs(move)) for index, move in moves.items()
        )
        if cells.slopes:
            reach += np.sum(np.abs(self.slopes) * cells.reach, axis=1)
        depth = np.minimum(_DEPTH, _FURTHEST / np.maximum(reach, 1))

        solution.slopes += depth[:, None] * self.slopes
        if collective_is_given:
            first = min(moves)
            moves[first] = moves[first] + cells.factors[first].levels.spread(collective)
        else:
            solution.collective *= np.exp(depth * collective)
        for index, move in moves.items():
            solution.terms[index].effect *= np.exp(cells.factors[index].levels.spread(depth) * move)


def to_boundary(cells: Cells, fixed: list[int], suspects: Mask) -> Direction:
    """Along it, each forced cell falls by 1 or more, and no other cell moves.

    `suspects` are the portfolios whose cells with losses leave some effect open.
    """
    matrix = FixedDesign.on(cells, fixed)
    normal = matrix.equations(cells, with_losses=True)
    largest, others = next(iter(matrix.owners.values())), matrix.other_owners
    # For each suspect: its columns of the matrix, and the ways to change them that move no loss.
    ways = {}
    for portfolio in np.flatnonzero(suspects).tolist():
        first, rest = np.flatnonzero(largest == portfolio), np.flatnonzero(others == portfolio)
        own = design.NormalEquations(
            normal.diagonal[first], normal.cross[first][:, rest], normal.rest[rest][:, rest]
        )
        ways[portfolio] = np.append(first, len(largest) + rest), design.null_space(own)

    # One mix of those ways shows which cells any of them can move. Few can, and only they travel.
    mix, direction = np.zeros((2, len(largest) + len(others)))
    for columns, free in ways.values():
        mix[columns] = free @ np.random.default_rng(0).uniform(1, 2, free.shape[1])
    rows, owner = _moved(cells, matrix, Direction.of(matrix, mix).moves(cells))
    for portfolio in np.unique(owner).tolist():
        columns, free = ways[portfolio]
        moves = rows[np.flatnonzero(owner == portfolio)][:, columns] @ free
        direction[columns] = free @ _steepest(moves.tocsr())
    return Direction.of(matrix, direction)


def _moved(cells: Cells, matrix: FixedDesign, moves: Effects) -> tuple[design.Columns, Index]:
    """The rows of the matrix for the claim-free cells that move, and their portfolios."""
    from scipy import sparse

    def of_shard(shard: Shard) -> list[tuple[design.Columns, Index]]:
        chosen = (np.abs(moves.on(Batch.whole(shard))) > _NO_MOVE) & (shard["wx"] == 0)
        batch = Batch.whole(filtered(shard, chosen))
        return [(sparse.hstack(matrix.columns(batch), format="csr"), np.array(batch["portfolio"]))]

    rows, owners = zip(*cells.shards.total(of_shard), strict=True)
    return sparse.vstack(rows, format="csr"), np.concatenate(owners)


def _steepest(moves: design.Columns) -> Vector:
    """The least mix of the columns that lowers as many rows as possible by 1, and raises none."""
    from scipy import sparse
    from scipy.optimize import linprog

    moves.data[np.abs(moves.data) < _NO_MOVE] = 0
    moves.eliminate_zeros()
    count, ways = moves.shape
    best = linprog(
        np.concatenate([np.full(2 * ways, 1e-6), np.full(count, -1.0)]),
        A_ub=sparse.hstack([moves, -moves, sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(0, None)] * (2 * ways) + [(0, 1)] * count,
    ).x
    return np.asarray((best[:ways] - best[ways : 2 * ways]) * (best[2 * ways :] > 0.5).any())


def _weighted_medians(values: Vector, weights: Vector, owner: Index) -> Vector:
    order, totals = np.lexsort((values, owner)), np.bincount(owner, weights)
    middle = np.searchsorted(weights[order].cumsum(), totals.cumsum() - totals / 2)
    return np.asarray(np.take(values[order], middle, mode="clip"))
