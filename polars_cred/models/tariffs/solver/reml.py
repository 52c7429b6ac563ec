"""Restricted maximum likelihood for the additive model's variances.

With λ = σ²/τ² for each shrunk factor, C = Z'WZ + diag(λ) is the matrix of the mixed-model
equations, and up to a constant

    deviance = (N − p) log σ² + log |C| − Σ J log λ + (residual squares + Σ λ Ψ²) / σ²

where p is the rank of the fixed part and J a factor's number of levels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_cred.errors import DataError
from polars_cred.estimation.run import Run, Unsettled
from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Cells, ObservationSums
from polars_cred.models.tariffs.solver.identification import FixedDesign
from polars_cred.numerics import design
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.shards.batches import Batch
from polars_cred.shards.store import InMemory

# Bounds on a typical level's z/(1 − z). At the lower one the variance is taken as 0.
_LEAST_ODDS, _MOST_ODDS = 1e-8, 1e10


class GivenVariances(NamedTuple):
    """None stands for one that is to be estimated."""

    within: float | None
    # For each shrunk factor, by its place.
    between: dict[int, float | None]
    fixed: list[int]


def reml(
    cells: Cells, given: GivenVariances, collective: Vector | None, run: Run, most: int
) -> Array:
    """A row for σ² and one for each τ². σ² is NaN where the fixed factors leave nothing for it.

    With a `collective`, the effects vary about that, and no overall level is estimated.
    """
    remaining = FixedDesign.on(cells, [*given.between, *given.fixed]).dense_levels.max()
    if remaining > design.MOST_DENSE_LEVELS:
        raise DataError(
            f'method="reml" takes at most {design.MOST_DENSE_LEVELS:,} levels outside the largest '
            f'factor, and here there are {remaining:,}. Use method="iterative".'
        )
    found = np.full((1 + len(given.between), len(cells.places)), np.nan)
    for index, own in enumerate(_portfolios(cells)):
        equations = _Equations(own, given, None if collective is None else collective[index])
        if given.within is not None or equations.freedom >= 1:
            found[:, index] = _maximised(_RemlSearch(own, given, equations, run.sweeps(most)))
    return found


class _OnePortfolio(NamedTuple):
    place: int
    # Its levels are numbered from 0, and each factor has this many.
    batch: Batch
    sizes: list[int]
    slopes: int


def _portfolios(cells: Cells) -> Iterator[_OnePortfolio]:
    """Each step of the search needs every cell's residual, so the cells are brought together."""
    shards = cells.shards.only(range(len(cells.shards)))
    assert isinstance(shards, InMemory)
    shard = shards.joined(lambda column: np.argsort(column("portfolio"), kind="stable"))
    starts = np.searchsorted(shard["portfolio"], np.arange(cells.portfolios + 1))
    for index, place in enumerate(cells.places.tolist()):
        own = {name: each[starts[index] : starts[index + 1]] for name, each in shard.items()}
        own["portfolio"] = own["portfolio"] - index
        for factor, each in enumerate(cells.factors):
            own[level_column(factor)] = own[level_column(factor)] - each.levels.starts[index]
        sizes = [int(each.levels.sizes[index]) for each in cells.factors]
        yield _OnePortfolio(place, Batch.whole(own), sizes, cells.slopes)


def _maximised(search: "_RemlSearch") -> list[float]:
    from scipy.optimize import minimize, root

    if not search.bounds:
        return search.variances(np.empty(0))
    lower, upper = np.transpose(search.bounds)
    options = {"ftol": 1e-14, "gtol": 1e-7}
    best = minimize(
        search.deviance, search.start, jac=True, method="L-BFGS-B", bounds=search.bounds,
        options=options,
    ).x  # fmt: skip
    inside = (best > lower) & (best < upper)

    def slopes(values: Vector) -> Vector:
        point = best.copy()
        point[inside] = np.clip(values, lower[inside], upper[inside])
        return np.asarray(search.deviance(point)[1][inside])

    if inside.any():
        # The deviance is too flat at its minimum to give every digit. Its slope is not.
        polished = root(slopes, best[inside], options={"xtol": 1e-10, "eps": 1e-12})
        if np.abs(polished.x - best[inside]).max() < 0.01:
            best[inside] = np.clip(polished.x, lower[inside], upper[inside])
        if np.abs(slopes(best[inside])).max() > 1e-3:
            raise search.unsettled
    return search.variances(best)


class _RemlSearch:
    """The deviance over log(1 + odds) for each free τ², then log σ² if that is free.

    Each is scaled by the root of its number of levels or observations, so that all bend alike.
    """

    def __init__(
        self,
        cells: _OnePortfolio,
        given: GivenVariances,
        equations: "_Equations",
        sweeps: Iterator[int],
    ) -> None:
        self._given, self._equations, self._sweeps = given, equations, sweeps
        self.unsettled = Unsettled(cells.place, 'REML did not converge. Try method="iterative".')
        self._free = [index for index in equations.shrunk if given.between[index] is None]
        sizes = np.array([cells.sizes[index] for index in self._free], dtype=float)
        sums = ObservationSums.of(cells.batch)
        self._level_weight = sums.w.sum() / sizes
        squares = np.sum(sums.squares_about(np.zeros(1)))
        self._flat_noise = float(squares / max(sums.n.sum() - 1, 1)) or 1.0

        limits = [(np.log1p(_LEAST_ODDS), np.log1p(_MOST_ODDS))] * len(sizes)
        start = [1.0] * len(sizes)
        if given.within is None:
            limits, start = [*limits, (-25.0, 5.0)], [*start, -0.3]
            sizes = np.append(sizes, equations.freedom)
        self._scale = np.sqrt(sizes)
        self.start = self._scale * start
        self.bounds = [
            (low * scale, high * scale)
            for (low, high), scale in zip(limits, self._scale, strict=True)
        ]

    def variances(self, point: Vector) -> list[float]:
        within, odds, between = self._unpack(point)
        for index, value in zip(self._free, odds, strict=True):
            if value < 2 * _LEAST_ODDS:
                between[index] = 0.0
        return [within, *between.values()]

    def deviance(self, point: Vector) -> tuple[float, Vector]:
        if next(self._sweeps, None) is None:
            raise self.unsettled
        within, odds, between = self._unpack(point)
        value, by_within, by_ratio = self._equations.deviance(within, between)
        slopes = [by_ratio[index] * (1 + 1 / o) for index, o in zip(self._free, odds, strict=True)]
        if self._given.within is None:
            # Raising σ² lowers τ²/σ² for the factors whose τ² is given.
            held = sum(slope for index, slope in by_ratio.items() if index not in self._free)
            slopes.append(by_within - held)
        return value, np.array(slopes) / self._scale

    def _unpack(self, point: Vector) -> tuple[float, Vector, dict[int, float]]:
        values, within = point / self._scale, self._given.within
        if within is None:
            within = self._flat_noise * float(np.exp(values[-1]))
        odds = np.expm1(values[: len(self._free)])
        between = {index: float(each or 0) for index, each in self._given.between.items()}
        for index, ratio in zip(self._free, odds / self._level_weight, strict=True):
            between[index] = float(ratio * within)
        return float(within), odds, between


class _Equations:
    """The mixed-model equations, with the largest factor eliminated."""

    def __init__(
        self, cells: _OnePortfolio, given: GivenVariances, collective: float | None
    ) -> None:
        self._sums = ObservationSums.of(cells.batch)
        self._mean = self._sums.x - (collective or 0)
        self.shrunk = [
            index
            for index, variance in given.between.items()
            if variance != 0 and (cells.sizes[index] > 1 or collective is not None)
        ]
        owners = {index: np.zeros(cells.sizes[index], dtype=np.intp) for index in given.fixed}
        first, *rest = FixedDesign.of(owners, 1, cells.slopes).columns(cells.batch)
        unshrunk = design.DesignEquations(first, rest, np.ones_like(self._mean))
        kept = unshrunk.others[:, design.independent(unshrunk)]
        levels = unshrunk.largest if collective is None else unshrunk.largest[:, :0]
        self.freedom = self._sums.n.sum() - levels.shape[1] - kept.shape[1]

        # Each block of columns, with the shrunk factor that it belongs to, or -1.
        columns = [(-1, levels)]
        columns += [
            (i, design.indicators(cells.batch[level_column(i)], cells.sizes[i]))
            for i in self.shrunk
        ]
        columns.sort(key=lambda block: -block[1].shape[1])
        columns.append((-1, kept))
        self._owner = np.concatenate([np.full(matrix.shape[1], i) for i, matrix in columns])
        largest, *others = (matrix for _, matrix in columns)
        self._blocks = design.DesignEquations(largest, others, self._sums.w)

    def deviance(
        self, within: float, between: dict[int, float]
    ) -> tuple[float, float, dict[int, float]]:
        """The deviance, its slope in log σ², and its slopes in each log(τ²/σ²)."""
        from scipy.linalg import cholesky
        from scipy.linalg.lapack import dpotri

        blocks, sums = self._blocks, self._sums
        penalty = np.zeros(len(self._owner))
        for index in self.shrunk:
            penalty[self._owner == index] = within / between[index]
        split = len(blocks.diagonal)
        diagonal = blocks.diagonal + penalty[:split]
        remainder = (blocks.rest - blocks.through(1 / diagonal)).toarray() + np.diag(
            penalty[split:]
        )
        root, inverse = remainder, remainder
        if remainder.size:
            root = cholesky(remainder, check_finite=False)
            upper = dpotri(root)[0]
            inverse = upper + np.triu(upper, 1).T

        loss = sums.w * self._mean
        alone = blocks.largest.T @ loss / diagonal
        others = inverse @ (blocks.others.T @ loss - blocks.cross.T @ alone)
        largest = alone - blocks.cross @ others / diagonal
        effects = np.concatenate([largest, others])
        residual = self._mean - blocks.largest @ largest - blocks.others @ others
        squares = np.sum(sums.squares + sums.w * residual**2) + np.sum(penalty * effects**2)

        # The traces of C⁻¹: the eliminated factor's as a whole, the others' level by level.
        eliminated = np.sum(1 / diagonal) + blocks.through(diagonal**-2.0).multiply(inverse).sum()
        variance = np.concatenate([np.full(split, eliminated / max(split, 1)), inverse.diagonal()])
        by_level = 1 - penalty * (variance + effects**2 / within)
        by_ratio = {index: float(by_level[self._owner == index].sum()) for index in self.shrunk}

        determinant = np.log(diagonal).sum() + 2 * np.log(root.diagonal()).sum()
        value = self.freedom * np.log(within) + determinant - np.log(penalty[penalty > 0]).sum()
        return float(value + squares / within), float(self.freedom - squares / within), by_ratio
