"""The collective line β and the between matrix A, and the credibility lines that follow."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.common.expressions import Groups
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import (
    between_sums,
    pseudo_variance,
    unbiased,
    z_from_variances,
)
from polars_cred.models.regression.lines import Lines
from polars_cred.numerics.acceleration import fixed_point
from polars_cred.numerics.arrays import Array, Mask

u, b, within, between, z = (pl.col(name) for name in ("u", "b", "within", "between", "z"))


@dataclass
class Structure:
    """Repeated on each risk of a portfolio."""

    collective: Array
    between: Array
    iterations: Array


def at_barycentre(lines: Lines, usable: Mask, iterative: bool, run: Run) -> tuple[Structure, Array]:
    """Bühlmann-Straub on each coefficient, with the weights Σ w Q². Also gives each z."""
    portfolio, parts = Groups(["portfolio"]), []
    for index in range(lines.own.shape[1]):
        columns = {"u": lines.gram[:, index, index] * usable, "b": lines.own[:, index]}
        risks = pl.LazyFrame({"portfolio": lines.portfolio, "within": lines.within, **columns})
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
    return Structure(means, diagonal, iterations.sum(axis=1)), factors


def at_origin(lines: Lines, usable: Mask, run: Run) -> Structure:
    """Hachemeister's full matrix. Its answer is the same wherever the origin is put."""
    found = Structure(np.zeros_like(lines.own), np.zeros_like(lines.gram), np.zeros(len(usable)))
    edges = np.flatnonzero(np.diff(lines.portfolio)) + 1
    for risks in np.split(np.arange(len(usable)), edges):
        if len(used := risks[usable[risks]]):
            sweeps = run.sweeps(5_000, "The between matrix", 'Try intercept="barycentre".')
            solved = _iterate(lines.own[used], lines.gram[used], lines.within[used[0]], sweeps)
            found.collective[risks], found.between[risks], found.iterations[risks] = solved
    return found


def _iterate(own: Array, gram: Array, s2: float, sweeps: Iterable[int]) -> tuple[Array, Array, int]:
    """A = sym Σ Z (b − β)(b − β)'/(J − 1), with Z = A (A + s² V)⁻¹ and β = (ΣZ)⁻¹ Σ Z b."""
    centre = np.linalg.solve(gram.sum(axis=0), np.einsum("jkl,jl->k", gram, own))
    own = own - centre
    scale = np.average(own**2, axis=0, weights=gram.diagonal(axis1=1, axis2=2)).max()
    if scale <= (1e-14 * np.abs(centre).max()) ** 2:
        return centre, np.zeros_like(gram[0]), 0
    noise = s2 * np.linalg.inv(gram)
    # Without noise, every Z is I.
    if np.abs(noise).max() < 1e-10 * scale:
        return centre + own.mean(axis=0), np.cov(own.T), 0
    # With a singular A, rounding grows as the noise shrinks.
    least_noise = np.linalg.eigvalsh(noise).min() / scale
    tolerance = float(np.clip(1e-15 / least_noise, 1e-12, 1e-6))

    def step(state: Array) -> tuple[Array, tuple[Array, Array]]:
        # Symmetrising, or a leap, can turn a small variance negative. Cutting it to 0 would
        # trap it there, so it is reflected.
        sizes, directions = np.linalg.eigh(state.reshape(gram[0].shape) * scale)
        a = directions * np.abs(sizes) @ directions.T
        # A cancels from β, which so exists for a singular A too.
        precision = np.linalg.inv(a + noise)
        beta = np.linalg.solve(precision.sum(axis=0), np.einsum("jkl,jl->k", precision, own))
        distance = own - beta
        pulled = np.einsum("jkl,jl->jk", precision, distance)
        new = a @ np.einsum("jk,jl->kl", pulled, distance) / (len(own) - 1)
        return (new + new.T).ravel() / (2 * scale), (
            beta,
            np.where(np.abs(a) > 1e-10 * scale, a, 0),
        )

    (beta, a), iterations = fixed_point(step, np.eye(len(centre)).ravel(), tolerance, sweeps)
    return centre + beta, a, iterations


def credibility_lines(lines: Lines, structure: Structure) -> Array:
    """β + Z (b − β), with I − Z = s² (A G + s² I)⁻¹ and G = Y'WY.

    Written so, it holds for a singular G too, with `b` any least-squares solution.
    """
    product = structure.between @ lines.gram
    # Where s² is 0, a stand-in small enough to give the limit.
    size = np.abs(product).max(axis=(1, 2))
    s2 = np.where(lines.within > 0, lines.within, np.where(size > 0, 1e-10 * size, 1.0))
    system = product / s2[:, None, None] + np.eye(product.shape[1])
    distance = lines.own - structure.collective
    shrinkage = np.linalg.solve(system, distance[:, :, None])[:, :, 0]
    shrinkage[(lines.within == 0) & lines.determined & product.any(axis=(1, 2))] = 0
    return lines.own - shrinkage
