"""A two-way table of effects, with the covariance a I + b K₁ ⊗ K₂.

K is the covariance of a walk for bands in an order, and of independent effects otherwise. Both are
centred, and scaled to a mean variance of 1. Cells are numbered row by row.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.numerics.newton import minimise

_STARTS = np.array([(0.0, 1.0), (1.0, 0.0), (1.0, 2.5)])


@dataclass(frozen=True)
class InteractionPrior:
    shape: tuple[int, int]
    ordered: tuple[bool, bool]
    own: float = 0.0
    pattern: float = 0.0

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def kernel(self, cells: Index, others: Index) -> Array:
        places = zip(np.divmod(cells, self.shape[1]), np.divmod(others, self.shape[1]), strict=True)
        first, second = (
            _kernel(size, ordered)[one][:, other]
            for size, ordered, (one, other) in zip(self.shape, self.ordered, places, strict=True)
        )
        return np.asarray(first * second)

    def covariance(self, cells: Index, others: Index) -> Array:
        return np.asarray(
            self.pattern * self.kernel(cells, others) + self.own * (cells[:, None] == others)
        )


def shrunk(covariance: Array, weight: Vector, y: Vector) -> Vector:
    """The effects of cells with the means y and these precisions are the covariance times this."""
    from scipy.linalg.lapack import dpotrs

    root = np.sqrt(weight)
    return np.asarray(root * dpotrs(_factor(covariance * np.outer(root, root), 1), root * y)[0])


def credibility(covariance: Array, weight: Vector) -> Vector:
    """Each cell's share in its own effect."""
    from scipy.linalg.lapack import dpotri

    root = np.sqrt(weight)
    return np.asarray(1 - dpotri(_factor(covariance * np.outer(root, root), 1))[0].diagonal())


def best(
    table: InteractionPrior, cells: Index, weight: Vector, y: Vector
) -> tuple[InteractionPrior, float]:
    """The table with its likeliest variances, and the log likelihood that it gains over none."""
    from scipy.linalg.lapack import dtrtrs

    root = np.sqrt(weight)
    pattern, scaled = table.kernel(cells, cells) * np.outer(root, root), root * y
    # Chance alone moves the estimates by about this much.
    units = 1 / np.array([np.linalg.norm(weight), np.linalg.norm(pattern)])
    # If the likelihood falls from 0 in both directions, there is nothing to find.
    if weight @ (scaled**2 - 1) <= 0 and scaled @ pattern @ scaled <= pattern.trace():
        return table, 0.0

    def cost(point: Array) -> Vector:
        a, b = units * np.expm1(point[0])
        factor = _factor(b * pattern, 1 + a * weight)
        whitened = dtrtrs(factor, scaled, trans=1)[0]
        return np.array(
            [2 * np.log(factor.diagonal()).sum() + whitened @ whitened - scaled @ scaled]
        )

    start = min(_STARTS[:, None], key=lambda point: cost(point)[0])
    point, value, _ = minimise(cost, start, 0 * start, 0 * start + 25, range(30), 1e-2, 0.1)
    a, b = units * np.expm1(point[0])
    return InteractionPrior(table.shape, table.ordered, a, b), -value[0] / 2


def _factor(matrix: Array, diagonal: Vector | float) -> Array:
    """Cholesky's upper factor of the sum. The matrix is overwritten."""
    from scipy.linalg.lapack import dpotrf

    np.einsum("ii->i", matrix)[:] += diagonal
    return np.asarray(dpotrf(matrix.T, overwrite_a=True, clean=False)[0])


@cache
def _kernel(size: int, ordered: bool) -> Array:
    centring = np.eye(size) - 1 / size
    walk = np.minimum.outer(np.arange(size), np.arange(size))
    kernel = centring @ walk @ centring if ordered else centring
    return np.asarray(kernel / kernel.diagonal().mean())
