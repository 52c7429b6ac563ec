"""The one solver of the additive, multiplicative and marginal-totals tariffs.

A sweep takes each factor in turn, removes the others from the data, and applies Bühlmann-Straub
to what is left. A fixed factor has z = 1. All portfolios are swept together.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_cred.estimation.run import Unsettled
from polars_cred.models.tariffs import dispersion
from polars_cred.models.tariffs.blocks import Passes
from polars_cred.models.tariffs.cells import Cells
from polars_cred.models.tariffs.regressors import Slopes
from polars_cred.models.tariffs.solution import Solution, Trouble, Variances
from polars_cred.models.tariffs.structures import Structure
from polars_cred.numerics.acceleration import Step, fixed_point
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio

# A product's effects stay above this, so that their logarithms exist. One that ends there has
# failed: through recoveries, or since claim-free levels took the dispersion to 0 with them.
_SMALLEST_EFFECT = 1e-10
_CURE = "Raise `max_iterations`, drop overlapping factors, or group thin fixed levels."


@dataclass
class Solver:
    cells: Cells
    structure: Structure
    given: Variances
    # None to solve for it too.
    collective: Vector | None
    # Degrees of freedom that aliased fixed factors only seem to use.
    aliased: Index

    def solve(self, tolerance: float, sweeps: Iterable[int]) -> Solution:
        structure, fixed = self.structure, self.given.fixed
        start = Solution.flat(self.cells, self.given, self._start, structure.neutral)
        start.within = self._flat_noise
        # Recoveries can leave no positive solution, and the effects then run off to infinity.
        recoveries = self.cells.portfolios.any(self.cells.loss < 0) & bool(structure.neutral)
        with np.errstate(all="ignore" if recoveries.any() else None):
            found, iterations, settled = fixed_point(
                self._step_for, self._state(start), self._owner, tolerance, sweeps
            )
        found.iterations = iterations
        if structure.neutral and self.given.within is None:
            # The collapse of `_update`, when it is too slow to get there.
            collapsing = (iterations > 100) & (found.within < 0.0025 * self._flat_noise)
            found.trouble[~settled & collapsing] = Trouble.TOO_FEW
        failed = (~settled & (iterations > 100)) | (found.trouble == Trouble.TOO_FEW)
        found.trouble[recoveries & failed] = Trouble.NEGATIVE
        Unsettled.check(
            settled | (found.trouble > 0), self.cells.places, "The tariff", iterations.max(), _CURE
        )
        if self.collective is not None:
            if fixed:
                # Fixed effects absorb whatever a given collective is off by.
                offset = structure.remove(found.collective, self.collective)
                offset = self.cells.factors[fixed[0]].levels.spread(offset)
                found.effects[fixed[0]] = structure.join(found.effects[fixed[0]], offset)
            found.collective = self.collective.copy()
        return found

    # A sweep

    def _sweep(self, found: Solution) -> None:
        structure, blocks, fixed = self.structure, self._passes.blocks, self.given.fixed
        every = range(len(found.effects))
        joined = dict(dispersion.by_block(blocks, structure, every, found.effects.__getitem__))
        centres: list[Vector] = []
        level_weights: list[Vector] = []
        for place, block in enumerate(blocks):
            own = joined.pop(place)
            sums = structure.without(self._passes, place, joined)
            spread = block.combinations.levels.spread
            for index, factor in block.factors.items():
                old = found.effects[index]
                working = structure.working(sums, structure.join(own, spread(found.collective)))
                weight, residual = map(factor.sum, working)
                if index in self.cells.linear:
                    self._update_slopes(found, weight, residual)
                else:
                    centres.append(
                        self._update(found, index, *structure.margin(weight, residual, old))
                    )
                own = structure.join(own, structure.remove(found.effects[index], old)[factor.codes])
                level_weights.append(weight)
            joined[place] = own

        if not fixed:
            # For a power other than 1 the factors' centres need not agree. Moving the collective
            # by their average, once a sweep, keeps the answer free of the factors' order.
            shift = structure.unlink(structure.link(np.array(centres)).mean(axis=0))
            found.collective = structure.join(found.collective, shift)
        if self.given.within is None:
            # A lone risk under a given collective takes only its z of the one degree of freedom.
            own_z = sum(f.levels.sum(z) for f, z in zip(self.cells.factors, found.z, strict=True))
            shared = np.where(self._alone, own_z, 1.0 + self.cells.design.shape[1] - self.aliased)
            found.within, freedom = dispersion.noise(
                self.cells,
                structure,
                self._passes,
                found,
                fixed + self.cells.linear,
                level_weights,
                shared,
            )
            found.trouble[freedom < 1e-6] = Trouble.TOO_FEW

    def _update(self, found: Solution, index: int, u: Vector, x: Vector) -> Vector:
        """Bühlmann-Straub on a factor's levels, of weights `u` and means `x`; their centre."""
        structure, levels = self.structure, self.cells.factors[index].levels
        neutral = structure.neutral
        if index in self.given.fixed:
            z, shares = np.ones_like(u), self._level_weights[index]
        else:
            if self.given.between[index] is None:
                found.between_raw[index] = self._between(index, u, x, found.within)
            between = np.fmax(found.between_raw[index], 0)
            k = ratio(found.within * structure.noise_factor(between), between)
            z = u / (u + levels.spread(k)) * levels.spread(between > 0)
            shares = np.where(levels.spread(between > 0), z, u)

        centre = np.full(levels.count, neutral)
        if self._recentres or index in self.given.fixed:
            centre = levels.mean(x, shares)
            centre = np.maximum(centre, _SMALLEST_EFFECT) if neutral else centre
        relative = structure.remove(x, levels.spread(centre))
        new = relative if index in self.given.fixed else neutral + z * (relative - neutral)
        if neutral:
            found.trouble[levels.any(new < -_SMALLEST_EFFECT)] = Trouble.NEGATIVE
            if self.given.within is None and index not in self.given.fixed:
                found.trouble[levels.any(np.abs(new) < _SMALLEST_EFFECT)] = Trouble.TOO_FEW
            # Early sweeps may overshoot below 0. Halving lets the later ones recover.
            halved = np.maximum(found.effects[index] / 2, _SMALLEST_EFFECT)
            new = np.where(new > 0, new, halved)
        if index in self.given.fixed:
            found.collective = structure.join(found.collective, centre)
        found.effects[index], found.z[index] = new, z
        return centre

    def _update_slopes(self, found: Solution, weight: Vector, residual: Vector) -> None:
        structure, free_level = self.structure, self._recentres or bool(self.given.fixed)
        line, level = self._slopes.step(
            weight, residual, free_level=free_level, limited=bool(structure.neutral)
        )
        found.effects[-1] = structure.join(found.effects[-1], structure.unlink(line))
        found.collective = structure.join(found.collective, structure.unlink(level))

    def _between(self, index: int, u: Vector, x: Vector, within: Vector) -> Vector:
        levels = self.cells.factors[index].levels
        spread, noise = between_parts(levels, u, x)
        # With the collective known, one risk's distance from it says how far risks differ.
        alone = self._alone & (index == [each is None for each in self.given.between].index(True))
        spread = np.where(alone, levels.sum((x - self.structure.neutral) ** 2), spread)
        noise = np.where(alone, levels.sum(1 / u), noise)
        between = self.structure.between(spread, noise * within)
        return np.where((levels.sizes > 1) | alone, between, np.nan)

    # The sweep as a step from one vector to the next

    def _step_for(self, chosen: Mask) -> Step[Solution]:
        if chosen.all():
            return self._step
        return replace(
            self,
            cells=self.cells.among(chosen[self.cells.portfolios.owner]),
            given=self.given.among(chosen),
            collective=None if self.collective is None else self.collective[chosen],
            aliased=self.aliased[chosen],
        )._step

    def _step(self, state: Vector) -> tuple[Vector, Solution]:
        count = self.cells.portfolios.count
        edges = np.cumsum([count, *(factor.size for factor in self.cells.factors)])
        values = self.structure.unlink(state[:-count] * self._scale[:-count])
        collective, *effects = np.split(values, edges[:-1])
        found = Solution.flat(self.cells, self.given, collective, self.structure.neutral)
        found.effects = effects
        if self.given.within is None:
            found.within = self._flat_noise * state[-count:] ** 2
        self._sweep(found)
        stopped = (found.trouble == Trouble.TOO_FEW)[self._owner]
        return np.where(stopped, state, self._state(found)), found

    def _state(self, found: Solution) -> Vector:
        linked = self.structure.link(np.concatenate([found.collective, *found.effects]))
        noise = np.ones_like(found.within)
        if self.given.within is None:
            noise = np.sqrt(np.maximum(ratio(found.within, self._flat_noise), 0))
        return np.concatenate([linked, noise]) / self._scale

    @cached_property
    def _owner(self) -> Index:
        portfolios = np.arange(self.cells.portfolios.count)
        return np.concatenate(
            [portfolios, *(f.levels.owner for f in self.cells.factors), portfolios]
        )

    @cached_property
    def _scale(self) -> Vector:
        scale = self.structure.scale(self.cells)[self._owner]
        scale[-self.cells.portfolios.count :] = 1
        return scale

    # What no sweep changes

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self.cells)

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes(self.cells)

    @cached_property
    def _level_weights(self) -> dict[int, Vector]:
        return {i: f.sum(b.weight) for b in self._passes.blocks for i, f in b.factors.items()}

    @cached_property
    def _start(self) -> Vector:
        if self.collective is None or self.given.fixed:
            return self.cells.average
        return self.collective

    @cached_property
    def _flat_noise(self) -> Vector:
        return dispersion.flat_noise(self.cells, self.structure, self._start)

    @cached_property
    def _recentres(self) -> bool:
        return self.collective is None or (bool(self.given.fixed) and self.structure.balances)

    @cached_property
    def _alone(self) -> Mask:
        single = np.all([factor.levels.sizes == 1 for factor in self.cells.factors], axis=0)
        estimates = any(each is None for each in self.given.between)
        return np.asarray(
            single & (self.collective is not None and estimates and not self.given.fixed)
        )


def between_parts(levels: Segments, u: Vector, x: Vector) -> tuple[Vector, Vector]:
    """B/c as spread − noise · within: `variance.between_sums` for one factor's levels."""
    total = levels.sum(u)
    c = (total - levels.sum(u**2) / total) * (levels.sizes > 1)
    spread = levels.sum(u * (x - levels.spread(levels.sum(u * x) / total)) ** 2)
    return ratio(spread, c), ratio(levels.sizes - 1.0, c)
