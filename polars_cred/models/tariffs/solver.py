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
from polars_cred.models.tariffs.blocks import by_block
from polars_cred.models.tariffs.cells import Cells
from polars_cred.models.tariffs.nesting import Nesting
from polars_cred.models.tariffs.passes import Passes
from polars_cred.models.tariffs.solution import Failure, Given, Solution, each_portfolio
from polars_cred.models.tariffs.structures import TariffStructure
from polars_cred.models.tariffs.terms.term import Term, TermContext
from polars_cred.numerics.acceleration import Step, fixed_point
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.segments import ratio

_ROUNDS = 3
_CURE = (
    "Raise `max_iterations`, drop overlapping factors, or group thin fixed levels. With many "
    "claim-free rows, `power` must be below 2."
)


@dataclass
class Solver:
    cells: Cells
    structure: TariffStructure
    terms: list[Term]
    within: Given
    # None to solve for it too.
    collective: Vector | None
    # Degrees of freedom that aliased fixed factors only seem to use.
    aliased: Index
    # Whether the collective is the user's, and not a mean of the data.
    collective_is_given: bool = False
    # A tolerance that will do, where the solution is only a step on the way.
    enough: float = 0.0

    def solve(self, tolerance: float, sweeps: Iterable[int]) -> Solution:
        structure, start = self.structure, self._flat(self._start)
        start.within = self._flat_noise
        # Recoveries can leave no positive solution, and the effects then run off to infinity.
        recoveries = self.cells.portfolios.any(self.cells.loss < 0) & structure.multiplies
        with np.errstate(all="ignore" if recoveries.any() else None):
            solution, iterations, settled = fixed_point(
                self._step_for, self._state(start), self._owner, tolerance, sweeps
            )
        solution.iterations, solution.aliased = iterations, self.aliased
        if self.within is None:
            # The noise is collapsing to 0, if too slowly to get there.
            collapsing = (iterations > 100) & (solution.within < 0.0025 * self._flat_noise)
            solution.failure[~settled & collapsing] = Failure.NO_NOISE
        failed = (~settled & (iterations > 100)) | (solution.failure > 0)
        solution.failure[recoveries & failed] = Failure.NEGATIVE
        Unsettled.check(
            settled | (solution.failure > 0),
            self.cells.places,
            "The tariff",
            iterations.max(),
            _CURE,
        )
        for term, own in zip(self._terms, solution.terms, strict=True):
            term.finish(own)
        if self.collective is not None:
            if self._free_levels:
                # Such a term absorbs whatever a given collective is off by.
                term = self._terms[self._free_levels[0]]
                term.absorb(
                    term.estimate_in(solution),
                    structure.remove(solution.collective, self.collective),
                )
            solution.collective = self.collective.copy()
        return solution

    # A sweep

    def _sweep(self, solution: Solution) -> None:
        structure, blocks = self.structure, self.passes.blocks
        effects = {index: estimate.effect for index, estimate in enumerate(solution.terms)}
        joined = by_block(blocks, structure.join, effects)
        centres: dict[int, Vector] = {}
        for place, block in enumerate(blocks):
            inside = joined.pop(place)
            sums = structure.without(self.passes, place, joined)
            spread = block.combinations.spread
            # A pass over the cells costs more than further rounds on the block's table.
            rounds = _ROUNDS if len(blocks) > 1 and len(block.factors) > 1 else 1
            for index, factor in [*block.factors.items()] * rounds:
                estimate = solution.terms[index]
                working = structure.working(
                    sums, structure.join(inside, spread(solution.collective))
                )
                estimate.before = [each.effect for each in solution.terms]
                estimate.weight, estimate.residual = map(factor.sum, working)
                if (centre := self._update(index, solution)) is not None:
                    centres[index] = centre
                change = structure.remove(estimate.effect, estimate.before[index])
                inside = structure.join(inside, change[factor.codes])
            joined[place] = inside

        if not self._free_levels:
            # For a power other than 1 the factors' centres need not agree. Moving the collective
            # by their average, once a sweep, keeps the answer free of the factors' order.
            shift = structure.unlink(structure.link(np.array([*centres.values()])).mean(axis=0))
            solution.collective = structure.join(solution.collective, shift)
        for term in self._terms:
            term.settle(solution)
        if self.within is None:
            # The last block's sums still hold, since no other block has moved after it.
            working = structure.working(sums, structure.join(inside, spread(solution.collective)))
            self._estimate_noise(solution, blocks[-1].combinations.sum(working[0]))

    def _update(self, index: int, solution: Solution) -> Vector | None:
        estimate, collective, power = (
            solution.terms[index],
            solution.collective,
            self.structure.power,
        )
        centre = self._terms[index].update(solution, estimate.weight, estimate.residual)
        if self.within is None and power:
            # The dispersion is relative to the collective. If it lagged a sweep behind, it and
            # the between variances could chase each other for ever.
            solution.within = solution.within * (collective / solution.collective) ** power
        return centre

    def _estimate_noise(self, solution: Solution, total_weight: Vector) -> None:
        """`total_weight` is each portfolio's working weight under the solution's effects."""
        pairs = list(zip(self._terms, solution.terms, strict=True))
        used = [
            term.freedom(estimate, self._nesting.credibility(solution, term.context.index))
            for term, estimate in pairs
        ]
        shared = 1 - self.aliased.astype(float)
        for term, estimate in pairs:
            # A term that stands in for the collective takes only a share of its degree of freedom.
            share = term.levels.mean(estimate.z, estimate.z)
            shared = np.where(term.context.offsets_collective, share, shared)
        # A leverage is a share of its level's working weight. Against the weight from before the
        # term's update it could pass 1, so the weights are brought up to date.
        weights = []
        for index, (term, estimate) in enumerate(pairs):
            change = self.structure.remove(estimate.effect, estimate.before[index])
            weight = estimate.weight * self.structure.weight_factor(change)
            weights.append(weight * term.levels.spread(total_weight / term.levels.sum(weight)))
        noise, freedom = dispersion.noise(self._terms, self.passes, solution, used, shared, weights)
        # A sweep that leaves nothing to estimate the noise from may be a passing state. It keeps
        # the noise as it was, and the failure only counts if the iteration ends there.
        exact = freedom < 1e-6
        solution.within = np.where(exact, solution.within, noise)
        solution.failure[exact] = Failure.TOO_FEW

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
        sizes = [self.cells.portfolios.count, *(factor.size for factor in self.cells.factors)]
        linked, rest = np.split(state * self._scale, [sum(sizes)])
        collective, *effects = np.split(self.structure.unlink(linked), np.cumsum(sizes[:-1]))
        noise, *carried = rest.reshape(-1, sizes[0])
        solution = self._flat(collective)
        for estimate, effect in zip(solution.terms, effects, strict=True):
            estimate.effect = effect
        for index, values in zip(self._carrying, carried, strict=True):
            solution.terms[index].carried = values
        if self.within is None:
            solution.within = self._flat_noise * noise**2
        self._sweep(solution)
        # Nothing brings back a noise that has fallen to 0.
        stopped = (solution.failure == Failure.NO_NOISE)[self._owner]
        return np.where(stopped, state, self._state(solution)), solution

    def _state(self, solution: Solution) -> Vector:
        """The linked effects, the noise's root, and the carried variances: all without units."""
        effects = np.concatenate(
            [solution.collective, *(estimate.effect for estimate in solution.terms)]
        )
        noise = np.ones_like(solution.within)
        if self.within is None:
            noise = np.sqrt(np.maximum(ratio(solution.within, self._flat_noise), 0))
        carried = (solution.terms[index].carried for index in self._carrying)
        return np.concatenate([self.structure.link(effects), noise, *carried]) / self._scale

    def _flat(self, collective: Vector) -> Solution:
        within, terms = each_portfolio(self.within, self.cells), self._terms
        return Solution(
            collective.copy(), within, [t.flat() for t in terms], bool(self._free_levels)
        )

    @cached_property
    def _owner(self) -> Index:
        portfolios = np.arange(self.cells.portfolios.count)
        levels = (factor.levels.owner for factor in self.cells.factors)
        return np.concatenate([portfolios, *levels, *[portfolios] * (1 + len(self._carrying))])

    @cached_property
    def _scale(self) -> Vector:
        unit = self.structure.scale(self.cells)
        levels = (unit[factor.levels.owner] for factor in self.cells.factors)
        return np.concatenate([unit, *levels, np.ones_like(unit), *[unit**2] * len(self._carrying)])

    # What no sweep changes

    @cached_property
    def _terms(self) -> list[Term]:
        structure = self.structure
        recentres = self.collective is None or (bool(self._free_levels) and structure.balances)
        context = TermContext(
            structure, self.cells, 0, recentres, self.within is None, self._nesting
        )
        return [
            term.on(replace(context, index=index, offsets_collective=self.offset_term == index))
            for index, term in enumerate(self.terms)
        ]

    @cached_property
    def _nesting(self) -> Nesting:
        children = [index for index, term in enumerate(self.terms) if term.can_be_child]
        others = [
            i for i, term in enumerate(self.terms) if term.can_be_parent and i not in children
        ]
        return Nesting(self.cells, self.structure, children, others)

    @cached_property
    def offset_term(self) -> Index:
        """For each portfolio, the term whose variance takes in what a given collective is off by.

        With the fewest levels, it adds the least noise. It is −1 where there is none.
        """
        sizes = np.full((len(self.terms), self.cells.portfolios.count), np.inf)
        for index, term in enumerate(self.terms):
            if term.estimates_variance and self.collective_is_given and not self._free_levels:
                levels = self.cells.factors[index].levels.sizes
                # A lone level comes last, since it would only stand for another collective.
                levels = np.where(levels > 1, levels, len(self.cells.weight) + 1)
                sizes[index] = np.where(self._nesting.has_parent(index), np.inf, levels)
        return np.where(np.isfinite(np.min(sizes, axis=0)), np.argmin(sizes, axis=0), -1)

    @cached_property
    def _carrying(self) -> list[int]:
        return [index for index, term in enumerate(self.terms) if term.carries]

    @cached_property
    def _free_levels(self) -> list[int]:
        return [index for index, term in enumerate(self.terms) if term.sets_level]

    @cached_property
    def passes(self) -> Passes:
        return Passes(self.cells)

    @cached_property
    def _start(self) -> Vector:
        if self.collective is None or self._free_levels:
            return self.cells.average
        return self.collective

    @cached_property
    def _flat_noise(self) -> Vector:
        return dispersion.flat_noise(self.cells, self.structure, self._start)
