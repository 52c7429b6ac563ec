"""The one solver of the additive, multiplicative and marginal-totals tariffs.

A sweep takes each term in turn, removes the others from the data, and lets the term update itself
on what is left. All portfolios are swept together.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_cred.estimation.run import Unsettled
from polars_cred.models.tariffs import dispersion
from polars_cred.models.tariffs.blocks import Passes
from polars_cred.models.tariffs.cells import Cells
from polars_cred.models.tariffs.solution import Given, Solution, Trouble, each_portfolio
from polars_cred.models.tariffs.structures import Structure
from polars_cred.models.tariffs.terms.term import Setting, Term
from polars_cred.numerics.acceleration import Step, fixed_point
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.segments import ratio

_CURE = "Raise `max_iterations`, drop overlapping factors, or group thin fixed levels."


@dataclass
class Solver:
    cells: Cells
    structure: Structure
    terms: list[Term]
    within: Given
    # None to solve for it too.
    collective: Vector | None
    # Degrees of freedom that aliased fixed factors only seem to use.
    aliased: Index

    def solve(self, tolerance: float, sweeps: Iterable[int]) -> Solution:
        structure, start = self.structure, self._flat(self._start)
        start.within = self._flat_noise
        # Recoveries can leave no positive solution, and the effects then run off to infinity.
        recoveries = self.cells.portfolios.any(self.cells.loss < 0) & structure.multiplies
        with np.errstate(all="ignore" if recoveries.any() else None):
            found, iterations, settled = fixed_point(
                self._step_for, self._state(start), self._owner, tolerance, sweeps
            )
        found.iterations, found.aliased = iterations, self.aliased
        if structure.multiplies and self.within is None:
            # The collapse that a shrunk term looks for, when it is too slow to get there.
            collapsing = (iterations > 100) & (found.within < 0.0025 * self._flat_noise)
            found.trouble[~settled & collapsing] = Trouble.TOO_FEW
        failed = (~settled & (iterations > 100)) | (found.trouble == Trouble.TOO_FEW)
        found.trouble[recoveries & failed] = Trouble.NEGATIVE
        Unsettled.check(
            settled | (found.trouble > 0), self.cells.places, "The tariff", iterations.max(), _CURE
        )
        for term, own in zip(self._terms, found.terms, strict=True):
            term.finish(own)
        if self.collective is not None:
            if self._free_levels:
                # Such a term absorbs whatever a given collective is off by.
                term = self._terms[self._free_levels[0]]
                term.absorb(term.own(found), structure.remove(found.collective, self.collective))
            found.collective = self.collective.copy()
        return found

    # A sweep

    def _sweep(self, found: Solution) -> None:
        structure, blocks = self.structure, self._passes.blocks
        effects = {index: own.effect for index, own in enumerate(found.terms)}
        joined = dispersion.by_block(blocks, structure, effects)
        centres: list[Vector] = []
        for place, block in enumerate(blocks):
            inside = joined.pop(place)
            sums = structure.without(self._passes, place, joined)
            spread = block.combinations.levels.spread
            for index, factor in block.factors.items():
                own = found.terms[index]
                working = structure.working(sums, structure.join(inside, spread(found.collective)))
                own.weight, own.residual = map(factor.sum, working)
                centre = self._terms[index].update(found, own.weight, own.residual)
                centres += [] if centre is None else [centre]
                change = structure.remove(own.effect, effects[index])
                inside = structure.join(inside, change[factor.codes])
            joined[place] = inside

        if not self._free_levels:
            # For a power other than 1 the factors' centres need not agree. Moving the collective
            # by their average, once a sweep, keeps the answer free of the factors' order.
            shift = structure.unlink(structure.link(np.array(centres)).mean(axis=0))
            found.collective = structure.join(found.collective, shift)
        if self.within is None:
            self._estimate_noise(found)

    def _estimate_noise(self, found: Solution) -> None:
        pairs = list(zip(self._terms, found.terms, strict=True))
        # A lone risk under a given collective takes only its z of the one degree of freedom.
        own_z = sum(term.levels.sum(own.z) for term, own in pairs)
        shared = np.where(self._alone, own_z, 1.0 - self.aliased)
        used = [term.freedom(own, own.z) for term, own in pairs]
        found.within, freedom = dispersion.noise(self._terms, self._passes, found, used, shared)
        found.trouble[freedom < 1e-6] = Trouble.TOO_FEW

    # The sweep as a step from one vector to the next

    def _step_for(self, chosen: Mask) -> Step[Solution]:
        if chosen.all():
            return self._step
        return replace(
            self,
            cells=self.cells.among(chosen[self.cells.portfolios.owner]),
            collective=None if self.collective is None else self.collective[chosen],
            aliased=self.aliased[chosen],
        )._step

    def _step(self, state: Vector) -> tuple[Vector, Solution]:
        count = self.cells.portfolios.count
        edges = np.cumsum([count, *(factor.size for factor in self.cells.factors)])
        values = self.structure.unlink(state[:-count] * self._scale[:-count])
        collective, *effects = np.split(values, edges[:-1])
        found = self._flat(collective)
        for own, effect in zip(found.terms, effects, strict=True):
            own.effect = effect
        if self.within is None:
            found.within = self._flat_noise * state[-count:] ** 2
        self._sweep(found)
        stopped = (found.trouble == Trouble.TOO_FEW)[self._owner]
        return np.where(stopped, state, self._state(found)), found

    def _state(self, found: Solution) -> Vector:
        effects = np.concatenate([found.collective, *(own.effect for own in found.terms)])
        noise = np.ones_like(found.within)
        if self.within is None:
            noise = np.sqrt(np.maximum(ratio(found.within, self._flat_noise), 0))
        return np.concatenate([self.structure.link(effects), noise]) / self._scale

    def _flat(self, collective: Vector) -> Solution:
        within, terms = each_portfolio(self.within, self.cells), self._terms
        return Solution(
            collective.copy(), within, [t.flat() for t in terms], bool(self._free_levels)
        )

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
    def _terms(self) -> list[Term]:
        structure = self.structure
        recentres = self.collective is None or (bool(self._free_levels) and structure.balances)
        terms = [
            term.on(Setting(structure, self.cells, index, recentres, self.within is None))
            for index, term in enumerate(self.terms)
        ]
        for term in [term for term in terms if term.estimates_variance][:1]:
            term.alone = self._alone  # type: ignore[attr-defined]
        return terms

    @cached_property
    def _free_levels(self) -> list[int]:
        return [index for index, term in enumerate(self.terms) if term.sets_level]

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self.cells)

    @cached_property
    def _start(self) -> Vector:
        if self.collective is None or self._free_levels:
            return self.cells.average
        return self.collective

    @cached_property
    def _flat_noise(self) -> Vector:
        return dispersion.flat_noise(self.cells, self.structure, self._start)

    @cached_property
    def _alone(self) -> Mask:
        single = np.all([factor.levels.sizes == 1 for factor in self.cells.factors], axis=0)
        estimates = any(term.estimates_variance for term in self.terms)
        return np.asarray(
            single & (self.collective is not None and estimates and not self._free_levels)
        )
