"""Which levels are neighbours, as the precision S of a curve over them.

S is the graph's Laplacian, anchored so that it has an inverse. The portfolios are blocks of one
matrix, so one factorisation serves them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.numerics.segments import Segments

Solve = Callable[[Array], Array]


class Graph(ABC):
    nodes: Segments
    # For an order: each node's place, from −1/2 to 1/2. A map has none.
    trend: Vector | None = None

    @abstractmethod
    def factorised(self, diagonal: Vector) -> tuple[Solve, Vector]:
        """A solver for S plus this diagonal, and each portfolio's log determinant."""

    @abstractmethod
    def root(self) -> Any:
        """A sparse R with R'R = S."""


class Chain(Graph):
    """Each level and the next. The first is the anchor, which a free overall level undoes."""

    def __init__(self, nodes: Segments) -> None:
        self.nodes = nodes
        # One more node, apart from the others, since LAPACK's wrapper needs two.
        self._linked = np.append(nodes.owner[1:] == nodes.owner[:-1], False).astype(float)
        rank = np.arange(len(nodes.owner)) - nodes.spread(nodes.starts)
        self.trend = (rank + 0.5) / nodes.spread(nodes.sizes) - 0.5

    def factorised(self, diagonal: Vector) -> tuple[Solve, Vector]:
        from scipy.linalg.lapack import dpttrf, dpttrs

        pivots, factor, _ = dpttrf(np.append(diagonal + 1 + self._linked, 1), -self._linked)

        def solve(columns: Array) -> Array:
            padded = np.zeros((len(pivots), columns.shape[1]), order="F")
            padded[:-1] = columns
            return np.asarray(dpttrs(pivots, factor, padded, overwrite_b=True)[0][:-1])

        return solve, self.nodes.sum(np.log(pivots[:-1]))

    def root(self) -> Any:
        from scipy import sparse

        size = len(self._linked)
        return sparse.diags_array(
            [np.ones(size), -self._linked[:-1]], offsets=[0, -1], shape=(size, size)
        )


class Map(Graph):
    """The same places in each portfolio.

    The mean of each island varies as one place does about a neighbour. So a place without any
    neighbour is shrunk towards the overall level.
    """

    def __init__(self, pairs: Index, places: int, portfolios: int) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        self.nodes = Segments(np.repeat(np.arange(portfolios), places))
        entries = np.tile([1.0, -1.0], len(pairs)), pairs.ravel(), 2 * np.arange(len(pairs) + 1)
        steps = sparse.csr_array(entries, shape=(len(pairs), places))
        island = connected_components(steps.T @ steps, directed=False)[1]
        one = sparse.vstack([steps, sparse.diags_array(np.bincount(island)[island] ** -0.5)])
        self._root = sparse.kron(sparse.eye_array(portfolios), one, format="csr")
        matrix = (self._root.T @ self._root).tocsc()
        # An order that keeps the factors sparse is found once.
        self._place = _factors(matrix, "MMD_AT_PLUS_A").perm_c
        self._order = np.argsort(self._place)
        self._matrix = matrix[self._order][:, self._order].tocsc()

    def factorised(self, diagonal: Vector) -> tuple[Solve, Vector]:
        from scipy import sparse

        factors = _factors(self._matrix + sparse.diags_array(diagonal[self._order]), "NATURAL")
        pivots = factors.U.diagonal()[factors.perm_c][self._place]
        return (
            lambda columns: factors.solve(columns[self._order])[self._place],
            self.nodes.sum(np.log(pivots)),
        )

    def root(self) -> Any:
        return self._root


def _factors(matrix: Any, order: str) -> Any:
    from scipy.sparse import csc_matrix
    from scipy.sparse.linalg import splu

    matrix = csc_matrix(matrix, copy=True)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return splu(matrix, order, diag_pivot_thresh=0, options={"SymmetricMode": True})
