"""Bühlmann-Straub whose complement is a curve, after Whittaker (1923) and Besag, York and Mollié.

A level's effect is f = u + v. Its own departure v has the variance a. The curve u is a free level,
plus a walk of precision S/b, plus for an order a straight trend whose rise has the variance t.
The levels' means y have the precisions W. Maps are fitted this way. An order only needs it for the
errors of a fit that release 0.3.0 saved.
"""

from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Array, Mask, Vector
from polars_cred.numerics.graphs import Graph, Solve
from polars_cred.numerics.newton import minimise

_STARTS = np.array([(a, b) for a in (0.0, 2.0, 5.0) for b in (0.0, 2.0, 5.0, 8.0)])
_HIGHEST, _MOST_STEPS = 40.0, 50
# The variances are sought again only once the levels' means have moved by this many standard
# errors. So the last sweeps are cheap, and free of the search's rounding.
_MOVED = 1e-5
# On thin data the best variances can jump between two values, as the working weights move. After
# so many turns, each of this many degrees of freedom, the smoother of the two is kept.
_MOST_TURNS, _TURN = 8, 0.02


class CurveVariances(NamedTuple):
    """Each has an entry for each portfolio. NaN stands for one that is to be estimated."""

    own: Vector
    curve: Vector
    trend: Vector


class Smoothed(NamedTuple):
    # For each node.
    curve: Vector
    z: Vector
    # For each portfolio: the free level, and the criterion of REML, in its two parts.
    level: Vector
    determinant: Vector
    squares: Vector


def smoothed(
    graph: Graph, weight: Vector, y: Vector, variances: CurveVariances, solve: Solve | None = None
) -> Smoothed:
    """With V = W/(1 + a W), the curve solves (diag V + S/b) u = V y, and z = a V.

    With `solve` from an earlier call's matrix, the determinant is left out.
    """
    nodes, (a, b, t) = graph.nodes, variances
    spread, total = nodes.spread, nodes.sum
    odds = spread(a) * weight
    v = weight / (1 + odds)
    columns = np.array([np.ones_like(y), y, *([] if graph.trend is None else [graph.trend])])
    # Written in b V, it holds at b = 0 too.
    pull = spread(b) * v
    solve, determinant = graph.factorised(pull) if solve is None else (solve, np.zeros(nodes.count))
    walks = solve((pull * columns).T).T
    # What the walk leaves of each column, times the precision. Level and trend are fitted there.
    left = v * (columns - walks)
    one_one, one_y, y_y = total(left[0]), total(left[0] * y), total(left[1] * y)
    level, squares = one_y / one_one, y_y - one_y**2 / one_one
    determinant += total(np.log1p(odds)) + np.log(one_one)
    curve = walks[1]
    if graph.trend is not None:
        one_x, x_y, x_x = (total(each * graph.trend) for each in left)
        information, score = np.maximum(x_x - one_x**2 / one_one, 0), x_y - one_x * level
        rise = t * score / (1 + t * information)
        determinant += np.log1p(t * information)
        level, squares = level - rise * one_x / one_one, squares - rise * score
        curve = curve + spread(rise) * (graph.trend - walks[2])
    curve = curve + spread(level) * (1 - walks[0])
    return Smoothed(curve, spread(a) * v, level, determinant, squares)


def freedom(graph: Graph, weight: Vector, y: Vector, variances: CurveVariances) -> Vector:
    """The degrees of freedom beside the level's: how the determinant grows with the variances."""
    found = smoothed(graph, weight, y, variances)
    a, b, t = np.array(variances) * np.exp(step := 1e-4)
    higher = smoothed(graph, weight, y, CurveVariances(a, b, t))
    return np.maximum(higher.determinant - found.determinant, 0) / step


class CurveSearch:
    """For a and b by restricted maximum likelihood, each time from where it last ended."""

    def __init__(self, graph: Graph, given: CurveVariances) -> None:
        self._graph, self._given = graph, given
        self._free = np.isnan(np.column_stack(given[:2]))
        self._point: Array | None = None

    def best(self, weight: Vector, y: Vector, wanted: Mask) -> CurveVariances:
        """Good only for the `wanted` portfolios."""
        graph, given, nodes = self._graph, self._given, self._graph.nodes
        # Below these the variances hardly matter. Above them the search is on a log scale.
        units = 1 / np.column_stack([np.sqrt(nodes.sum(weight**2)), nodes.sum(weight)])

        def variances(point: Array) -> CurveVariances:
            a, b = np.where(self._free, units * np.expm1(point), np.column_stack(given[:2])).T
            return CurveVariances(a, b, given.trend)

        def cost(point: Array) -> Vector:
            found = smoothed(graph, weight, y, variances(point))
            return found.determinant + found.squares

        if not self._free.any():
            return given
        if self._point is None:
            starts = np.unique(_STARTS * self._free.any(axis=0), axis=0)[:, None] * self._free
            first = np.argmin([cost(start) for start in starts], axis=0)
            self._point = starts[first, np.arange(nodes.count)]
        moves = self._free & wanted[:, None]
        lower, upper = np.where(moves, 0, self._point), np.where(moves, _HIGHEST, self._point)
        # The next sweep takes the search further, so it need not be finished.
        self._point = minimise(cost, self._point, lower, upper, range(_MOST_STEPS), 1e-3, 1e-2)[0]
        return variances(self._point)


class VarianceState:
    """The variances and the degrees of freedom in use, and the sums that they were found from."""

    def __init__(self, graph: Graph, given: CurveVariances) -> None:
        self.graph, self.search = graph, CurveSearch(graph, given)
        self.variances, self.freedom = given, np.zeros(graph.nodes.count)
        self.sums, self.is_due = np.full((2, len(graph.nodes.owner)), np.inf), True
        self.rose, self.turns = np.zeros((2, graph.nodes.count), dtype=np.intp)

    def refresh(self, weight: Vector, y: Vector) -> None:
        nodes, sums = (
            self.graph.nodes,
            np.array([np.log(weight + (weight == 0)), y * np.sqrt(weight)]),
        )
        moved = ~(nodes.max(np.abs(sums - self.sums).max(axis=0)) < _MOVED)
        moved &= self.turns < _MOST_TURNS
        if moved.any():
            found = self.search.best(weight, y, moved)
            self.variances = CurveVariances(*np.where(moved, found, self.variances))
            used = freedom(self.graph, weight, y, self.variances)
            change = np.where(moved, used - self.freedom, 0)
            self.turns += self.rose * (change < -_TURN)
            self.rose = np.where(np.abs(change) > _TURN, change > 0, self.rose)
            self.freedom = np.where(moved, used, self.freedom)
            self.sums = np.where(nodes.spread(moved), sums, self.sums)
        self.is_due = False
