"""Each risk's own least-squares line, for all risks and portfolios at once.

The design is orthonormalised under each portfolio's weights, so a line is its value at the
barycentre and its slopes along orthogonal directions. Calendar years and dates are then as
well-conditioned as 1, 2, 3.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import polars as pl

from polars_cred.common.expressions import Groups, quotient, without_rounding
from polars_cred.estimation.variance import weight
from polars_cred.experience.checked import portfolio_numbers
from polars_cred.numerics.arrays import Array, Mask
from polars_cred.numerics.segments import Segments, ratio

# A variance below this share of its reference is rounding, and does not determine a slope.
_NEGLIGIBLE = 1e-12


def cross_products(cells: pl.LazyFrame, path: list[str], regressors: list[str]) -> pl.LazyFrame:
    """For each risk, the means and the centred cross-products of the regressors and, last, X."""
    columns, risk = [*regressors, "observed"], Groups(path)
    cells = cells.with_columns(
        risk.mean(pl.col(name), weight).fill_null(0.0).alias(f"mean_{index}")
        for index, name in enumerate(columns)
    )
    centred = [pl.col(name) - pl.col(f"mean_{index}") for index, name in enumerate(columns)]
    products = {
        f"cross_{i}_{j}": weight * centred[i] * centred[j]
        for i, j in combinations_with_replacement(range(len(columns)), 2)
    }
    seen = [pl.when(weight > 0).then(name) for name in regressors]
    return (
        cells.with_columns(**products)
        .group_by(path)
        .agg(
            pl.sum("n", "weight", "loss", "squares", *products),
            pl.col("^mean_.*$").first(),
            *(value.min().alias(f"lowest_{i}") for i, value in enumerate(seen, 1)),
            *(value.max().alias(f"highest_{i}") for i, value in enumerate(seen, 1)),
        )
        .with_columns(observed=quotient(pl.col("loss"), weight))
        .with_columns(
            without_rounding(pl.col(f"cross_{i}_{i}"), pl.col(f"mean_{i}"), weight)
            for i in range(len(columns))
        )
        .sort(path)
    )


@dataclass
class Lines:
    """Arrays with a first axis for the risks. A portfolio's values are repeated on its risks."""

    portfolios: Segments
    n: Array
    barycentre: Array
    # From slopes on the orthonormal design to slopes on the regressors.
    to_slopes: Array
    # Y'WY, and a least-squares solution: the only one where `determined`.
    gram: Array
    own: Array
    determined: Mask
    residual_squares: Array
    # The variance of a line at the barycentre, over its variance at the risk's own.
    stretch: Array
    # s², and 0 where no risk of the portfolio has degrees of freedom.
    within: Array
    has_within: Mask

    def total(self, values: Array | Mask) -> Array:
        return self.portfolios.sum(values)[self.portfolios.owner]


def own_lines(risks: pl.DataFrame, by: list[str], regressors: int) -> Lines:
    portfolios = Segments(portfolio := portfolio_numbers(risks, by))
    w, size = risks["weight"].to_numpy(), regressors + 1
    means = risks.select(f"mean_{index}" for index in range(size)).to_numpy()
    names = [f"cross_{min(i, j)}_{max(i, j)}" for i in range(size) for j in range(size)]
    cross = np.column_stack([risks[name].to_numpy() for name in names]).reshape(-1, size, size)

    total = portfolios.sum(w)
    share = ratio(w, total[portfolio])
    barycentre = portfolios.sum(share[:, None] * means[:, :-1])[portfolio]
    offset = means[:, :-1] - barycentre
    spread = portfolios.sum(cross[:, :-1, :-1] + w[:, None, None] * _outer(offset))
    to_slopes, varies = _orthonormalise(ratio(spread, total[:, None, None]))
    to_slopes = to_slopes[portfolio]

    offset = np.einsum("jk,jkl->jl", offset, to_slopes)
    scatter = to_slopes.swapaxes(1, 2) @ cross[:, :-1, :-1] @ to_slopes
    with_x = np.einsum("jk,jkl->jl", cross[:, :-1, -1], to_slopes)
    sizes, directions = np.linalg.eigh(scatter)
    spanned = (sizes > _NEGLIGIBLE * w[:, None]) & varies[portfolio, None]
    along = ratio(np.einsum("jk,jkl->jl", with_x, directions), sizes * spanned)
    slopes = np.einsum("jkl,jl->jk", directions, along)

    residual = cross[:, -1, -1] - np.sum(slopes * with_x, axis=1)
    residual[residual < _NEGLIGIBLE * cross[:, -1, -1]] = 0
    residual += risks["squares"].to_numpy()
    freedom = np.maximum(risks["n"].to_numpy() - 1 - spanned.sum(axis=1), 0)
    counted = portfolios.sum(1.0 * (freedom > 0))
    within = portfolios.sum(ratio(residual, freedom))

    gram = w[:, None, None] * _outer(np.column_stack([np.ones_like(w), offset]))
    gram[:, 1:, 1:] += scatter
    return Lines(
        portfolios=portfolios,
        n=risks["n"].to_numpy(),
        residual_squares=residual,
        barycentre=barycentre,
        to_slopes=to_slopes,
        gram=gram,
        own=np.column_stack([means[:, -1] - np.sum(slopes * offset, axis=1), slopes]),
        determined=np.asarray(spanned.all(axis=1)),
        stretch=1
        + w * ratio(np.einsum("jk,jkl->jl", offset, directions) ** 2, sizes * spanned).sum(axis=1),
        within=ratio(within, counted)[portfolio],
        has_within=(counted > 0)[portfolio],
    )


def _orthonormalise(covariance: Array) -> tuple[Array, Mask]:
    """Gram-Schmidt on the regressors in their order, and whether they are independent at all."""
    deviation = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    correlation = ratio(covariance, _outer(deviation))
    varies = np.linalg.eigvalsh(correlation)[:, 0] > _NEGLIGIBLE
    covariance = np.where(varies[:, None, None], covariance, np.eye(covariance.shape[1]))
    return np.linalg.inv(np.linalg.cholesky(covariance)).swapaxes(1, 2).astype(float), varies


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]
