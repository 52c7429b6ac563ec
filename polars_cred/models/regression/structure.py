"""The collective line β and the between matrix A, and the credibility lines that follow."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from polars_cred.common.expressions import Groups
from polars_cred.estimation.run import Run, Unsettled
from polars_cred.estimation.variance import (
    between_sums,
    pseudo_variance,
    unbiased,
    z_from_variances,
)
from polars_cred.models.regression.lines import Lines
from polars_cred.numerics.acceleration import Step, fixed_point
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio

_MOST_SWEEPS = 5_000

u, b, within, between, z = (pl.col(name) for name in ("u", "b", "within", "between", "z"))


@dataclass
class LineParameters:
    """Repeated on each risk of a portfolio."""

    collective: Array
    between: Array
    within: Array
    iterations: Array
    # Each coefficient's credibility factor, where the method has them.
    z: Array

    @classmethod
    def empty(cls, lines: Lines) -> "LineParameters":
        collective, z = np.zeros((2, *lines.own.shape))
        return cls(collective, np.zeros_like(lines.gram), lines.within.copy(), np.zeros(len(z)), z)


def at_barycentre(lines: Lines, usable: Mask, iterative: bool, run: Run) -> LineParameters:
    """Bühlmann-Straub on each coefficient, with the weights Σ w Q²."""
    portfolio, parts = Groups(["portfolio"]), []
    for index in range(lines.own.shape[1]):
        columns = {"u": lines.gram[:, index, index] * usable, "b": lines.own[:, index]}
        risks = pl.LazyFrame(
            {"portfolio": lines.portfolios.owner, "within": lines.within, **columns}
        )
        part = between_sums(risks, portfolio, u, within, b).with_columns(
            between=unbiased.clip(lower_bound=0).fill_null(0.0), steps=0.0
        )
        frame = part.collect()
        if iterative:
            a, steps = pseudo_variance(frame, portfolio, portfolio, u, within, b, between, run)
            frame = frame.with_columns(between=a, steps=steps)
        frame = frame.with_columns(z=z_from_variances(u, within, between))
        collective = pl.coalesce(portfolio.mean(b, z), portfolio.mean(b, u), 0.0)
        parts.append(frame.select(collective.alias("beta"), between, "steps", z).to_numpy())
    means, variances, iterations, factors = np.stack(parts, axis=2).swapaxes(0, 1)
    diagonal = variances[:, :, None] * np.eye(len(parts))
    return LineParameters(means, diagonal, lines.within.copy(), iterations.sum(axis=1), factors)


def at_origin(lines: Lines, usable: Mask, run: Run) -> LineParameters:
    """Hachemeister's full matrix. Its answer is the same wherever the origin is put."""
    found = LineParameters.empty(lines)
    if not usable.any():
        return found
    risks, occurs = lines.portfolios.among(usable)
    gram = lines.gram[usable]
    centre = pooled_line(risks, gram, lines.own[usable])
    own = lines.own[usable] - risks.spread(centre)
    scale = risks.mean(own**2, gram.diagonal(axis1=1, axis2=2)).max(axis=1)
    noise = lines.within[usable, None, None] * np.linalg.inv(gram)

    # Without noise, every Z is I. Without differences, there is nothing to iterate either.
    differ = scale > (1e-14 * np.abs(centre).max(axis=1)) ** 2
    beta = risks.sum(own) / risks.sizes[:, None] * differ[:, None]
    apart = own - risks.spread(beta)
    a = (
        risks.sum(apart[:, :, None] * apart[:, None, :])
        * (differ / (risks.sizes - 1))[:, None, None]
    )
    iterations = np.zeros(risks.count)
    if (noisy := differ & (risks.max(np.abs(noise).max(axis=(1, 2))) >= 1e-10 * scale)).any():
        inside, unit = noisy[risks.owner], scale[risks.owner]
        own, noise = (
            own[inside] / np.sqrt(unit[inside, None]),
            noise[inside] / unit[inside, None, None],
        )
        places = np.flatnonzero(occurs)[noisy]
        beta[noisy], a[noisy], iterations[noisy] = _iterate(
            risks.among(inside)[0], own, noise, places, run
        )
        beta[noisy] *= np.sqrt(scale[noisy, None])
        a[noisy] *= scale[noisy, None, None]

    fitted = occurs[lines.portfolios.owner]
    owner = lines.portfolios.among(fitted)[0].owner
    found.collective[fitted], found.between[fitted] = (centre + beta)[owner], a[owner]
    found.iterations[fitted] = iterations[owner]
    return found


def pooled_line(risks: Segments, gram: Array, own: Array) -> Array:
    """Each portfolio's least-squares line."""
    return np.linalg.solve(risks.sum(gram), risks.sum(gram @ own[:, :, None]))[:, :, 0].astype(
        float
    )


def _iterate(
    risks: Segments, own: Array, noise: Array, places: Index, run: Run
) -> tuple[Array, Array, Index]:
    """A = sym Σ Z (b − β)(b − β)'/(J − 1), with Z = A (A + s² V)⁻¹ and β = (ΣZ)⁻¹ Σ Z b."""
    size = own.shape[1]
    # With a singular A, rounding grows as the noise shrinks.
    least_noise = -risks.max(-np.linalg.eigvalsh(noise)[:, 0])
    tolerance = np.clip(1e-15 / least_noise, 1e-12, 1e-6)

    def step_for(chosen: Mask) -> Step[tuple[Array, Array]]:
        inside = chosen[risks.owner]
        return partial(_step, risks.among(inside)[0], own[inside], noise[inside])

    (beta, a), iterations, settled = fixed_point(
        step_for,
        np.tile(np.eye(size).ravel(), risks.count),
        np.repeat(np.arange(risks.count), size**2),
        tolerance,
        run.sweeps(_MOST_SWEEPS),
    )
    Unsettled.check(settled, places, "The between matrix", _MOST_SWEEPS, 'Use method="reml".')
    return beta, np.where(np.abs(a) > 1e-10, a, 0), iterations


def _step(
    risks: Segments, own: Array, noise: Array, state: Vector
) -> tuple[Vector, tuple[Array, Array]]:
    # Symmetrising, or a leap, can turn a small variance negative. Cutting it to 0 would trap it
    # there, so it is reflected.
    sizes, directions = np.linalg.eigh(state.reshape(-1, *noise.shape[1:]))
    a = directions * np.abs(sizes)[:, None, :] @ directions.swapaxes(1, 2)
    # A cancels from β, which so exists for a singular A too.
    precision = np.linalg.inv(risks.spread(a) + noise)
    beta = pooled_line(risks, precision, own)
    distance = own - risks.spread(beta)
    pulled = np.einsum("jkl,jl->jk", precision, distance)
    new = (
        a @ risks.sum(pulled[:, :, None] * distance[:, None, :]) / (risks.sizes - 1)[:, None, None]
    )
    return (new + new.swapaxes(1, 2)).ravel() / 2, (beta, a)


def credibility_lines(lines: Lines, structure: LineParameters) -> Array:
    """β + Z (b − β), with I − Z = s² (A G + s² I)⁻¹ and G = Y'WY.

    Written so, it holds for a singular G too, with `b` any least-squares solution.
    """
    product = structure.between @ lines.gram
    # Where s² is 0, a stand-in small enough to give the limit.
    size = np.abs(product).max(axis=(1, 2))
    s2 = np.where(structure.within > 0, structure.within, np.where(size > 0, 1e-10 * size, 1.0))
    system = product / s2[:, None, None] + np.eye(product.shape[1])
    distance = lines.own - structure.collective
    shrinkage = np.linalg.solve(system, distance[:, :, None])[:, :, 0]
    shrinkage[(structure.within == 0) & lines.determined & product.any(axis=(1, 2))] = 0
    return lines.own - shrinkage


def slopes_are_noise(lines: Lines, structure: LineParameters, blended: Array) -> Mask:
    """Whether slopes that chance can explain move the forecasts by much of the levels' spread."""
    gram, own = lines.gram, (lines.own - structure.collective)[:, 1:]
    weight, usable = gram[:, 0, 0], lines.determined
    scatter = gram[:, 1:, 1:] - ratio(gram[:, 1:, :1] * gram[:, :1, 1:], weight[:, None, None])
    # Under chance alone this averages 0 at most. The limit keeps a few claims from proving much.
    squares = ratio(np.einsum("jk,jkl,jl->j", own, scatter, own), structure.within)
    excess, count = (np.minimum(squares / own.shape[1], 9) - 1) * usable, lines.total(usable)
    variance = lines.total(excess**2) - ratio(lines.total(excess) ** 2, count)
    unproven = lines.total(excess) < 2 * np.sqrt(np.maximum(variance, 0))
    # A forecast lies about two standard deviations of the regressor from the barycentre.
    moved = 4 * lines.total(weight * np.sum((blended - structure.collective)[:, 1:] ** 2, axis=1))
    tolerable = 0.1 * structure.between[:, 0, 0] * lines.total(weight)
    # The same for the collective's slopes, whose variance is s² over the total weight.
    common = lines.total(weight) * np.sum(structure.collective[:, 1:] ** 2, axis=1)
    noisy = (unproven & (moved > tolerable)) | (
        (common < 16 * structure.within)
        & (4 * common > tolerable)
        & (4 * structure.within > tolerable)
    )
    return np.asarray(noisy & (count >= 30) & (structure.within > 0))
