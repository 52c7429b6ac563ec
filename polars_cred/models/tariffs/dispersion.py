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

from collections.abc import Callable, Collection, Iterable

import numpy as np
import polars as pl

from polars_cred.models.tariffs.blocks import Block, Passes
from polars_cred.models.tariffs.cells import Cells
from polars_cred.models.tariffs.solution import Solution
from polars_cred.models.tariffs.structures import ByBlock, Product, Structure, Sum
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import ratio

_SUM, _PRODUCT = Sum(), Product(1)
_LEAST_SHARE = 0.5
weight, fitted, powered = pl.col("weight"), pl.col("fitted"), pl.col("powered")
_SQUARES = pl.col("squares") + weight * (pl.col("mean") - fitted) ** 2


def flat_noise(cells: Cells, structure: Structure, flat: Vector) -> Vector:
    """The noise if every cell had the rate `flat`. It is 0 for constant data."""
    portfolios = cells.portfolios
    squares = portfolios.sum(
        cells.squares + cells.weight * (cells.mean - portfolios.spread(flat)) ** 2
    )
    squares[squares < 1e-28 * flat**2 * portfolios.sum(cells.weight)] = 0
    return np.asarray(squares / flat**structure.power / np.maximum(cells.observations - 1, 1))


def noise(
    cells: Cells,
    structure: Structure,
    passes: Passes,
    found: Solution,
    fixed: Collection[int],
    level_weights: list[Vector],
    shared_freedom: Vector,
) -> tuple[Vector, Vector]:
    """The estimate, and the degrees of freedom that the effects leave for it.

    `level_weights` are the working weights Σ w f^(2−p). `shared_freedom` is what belongs to no
    level: the collective's and the slopes' degrees, less any that aliased ones only seem to use.
    """
    every, p, blocks = range(len(cells.factors)), structure.power, passes.blocks
    used = [
        z * (1 - ratio(z, factor.levels.spread(factor.levels.sum(z))))
        for factor, z in zip(cells.factors, found.z, strict=True)
    ]
    freedom = cells.observations - shared_freedom
    freedom -= sum(
        factor.levels.sum(each) for factor, each in zip(cells.factors, used, strict=True)
    )
    rates = structure.on_cells(
        by_block(blocks, structure, every, found.effects.__getitem__, found.collective)
    )
    if p == 0 or len(fixed) == len(every):
        (squares,) = passes.by_portfolio(_SQUARES / fitted**p if p else _SQUARES, fitted=rates)
        return ratio(squares, freedom), freedom

    total_weight = cells.factors[0].levels.sum(level_weights[0])
    leverage = by_block(
        blocks, _SUM, every, lambda i: used[i] / level_weights[i], shared_freedom / total_weight
    )
    # Σ (1 − h) f^p over a cell's observations, each of which has h = w f^(2−p) · leverage.
    expected = pl.col("n") * powered - weight * fitted**2 * _SUM.on_cells(leverage)
    if p != 1:

        def curvature(index: int) -> Vector:
            between = cells.factors[index].levels.spread(np.fmax(found.between_raw[index], 0))
            # Under p = 1 it falls, and must not fall through 0.
            return np.asarray(np.maximum(1 + (1 - found.z[index]) * between * p * (p - 1) / 2, 0.5))

        shrunk = [index for index in every if index not in fixed]
        expected *= _PRODUCT.on_cells(by_block(blocks, _PRODUCT, shrunk, curvature))
    # The collective's part of m is the same in both sums, and cancels.
    prior = by_block(blocks, _PRODUCT, fixed, lambda i: found.effects[i] ** -p)
    divided = pl.col("prior") if prior else 1.0
    squares, expectation, pearson = passes.by_portfolio(
        pl.col("squares") * divided,
        expected * divided,
        pl.col("squares") / powered,
        fitted=rates,
        squares=_SQUARES,
        powered=fitted if p == 1 else fitted**p,
        **({"prior": _PRODUCT.on_cells(prior)} if prior else {}),
    )
    estimate = np.maximum(ratio(squares, expectation), _LEAST_SHARE * ratio(pearson, freedom))
    return estimate, np.where(expectation > 0, freedom, 0.0)


def by_block(
    blocks: list[Block],
    structure: Structure,
    factors: Iterable[int],
    by_level: Callable[[int], Vector],
    by_portfolio: Vector | None = None,
) -> ByBlock:
    """These factors' values joined on each block that has any; the portfolios' on the first."""
    wanted, found = set(factors), {}
    for place, block in enumerate(blocks):
        values = [by_level(i)[factor.codes] for i, factor in block.factors.items() if i in wanted]
        if place == 0 and by_portfolio is not None:
            values.append(by_portfolio[block.combinations.levels.owner])
        if values:
            found[place] = structure.join.reduce(values)
    return found
