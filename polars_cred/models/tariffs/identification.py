"""What the data can say of the fixed factors and slopes: aliased effects, and cells forced to 0.

The totals can force a claim-free cell to a rate of 0 though each of its levels has claims. The
effects then run off to infinity, along a direction that changes no cell with a loss. A linear
programme finds that direction, and the sweeps run on the other cells.
"""

from dataclasses import dataclass

import numpy as np

from polars_cred.models.tariffs.cells import Cells
from polars_cred.models.tariffs.solution import Solution
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics import design
from polars_cred.numerics.arrays import Array, Index, Mask, Vector

# Forced cells end at e to the minus this, times a usual rate: as near 0 as a GLM takes them.
_DEPTH = 30
# Further than this in all, a product of effects would overflow.
_FURTHEST = 600


@dataclass(frozen=True)
class Boundary:
    forced: Mask
    # The logarithms of what takes the forced cells to 0: on the collective, levels and slopes.
    collective: Vector
    effects: dict[int, Vector]
    slopes: Array

    def apply(self, solution: Solution, cells: Cells, *, collective_is_given: bool) -> None:
        """To the solution of the other cells."""
        for estimate in solution.terms:
            if "slopes" in estimate.values:
                estimate.values["slopes"] += self.slopes
        for index, move in self.effects.items():
            solution.terms[index].effect *= np.exp(move)
        if collective_is_given:
            first = next(iter(self.effects))
            solution.terms[first].effect *= np.exp(
                cells.factors[first].levels.spread(self.collective)
            )
        else:
            solution.collective *= np.exp(self.collective)


def fixed_among(terms: list[Term]) -> list[int]:
    """The places of the terms with a free effect for each level."""
    return [index for index, term in enumerate(terms) if term.sets_level and not term.shrinks]


def largest_first(cells: Cells, factors: list[int]) -> list[int]:
    return sorted(factors, key=lambda index: -cells.factors[index].size)


def dense_levels(cells: Cells, factors: list[int]) -> Index:
    """For each portfolio, how many effects and slopes are not in the largest factor."""
    others = largest_first(cells, factors)[1:]
    slopes = np.full_like(cells.places, cells.slopes)
    return sum((cells.factors[i].levels.sizes for i in others), slopes)


def equations(cells: Cells, fixed: list[int], counts: Mask | None = None) -> design.DesignEquations:
    factors = (cells.factors[index] for index in largest_first(cells, fixed))
    columns = [design.indicators(factor.codes, factor.size) for factor in factors]
    largest, *others = columns or [design.indicators(cells.portfolios.owner, len(cells.places))]
    if cells.slopes:
        others.append(design.side_by_side(cells.design, cells.portfolios.owner))
    # Rank does not depend on the weights, and counts are better conditioned.
    weight = np.ones_like(cells.weight) if counts is None else counts.astype(float)
    return design.DesignEquations(largest, others, weight)


def aliased(cells: Cells, fixed: list[int]) -> Index:
    """How many effects each portfolio cannot tell apart, beyond each factor's overall level.

    Past MOST_DENSE_LEVELS this is not worked out, and taken as 0.
    """
    found, sizes = np.zeros_like(cells.places), dense_levels(cells, fixed)
    checked = (sizes > 0) & (sizes <= design.MOST_DENSE_LEVELS)
    if not checked.any():
        return found
    slopes = np.repeat(np.arange(len(found)), cells.slopes)
    owner = np.concatenate(
        [*(cells.factors[i].levels.owner for i in largest_first(cells, fixed)[1:]), slopes]
    )
    order = np.argsort(owner, kind="stable")
    remainder = equations(cells, fixed).remainder()[0][order][:, order].tocoo()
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


def boundary(cells: Cells, fixed: list[int], suspects: Mask) -> Boundary:
    """`suspects` are the portfolios whose cells with losses leave some effect open."""
    effects = {index: np.zeros(cells.factors[index].size) for index in fixed}
    found = Boundary(
        np.zeros(len(cells.weight), bool),
        np.zeros(len(suspects)),
        effects,
        np.zeros((len(suspects), cells.slopes)),
    )
    for portfolio, rows, own in cells.each(suspects & cells.portfolios.any(cells.loss == 0)):
        found.forced[rows], direction = _direction(own, fixed)
        order = largest_first(own, fixed)
        *parts, slopes = np.split(direction, np.cumsum([own.factors[i].size for i in order] or [1]))
        moves = {}
        found.collective[portfolio] = 0 if fixed else parts[0][0]
        for index, part in zip(order, parts, strict=False):
            # Most of the weight keeps its usual effects.
            middle = _weighted_median(part, own.factors[index].sum(own.weight))
            moves[index] = part - middle
            found.collective[portfolio] += middle
        reach = abs(found.collective[portfolio]) + sum(np.abs(m).max() for m in moves.values())
        depth = min(_DEPTH, _FURTHEST / max(reach + np.abs(own.design @ slopes).max(), 1))
        found.slopes[portfolio] = depth * slopes
        found.collective[portfolio] *= depth
        for index, move in moves.items():
            effects[index][cells.factors[index].levels.owner == portfolio] = depth * move
    return found


def _direction(cells: Cells, fixed: list[int]) -> tuple[Mask, Vector]:
    """The cells that can fall while no cell rises and none with a loss moves; and the way."""
    from scipy import sparse
    from scipy.optimize import linprog

    normal = equations(cells, fixed, counts=cells.loss != 0)
    free = design.null_space(normal)
    moves = (sparse.hstack([normal.largest, normal.others], format="csr") @ free).tocsr()
    moves.data[np.abs(moves.data) < 1e-7] = 0
    moves.eliminate_zeros()
    movable = np.flatnonzero(np.diff(moves.indptr))
    forced, ways = np.zeros(len(cells.weight), dtype=bool), free.shape[1]
    if not len(movable):
        return forced, np.zeros(free.shape[0])
    # Let as many cells as possible fall by 1 or more, with the least change of effects.
    best = linprog(
        np.concatenate([np.full(2 * ways, 1e-6), np.full(len(movable), -1.0)]),
        A_ub=sparse.hstack([moves[movable], -moves[movable], sparse.eye_array(len(movable))]),
        b_ub=np.zeros(len(movable)),
        bounds=[(0, None)] * (2 * ways) + [(0, 1)] * len(movable),
    ).x
    forced[movable] = best[2 * ways :] > 0.5
    return forced, np.asarray(free @ (best[:ways] - best[ways : 2 * ways]) * forced.any())


def _weighted_median(values: Vector, weights: Vector) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)])
