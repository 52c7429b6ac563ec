"""The regressors' step of a sweep. Each has one slope, on the scale on which effects add up."""

import numpy as np

from polars_cred.models.tariffs.cells.cells import Cells
from polars_cred.models.tariffs.solver.solution import Solution
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.numerics.arrays import Vector
from polars_cred.shards.batches import Batch

# A step of Newton's method may change no cell's logarithm by more than this.
_LONGEST_STEP = 2.0


def update_slopes(
    cells: Cells, structure: TariffStructure, solution: Solution, *, level_is_free: bool
) -> Vector:
    """Newton's step, on the collective too if it is free. Gives the portfolios' working weights."""
    rates, count = solution.rates(cells, structure.join), cells.slopes

    def summands(batch: Batch) -> list[Vector]:
        weight, residual = structure.working(batch["w"], batch["wx"], rates.on(batch))
        columns = batch["design"].T
        weighted = weight * columns
        squares = (one * other for one in weighted for other in columns)
        return [weight, residual, *weighted, *(residual * columns), *squares]

    sums = cells.by_portfolio(summands).T
    weight, residual, first, score, second = np.hsplit(sums, [1, 2, 2 + count, 2 + 2 * count])
    centre = first / weight * level_is_free
    information = second.reshape(-1, count, count) - centre[:, :, None] * first[:, None, :]
    # A regressor that is constant, or a copy of another, leaves a direction without information.
    values, directions = np.linalg.eigh(information)
    values[values <= 1e-12 * second.max(axis=1, keepdims=True)] = np.inf
    along = np.einsum("pij,pi->pj", directions, score - centre * residual) / values
    change = np.einsum("pij,pj->pi", directions, along)
    if structure.multiplies:
        longest = np.sum(np.abs(change) * cells.reach, axis=1, keepdims=True)
        change /= np.maximum(longest / _LONGEST_STEP, 1)
    solution.slopes = solution.slopes + change
    level = structure.unlink(-np.sum(centre * change, axis=1))
    solution.collective = structure.join(solution.collective, level)
    return weight[:, 0]
