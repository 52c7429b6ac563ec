"""The noise of a tariff: σ² where effects add up, and the dispersion η where they multiply.

Pearson's estimator divides a residual by a fitted mean f that the same claim has raised. On thin
data η then comes out low, z high, and the next sweep is worse. So residuals are divided by the
rate m before any shrunk effect, and the estimate is a ratio of sums over the observations:

    η = Σ w (X − f)²/m^p  /  Σ (1 − h) c (f/m)^p

The leverage h is an observation's share in its own fitted value, and c allows for the true mean
lying on either side of f. With every factor fixed this is Pearson's estimator.

If the power is too high for the data, a few cells of high rate can take over both sums, and η
falls towards 0. Pearson's estimate errs on the low side, so half of it serves as a floor.
"""

import numpy as np

from polars_cred.models.tariffs.blocks import by_block
from polars_cred.models.tariffs.cells import Cells, Sums
from polars_cred.models.tariffs.passes import Batch, Passes
from polars_cred.models.tariffs.solution import Solution
from polars_cred.models.tariffs.structures import TariffStructure
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import ratio

_LEAST_SHARE = 0.5


def flat_noise(cells: Cells, structure: TariffStructure, flat: Vector) -> Vector:
    """The noise if every cell had the rate `flat`. It is 0 for constant data."""
    portfolios = cells.portfolios
    squares = portfolios.sum(
        cells.squares + cells.weight * (cells.mean - portfolios.spread(flat)) ** 2
    )
    squares[squares < 1e-28 * flat**2 * portfolios.sum(cells.weight)] = 0
    return np.asarray(squares / flat**structure.power / np.maximum(cells.observations - 1, 1))


def noise(
    terms: list[Term],
    passes: Passes,
    solution: Solution,
    used: list[Vector],
    shared: Vector,
    weights: list[Vector],
) -> tuple[Vector, Vector]:
    """The estimate, and the degrees of freedom that the effects leave for it.

    `used` has each level's degrees of freedom. `shared` is what belongs to no level: the
    collective's, less any that aliased effects only seem to use. `weights` has each level's
    working weight.
    """
    cells, structure, blocks = terms[0].context.cells, terms[0].context.structure, passes.blocks
    p, estimates = structure.power, dict(enumerate(solution.terms))
    freedom = cells.observations - shared
    freedom -= sum(term.levels.sum(each) for term, each in zip(terms, used, strict=True))
    effects = {index: estimate.effect for index, estimate in estimates.items()}
    rates = by_block(blocks, structure.join, effects, solution.collective)

    def pearson_summands(batch: Batch) -> list[Vector]:
        fitted = batch.joined(structure.join, rates)
        return [_squares(batch.sums, fitted) / fitted**p]

    if not any(term.shrinks for term in terms) or (p == 0 and cells.reweighted is None):
        (squares,) = passes.by_portfolio(pearson_summands)
        return ratio(squares, freedom), freedom

    shares = {index: used[index] / weights[index] for index in estimates}
    leverage = by_block(blocks, np.add, shares, shared / terms[0].levels.sum(weights[0]))
    # For a power below 1 this correction is under 1. Keep it positive.
    corrections = {
        index: np.maximum(1 + terms[index].posterior_variance(estimate) * p * (p - 1) / 2, 0.5)
        for index, estimate in estimates.items()
        if terms[index].shrinks and p not in (0, 1)
    }
    curvature = by_block(blocks, np.multiply, corrections)
    # The collective's part of m is the same in both sums, and cancels.
    known = {index: each**-p for index, each in effects.items() if p and not terms[index].shrinks}
    divisor = by_block(blocks, np.multiply, known)

    def summands(batch: Batch) -> list[Vector]:
        sums, fitted = batch.reweighted, batch.joined(structure.join, rates)
        squares, powered = _squares(sums, fitted), fitted**p
        # Σ (1 − h) f^p over a cell's observations, each of which has h = w f^(2−p) · leverage.
        working = sums.weight * fitted**2 if structure.multiplies else sums.weight
        expected = sums.n * powered - working * batch.joined(np.add, leverage)
        if curvature:
            expected *= batch.joined(np.multiply, curvature)
        over_prior = batch.joined(np.multiply, divisor) if divisor else 1.0
        return [squares * over_prior, expected * over_prior, squares / powered, sums.n]

    squares, expectation, pearson, counted = passes.by_portfolio(summands)
    left = freedom * counted / cells.observations
    floor = _LEAST_SHARE * ratio(pearson, left)
    if structure.multiplies and (cells.loss < 0).any():
        # Pearson's estimate grows without bound as a level of net recoveries falls to 0. As a
        # floor it would hold that level just above 0, in some runs and not in others.
        for factor in cells.factors:
            floor[factor.levels.any(factor.sum(cells.loss) < 0)] = 0
    estimate = np.maximum(ratio(squares, expectation), floor)
    return estimate, np.where(expectation > 0, freedom, 0.0)


def _squares(sums: Sums, fitted: Vector) -> Vector:
    """Σ w (X − f)² over each cell's observations."""
    return sums.squares + sums.weight * (sums.mean - fitted) ** 2
