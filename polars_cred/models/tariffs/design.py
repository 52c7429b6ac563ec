"""The factors as a design matrix, for what sweeps cannot give: ranks and determinants."""

from typing import Any

import numpy as np

from polars_cred.models.tariffs.cells import Factor
from polars_cred.numerics.arrays import Mask, Vector

# The largest factor is eliminated. The other levels form a dense matrix, whose memory grows with
# their square and whose time with their cube.
MOST_DENSE_LEVELS = 5_000


def dense_levels(factors: list[Factor]) -> int:
    sizes = sorted(factor.size for factor in factors)
    return sum(sizes[:-1])


def indicators(factor: Factor) -> Any:
    """A sparse matrix with a row for each cell and a column for each level."""
    from scipy import sparse

    cells = len(factor.codes)
    entries = np.ones(cells), factor.codes, np.arange(cells + 1)
    return sparse.csr_array(entries, shape=(cells, factor.size))


class Blocks:
    """Z'WZ, split into the largest factor's diagonal, the rest, and their cross-products."""

    def __init__(self, largest: Any, others: list[Any], weight: Vector) -> None:
        from scipy import sparse

        self.largest, self.others = largest, sparse.hstack(others, format="csr")
        weighted = sparse.diags_array(weight) @ self.others
        self.diagonal: Vector = largest.T @ weight
        self.cross = (largest.T @ weighted).tocsr()
        self.rest: Vector = (self.others.T @ weighted).toarray()

    def through(self, middle: Vector) -> Vector:
        """cross' · diag(middle) · cross."""
        product: Vector = (self.cross.T @ self.cross.multiply(middle[:, None])).toarray()
        return product


def independent_levels(factors: list[Factor]) -> list[Mask]:
    """For each factor the levels to keep, so that together they have full rank."""
    from scipy.linalg.lapack import dpstrf

    kept = [np.ones(factor.size, dtype=bool) for factor in factors]
    largest, *others = sorted(range(len(factors)), key=lambda index: -factors[index].size)
    if not others:
        return kept
    # Rank does not depend on the weights, and counts are better conditioned.
    blocks = Blocks(
        indicators(factors[largest]),
        [indicators(factors[index]) for index in others],
        np.ones(len(factors[0].codes)),
    )
    scale = np.sqrt(blocks.rest.diagonal())
    remainder = (blocks.rest - blocks.through(1 / blocks.diagonal)) / np.outer(scale, scale)
    independent = np.zeros(len(scale), dtype=bool)
    if remainder.diagonal().max() > 1e-9:
        _, pivots, rank, _ = dpstrf(remainder, tol=1e-9)
        independent[pivots[:rank] - 1] = True
    edges = np.cumsum([factors[index].size for index in others])[:-1]
    for index, mask in zip(others, np.split(independent, edges), strict=True):
        kept[index] = mask
    return kept


def aliased_levels(factors: list[Factor]) -> int:
    """How many effects the data cannot tell apart, beyond each factor's overall level.

    Past MOST_DENSE_LEVELS this is not worked out, and taken as 0.
    """
    if len(factors) < 2 or dense_levels(factors) > MOST_DENSE_LEVELS:
        return 0
    dropped = sum(int((~kept).sum()) for kept in independent_levels(factors))
    return dropped - (len(factors) - 1)
