"""The regressors' step of a sweep. Each has one slope, on the scale on which effects add up."""

import numpy as np

from polars_cred.models.tariffs.cells.cells import Cells, Effects
from polars_cred.models.tariffs.solver.solution import Solution
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.shards.batches import Batch

# A step of Newton's method may change no cell's logarithm by more than this.
_LONGEST_STEP = 2.0


def free_sums(cells: Cells, structure: TariffStructure, rates: Effects) -> tuple[Array, Array]:
    """For each portfolio, the score and the information of the overall level and the slopes."""
    count = 1 + cells.slopes

    def summands(batch: Batch) -> list[Vector]:
        weight, residual = structure.working(batch["w"], batch["wx"], rates.on(batch))
        columns = [1.0, *batch["design"].T]
        weighted = [weight * each for each in columns]
        squares = (one * other for one in weighted for other in columns)
        return [*(residual * each for each in columns), *squares]

    score, information = np.hsplit(cells.by_portfolio(summands).T, [count])
    return score, information.reshape(-1, count, count)


def update_slopes(
    cells: Cells, structure: TariffStructure, solution: Solution, *, level_is_free: bool
) -> Vector:
    """Newton's step, on the collective too if it is free. Gives the portfolios' working weights.

    This is the joint step of a tariff without curves or interactions, for all portfolios at once.
    """
    scores, whole = free_sums(cells, structure, solution.rates(cells, structure.join))
    residual, score = scores[:, :1], scores[:, 1:]
    weight, first, second = whole[:, 0, :1], whole[:, 0, 1:], whole[:, 1:, 1:]
    centre = first / weight * level_is_free
    information = second - centre[:, :, None] * first[:, None, :]
    # A regressor that is constant, or a copy of another, leaves a direction without information.
    values, directions = np.linalg.eigh(information)
    values[values <= 1e-12 * second.max(axis=(1, 2))[:, None]] = np.inf
    along = np.einsum("pij,pi->pj", directions, score - centre * residual) / values
    change = np.einsum("pij,pj->pi", directions, along)
    if structure.multiplies:
        longest = np.sum(np.abs(change) * cells.reach, axis=1, keepdims=True)
        change /= np.maximum(longest / _LONGEST_STEP, 1)
    solution.slopes = solution.slopes + change
    level = structure.unlink(-np.sum(centre * change, axis=1))
    solution.collective = structure.join(solution.collective, level)
    return weight[:, 0]
