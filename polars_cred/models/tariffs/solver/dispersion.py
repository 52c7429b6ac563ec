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

from polars_cred.models.tariffs.cells.cells import REWEIGHTED, Cells, ObservationSums
from polars_cred.models.tariffs.solver.solution import Solution
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.models.tariffs.terms.term import Shrinkage, Term
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import ratio
from polars_cred.shards.batches import Batch

_LEAST_SHARE = 0.5


def flat_noise(cells: Cells, structure: TariffStructure, flat: Vector) -> Vector:
    """The noise if every cell had the rate `flat`. It is 0 for constant data."""
    (squares,) = cells.by_portfolio(lambda b: [ObservationSums.of(b).squares_about(b.spread(flat))])
    squares[squares < 1e-28 * flat**2 * cells.totals.w] = 0
    return np.asarray(squares / flat**structure.power / np.maximum(cells.totals.n - 1, 1))


def noise(
    terms: list[Term],
    solution: Solution,
    used: list[Vector],
    shared: Vector,
    weights: list[Vector],
) -> tuple[Vector, Vector]:
    """The estimate, and the degrees of freedom that the effects leave for it.

    `used` has each level's degrees of freedom. `shared` is what belongs to no level: the
    collective's and the slopes', less any that aliased effects only seem to use. `weights` has
    each level's working weight.
    """
    cells, structure = terms[0].context.cells, terms[0].context.structure
    p, multiplies = structure.power, structure.multiplies
    shrunk = [index for index, term in enumerate(terms) if term.shrinkage is not Shrinkage.NONE]
    freedom = cells.totals.n - shared
    freedom -= sum(term.levels.sum(each) for term, each in zip(terms, used, strict=True))
    rates = solution.rates(cells, structure.join)

    def pearson_summands(batch: Batch) -> list[Vector]:
        fitted = rates.on(batch)
        return [ObservationSums.of(batch).squares_about(fitted) / fitted**p]

    if not shrunk or (p == 0 and not cells.is_reweighted):
        (squares,) = cells.by_portfolio(pearson_summands)
        return ratio(squares, freedom), freedom

    shares = {index: used[index] / weights[index] for index in range(len(terms))}
    leverage = cells.effects(np.add, shares, shared / terms[0].levels.sum(weights[0]))
    # For a power below 1 this correction is under 1. Keep it positive.
    corrections = {
        index: np.maximum(1 + solution.terms[index].variance * p * (p - 1) / 2, 0.5)
        for index in shrunk
        if p not in (0, 1)
    }
    curvature = cells.effects(np.multiply, corrections)
    # The collective's part of m is the same in both sums, and cancels.
    known = {
        index: each**-p for index, each in solution.effects.items() if p and index not in shrunk
    }
    divisor = cells.effects(np.multiply, known, slopes=-p * solution.slopes if p else None)
    prefix = REWEIGHTED * cells.is_reweighted

    def summands(batch: Batch) -> list[Vector]:
        sums, fitted = ObservationSums.of(batch, prefix), rates.on(batch)
        squares, powered = sums.squares_about(fitted), fitted**p
        # Σ (1 − h) f^p over a cell's observations, each of which has h = w f^(2−p) · leverage.
        working = sums.w * fitted**2 if multiplies else sums.w
        expected = sums.n * powered - working * leverage.on(batch)
        if curvature:
            expected *= curvature.on(batch)
        over_prior = divisor.on(batch) if divisor else 1.0
        return [squares * over_prior, expected * over_prior, squares / powered, sums.n]

    squares, expectation, pearson, counted = cells.by_portfolio(summands)
    left = freedom * counted / cells.totals.n
    floor = _LEAST_SHARE * ratio(pearson, left)
    if multiplies and cells.totals.recoveries.any():
        # Pearson's estimate grows without bound as a level of net recoveries falls to 0. As a
        # floor it would hold that level just above 0, in some runs and not in others.
        for factor, (_, loss) in zip(cells.factors, cells.level_totals, strict=True):
            floor[factor.levels.any(loss < 0)] = 0
    estimate = np.maximum(ratio(squares, expectation), floor)
    return estimate, np.where(expectation > 0, freedom, 0.0)
