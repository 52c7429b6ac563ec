"""Factors as a design matrix, for what sweeps cannot give: ranks, determinants and errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.blas import matmul
from polars_cred.numerics.segments import ratio

# A SciPy sparse array with a row for each cell.
Columns = Any

# The largest factor is eliminated. The other levels form a dense matrix, whose memory grows with
# their square and whose time with their cube.
MOST_DENSE_LEVELS = 5_000
_NEGLIGIBLE = 1e-9
_ROWS_AT_ONCE = 2_000
# From this share of entries that are not 0, dense products are faster than sparse ones.
_MOSTLY_FULL = 0.2


def indicators(codes: Index, size: int) -> Columns:
    """A column for each level."""
    from scipy import sparse

    entries = np.ones(len(codes)), codes.astype(np.intp), np.arange(len(codes) + 1)
    return sparse.csr_array(entries, shape=(len(codes), size))


def side_by_side(values: Array, portfolio: Index, portfolios: int) -> Columns:
    """These columns once for each portfolio, on its own rows."""
    from scipy import sparse

    rows, width = values.shape
    places = (portfolio[:, None] * width + np.arange(width)).ravel()
    entries = values.ravel().copy(), places, np.arange(rows + 1) * width
    return sparse.csr_array(entries, shape=(rows, portfolios * width))


@dataclass
class NormalEquations:
    """Z'WZ, split into the largest factor's diagonal, its cross-products, and the rest."""

    diagonal: Vector
    cross: Columns
    rest: Columns

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        """The equations of both sets of cells."""
        return NormalEquations(
            self.diagonal + other.diagonal, self.cross + other.cross, self.rest + other.rest
        )

    def penalise(self, largest: Vector, others: Sequence[Array]) -> None:
        """Add the priors' precisions. Those of the others are blocks, or their diagonals."""
        from scipy import sparse

        blocks = [sparse.diags_array(each) if each.ndim == 1 else each for each in others]
        self.diagonal = self.diagonal + largest
        self.rest = self.rest + sparse.csr_array(sparse.block_diag(blocks))

    def through(self, middle: Vector) -> Columns:
        """cross' · diag(middle) · cross."""
        from scipy import sparse

        if self.cross.nnz > _MOSTLY_FULL * np.prod(self.cross.shape):
            cross = self.cross.toarray()
            return sparse.csr_array(cross.T @ (cross * middle[:, None]))
        return self.cross.T @ self.cross.multiply(middle[:, None])

    def remainder(self) -> tuple[Columns, Vector]:
        """The Schur complement of the largest factor, and the lengths that scale its columns.

        The columns are scaled so that the diagonal was 1 before the largest factor was eliminated.
        """
        from scipy import sparse

        length = np.sqrt(self.rest.diagonal())
        length[length == 0] = 1
        scale = sparse.diags_array(1 / length)
        return (scale @ (self.rest - self.through(ratio(1, self.diagonal))) @ scale).tocsr(), length


class DesignEquations(NormalEquations):
    """The equations of a design matrix with a row for each cell, which they keep."""

    def __init__(self, largest: Columns, others: Sequence[Columns], weight: Vector) -> None:
        from scipy import sparse

        self.largest, self.others = largest, sparse.hstack(others or [largest[:, :0]], format="csr")
        weighted = sparse.diags_array(weight) @ self.others
        super().__init__(
            largest.T @ weight, (largest.T @ weighted).tocsr(), (self.others.T @ weighted).tocsr()
        )


def pivoted(matrix: Array) -> tuple[Array, Index, int]:
    """Cholesky's factor of a singular matrix of shares, the order of its columns, and its rank."""
    from scipy.linalg.lapack import dpstrf

    if not matrix.size or matrix.diagonal().max() <= _NEGLIGIBLE:
        return matrix, np.arange(len(matrix)), 0
    root, pivots, rank, _ = dpstrf(matrix, tol=_NEGLIGIBLE)
    return root, pivots - 1, int(rank)


def inverse_where_known(information: Array) -> Array:
    """A generalised inverse, which leaves out the directions that the data say nothing of."""
    from scipy.linalg.lapack import dsyevd

    if not information.size:
        return information
    length = np.sqrt(np.maximum(information.diagonal(), 0))
    scale = np.outer(*[ratio(1, length)] * 2)
    values, directions, _ = dsyevd(information * scale)
    return matmul(directions / np.where(values > 1e-11, values, np.inf), directions.T) * scale


def variances_of(rows: Columns, covariance: Array) -> Vector:
    """Of each row's weighted sum of effects with this covariance."""
    parts = (rows[i : i + _ROWS_AT_ONCE] for i in range(0, rows.shape[0], _ROWS_AT_ONCE))
    return np.concatenate([each.multiply(each @ covariance).sum(axis=1) for each in parts])


def variances_from(base: Vector, rows: Columns, covariance: Array) -> Vector:
    """The same, less the sum with the weights `base`."""
    pulled = covariance @ base
    return np.asarray(variances_of(rows, covariance) - 2 * rows @ pulled + base @ pulled)


def independent(equations: NormalEquations) -> Mask:
    """Which of the other columns to keep, so that with the largest factor they have full rank."""
    _, order, rank = pivoted(equations.remainder()[0].toarray())
    return np.isin(np.arange(len(order)), order[:rank])


def null_space(equations: NormalEquations) -> Columns:
    """A column for each way to change the effects that changes no cell: the largest's first."""
    from scipy import sparse
    from scipy.linalg import solve_triangular

    remainder, length = equations.remainder()
    root, order, rank = pivoted(remainder.toarray())
    others = np.zeros((len(order), len(order) - rank))
    others[order[rank:]] = np.eye(len(order) - rank)
    if rank:
        others[order[:rank]] = -solve_triangular(root[:rank, :rank], root[:rank, rank:])
    others *= length[order[rank:]] / length[:, None]
    directions = np.vstack([-ratio(equations.cross @ others, equations.diagonal[:, None]), others])
    return sparse.csr_array(np.where(np.abs(directions) > _NEGLIGIBLE, directions, 0))


class Covariance:
    """From the inverse of the equations: variances of differences between effects.

    They are NaN where the data cannot tell the difference.
    """

    def __init__(self, equations: NormalEquations) -> None:
        from scipy.linalg.lapack import dpotri

        remainder, length = equations.remainder()
        root, order, rank = pivoted(remainder.toarray())
        # Any generalised inverse will do for a difference that the data can tell.
        self._inverse, kept = np.zeros(remainder.shape), order[:rank]
        if rank:
            upper = np.triu(dpotri(root[:rank, :rank])[0])
            self._inverse[np.ix_(kept, kept)] = (upper + np.triu(upper, 1).T) / np.outer(
                length[kept], length[kept]
            )
        self._own = 1 / np.where(equations.diagonal > 0, equations.diagonal, np.nan)
        self._through = equations.cross.multiply(np.nan_to_num(self._own)[:, None]).tocsr()
        # One mix of the directions that change no cell shows which effects they move.
        free = null_space(equations)
        moves = free @ np.random.default_rng(0).uniform(1, 2, free.shape[1])
        self._moves, self._other_moves = np.split(moves, [len(self._own)])

    def within_largest(self, base: int) -> Vector:
        shared = variances_from(self._through[[base]].toarray()[0], self._through, self._inverse)
        return _where_told(self._own + self._own[base] + shared, self._moves - self._moves[base])

    def among_others(self, start: int, rows: Columns, base: Vector) -> Vector:
        """For weighted sums of the effects from `start` on, less the sum weighted by `base`."""
        own = slice(start, start + len(base))
        moves = rows @ self._other_moves[own] - base @ self._other_moves[own]
        return _where_told(variances_from(base, rows, self._inverse[own, own]), moves)


def _where_told(variances: Vector, moves: Vector) -> Vector:
    return np.where(np.abs(moves) < 1e-6, np.maximum(variances, 0), np.nan)
