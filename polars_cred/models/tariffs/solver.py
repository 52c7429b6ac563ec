"""The one solver of the additive, multiplicative and marginal-totals tariffs.

A sweep takes each factor in turn, removes the others from the data, and applies Bühlmann-Straub
to what is left. A fixed factor has z = 1.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from polars_cred.errors import ConvergenceError
from polars_cred.models.tariffs.cells import TooFewObservations
from polars_cred.models.tariffs.structures import Structure
from polars_cred.numerics.acceleration import fixed_point
from polars_cred.numerics.arrays import Vector

# The between variance that gives z = 1.
FIXED = math.inf
# A product's effects stay positive, so that their logarithms exist.
_SMALLEST_EFFECT = 1e-30
# Claim-free levels can be fitted ever more closely, which takes the dispersion to 0 with them.
_COLLAPSED = 1e-10


@dataclass(frozen=True)
class Variances:
    """None stands for one that is to be estimated."""

    within: float | None
    between: Sequence[float | None]


@dataclass
class Solution:
    collective: float
    within: float | None
    effects: list[Vector] = field(default_factory=list)
    z: list[Vector] = field(default_factory=list)
    # Before truncation at 0. None where a factor has a single level.
    between_raw: list[float | None] = field(default_factory=list)
    iterations: int = 0


@dataclass
class Solver:
    structure: Structure
    given: Variances
    # Degrees of freedom that aliased fixed factors only seem to use.
    aliased: int = 0

    def solve(self, collective: float | None, tolerance: float, sweeps: Iterable[int]) -> Solution:
        """With `collective` None, solve for it too."""
        structure, cells = self.structure, self.structure.cells
        has_fixed = FIXED in self.given.between
        recentre = collective is None or (has_fixed and structure.balances)
        start = float(np.average(cells.mean, weights=cells.weight))
        if collective is not None and not has_fixed:
            start = collective
        flat = np.full_like(cells.mean, start)
        flat_noise = structure.residual_squares(flat)
        if flat_noise < 1e-4 * structure.residual_squares(flat * (1 + 1e-12)):
            flat_noise = 0.0  # Constant data: what is left is rounding.
        flat_noise /= max(cells.observations - 1, 1)
        edges = np.cumsum([1, *(factor.size for factor in cells.factors)])

        noises: list[float] = []

        def sweep(state: Vector) -> tuple[Vector, Solution]:
            mean, *effects = np.split(structure.unlink(state[:-1]), edges[:-1])
            within = self.given.within
            if within is None:
                within = flat_noise * state[-1] ** 2
            found = self._sweep(float(mean[0]), effects, within, recentre=recentre)
            linked = structure.link(np.concatenate([[found.collective], *found.effects]))
            noise = 1.0
            if self.given.within is None and flat_noise and found.within is not None:
                noise = math.sqrt(found.within / flat_noise)
            noises.append(noise)
            return np.append(linked, noise), found

        state = np.zeros(edges[-1] + 1)
        state[0], state[-1] = structure.link(np.array([start]))[0], 1.0
        try:
            solution, iterations = fixed_point(sweep, state, tolerance, sweeps)
        except ConvergenceError:
            # The same collapse as in `_sweep`, when it is too slow to get there.
            collapsing = len(noises) > 100 and min(noises) < 0.05
            if structure.neutral and collapsing and (cells.mean == 0).any():
                raise TooFewObservations from None
            raise
        solution.iterations = iterations

        if collective is not None and has_fixed:
            # Fixed effects absorb whatever a given collective is off by.
            first = self.given.between.index(FIXED)
            offset = structure.remove(solution.collective, collective)
            solution.effects[first] = structure.join(solution.effects[first], offset)
        if collective is not None:
            solution.collective = collective
        return solution

    def _sweep(
        self, mean: float, effects: list[Vector], within: float, *, recentre: bool
    ) -> Solution:
        structure, cells = self.structure, self.structure.cells
        join, remove, neutral = structure.join, structure.remove, structure.neutral
        fitted = np.full_like(cells.mean, mean)
        for index, effect in enumerate(effects):
            structure.apply(fitted, index, effect)

        found, centres = Solution(mean, self.given.within), []
        for index, old in enumerate(effects):
            u, x = structure.margin(index, fitted, old)
            between = self.given.between[index]
            if between is None:
                between = self._between(u, x, within)
            z = self._z(u, within, between)
            if between == FIXED:
                centre = float(np.average(x, weights=structure.level_weights[index]))
                found.collective = join(found.collective, centre)
                new, change = remove(x, centre), remove(x, old)
            else:
                centre = np.average(x, weights=z if z.any() else u) if recentre else neutral
                centres.append(centre)
                new = neutral + z * (remove(x, centre) - neutral)
                if neutral and self.given.within is None and new.min() < _COLLAPSED:
                    raise TooFewObservations
                new = np.maximum(new, _SMALLEST_EFFECT) if neutral else new
                change = remove(new, old)
            structure.apply(fitted, index, change)
            found.effects.append(new)
            found.z.append(z)
            found.between_raw.append(between)

        if FIXED not in self.given.between:
            # For a power other than 1 the factors' centres need not agree. Moving the collective
            # by their average, once a sweep, keeps the answer free of the factors' order.
            shift = structure.unlink(structure.link(np.array(centres)).mean(keepdims=True))[0]
            found.collective = join(found.collective, shift)
            join(fitted, shift, out=fitted)
        if self.given.within is None:
            found.within = structure.residual_squares(fitted) / self._freedom(found.z)
        return found

    def _between(self, u: Vector, x: Vector, within: float) -> float | None:
        spread, noise = between_parts(u, x)
        return self.structure.between(spread, noise * within) if len(u) > 1 else None

    def _z(self, u: Vector, within: float, between: float | None) -> Vector:
        if between is None or between <= 0:
            return np.zeros_like(u)
        if between == FIXED:
            return np.ones_like(u)
        return u / (u + within * self.structure.noise_factor(between) / between)

    def _freedom(self, factors: list[Vector]) -> float:
        used = 1 + sum(z.sum() - np.sum(z**2) / z.sum() for z in factors if z.any()) - self.aliased
        freedom = float(self.structure.cells.observations - used)
        if freedom < 1e-6:
            raise TooFewObservations
        return freedom


def between_parts(u: Vector, x: Vector) -> tuple[float, float]:
    """B/c as spread − noise · within: `variance.between_sums` for one factor's levels."""
    if len(u) < 2:
        return 0.0, 0.0
    c = u.sum() - np.sum(u**2) / u.sum()
    return float(np.sum(u * (x - np.average(x, weights=u)) ** 2) / c), float((len(u) - 1) / c)
