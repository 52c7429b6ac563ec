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

from collections.abc import Mapping

import numpy as np
import polars as pl

from polars_cred.models.tariffs.blocks import Block, Passes
from polars_cred.models.tariffs.cells import Cells, Sums
from polars_cred.models.tariffs.solution import Solution
from polars_cred.models.tariffs.structures import (
    AdditiveStructure,
    MultiplicativeStructure,
    TariffStructure,
)
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import ratio

_SUM, _PRODUCT = AdditiveStructure(), MultiplicativeStructure(1)
_LEAST_SHARE = 0.5
weight, fitted, powered = pl.col("weight"), pl.col("fitted"), pl.col("powered")
_SQUARES = pl.col("squares") + weight * (pl.col("mean") - fitted) ** 2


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
    p, owns = structure.power, dict(enumerate(solution.terms))
    freedom = cells.observations - shared
    freedom -= sum(term.levels.sum(each) for term, each in zip(terms, used, strict=True))
    effects = {index: term_estimate.effect for index, term_estimate in owns.items()}
    rates = structure.on_cells(by_block(blocks, structure, effects, solution.collective))
    sums = Sums(cells.n, cells.weight, cells.mean, cells.squares)
    if not any(term.shrinks for term in terms) or (p == 0 and cells.reweighted is None):
        pearson = _SQUARES / fitted**p if p else _SQUARES
        (squares,) = passes.by_portfolio(sums, pearson, fitted=rates)
        return ratio(squares, freedom), freedom

    shares = {index: used[index] / weights[index] for index in owns}
    leverage = by_block(blocks, _SUM, shares, shared / terms[0].levels.sum(weights[0]))
    # Σ (1 − h) f^p over a cell's observations, each of which has h = w f^(2−p) · leverage.
    working = weight * fitted**2 if structure.multiplies else weight
    expected = pl.col("n") * powered - working * _SUM.on_cells(leverage)
    if p not in (0, 1):
        # For a power below 1 this correction is under 1. Keep it positive.
        curvature = {
            index: np.maximum(
                1 + terms[index].posterior_variance(term_estimate) * p * (p - 1) / 2, 0.5
            )
            for index, term_estimate in owns.items()
            if terms[index].shrinks
        }
        expected *= _PRODUCT.on_cells(by_block(blocks, _PRODUCT, curvature))
    # The collective's part of m is the same in both sums, and cancels.
    known = {index: each**-p for index, each in effects.items() if p and not terms[index].shrinks}
    divided = pl.col("prior") if known else 1.0
    sums = cells.reweighted or sums
    squares, expectation, pearson = passes.by_portfolio(
        sums,
        pl.col("squares") * divided,
        expected * divided,
        pl.col("squares") / powered,
        fitted=rates,
        squares=_SQUARES,
        powered=fitted if p == 1 else fitted**p if p else pl.lit(1.0),
        **({"prior": _PRODUCT.on_cells(by_block(blocks, _PRODUCT, known))} if known else {}),
    )
    left = freedom * cells.portfolios.sum(sums.n) / cells.observations
    floor = _LEAST_SHARE * ratio(pearson, left)
    if structure.multiplies and (cells.loss < 0).any():
        # Pearson's estimate grows without bound as a level of net recoveries falls to 0. As a
        # floor it would hold that level just above 0, in some runs and not in others.
        for factor in cells.factors:
            floor[factor.levels.any(factor.sum(cells.loss) < 0)] = 0
    estimate = np.maximum(ratio(squares, expectation), floor)
    return estimate, np.where(expectation > 0, freedom, 0.0)


def by_block(
    blocks: list[Block],
    structure: TariffStructure,
    by_level: Mapping[int, Vector],
    by_portfolio: Vector | None = None,
) -> dict[int, Vector]:
    """Some factors' values joined on each block that has any; the portfolios' on the first."""
    found = {}
    for place, block in enumerate(blocks):
        values = [by_level[i][factor.codes] for i, factor in block.factors.items() if i in by_level]
        if place == 0 and by_portfolio is not None:
            values.append(by_portfolio[block.combinations.levels.owner])
        if values:
            found[place] = structure.join.reduce(values)
    return found
