"""The one solver of the additive, multiplicative and marginal-totals tariffs.

A sweep takes each term in turn, removes the others from the data, and lets the term update itself
on what is left. All portfolios are swept together.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from polars_cred.estimation.large_observations import signs_of_counts
from polars_cred.estimation.run import Unsettled
from polars_cred.models.tariffs.cells.cells import Cells
from polars_cred.models.tariffs.solver import dispersion
from polars_cred.models.tariffs.solver.joint import JointStep
from polars_cred.models.tariffs.solver.nesting import Nesting
from polars_cred.models.tariffs.solver.portfolio_model import PortfolioModel
from polars_cred.models.tariffs.solver.slopes import update_slopes
from polars_cred.models.tariffs.solver.solution import Failure, Given, Solution, each_portfolio
from polars_cred.models.tariffs.solver.state import StateVector
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.models.tariffs.terms.joint_term import JointTerm
from polars_cred.models.tariffs.terms.term import Shrinkage, Term
from polars_cred.numerics.acceleration import Step, fixed_point
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.shards.batches import counted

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
    # For all the fit's portfolios: a solution with fewer terms, from which the sweeps start.
    guess: Solution | None = None
    # The joint step's, which solvers of some of the portfolios share.
    models: dict[int, PortfolioModel] = field(default_factory=dict)

    def solve(self, tolerance: float, sweeps: Iterable[int]) -> Solution:
        structure, start = self.structure, self._flat(self._start)
        start.within = self._flat_noise
        if self.guess is not None:
            self._start_from(self.guess, start)
        # Recoveries can leave no positive solution, and the effects then run off to infinity.
        recoveries = (self.cells.totals.recoveries > 0) & structure.multiplies
        with np.errstate(all="ignore" if recoveries.any() else None):
            solution, iterations, settled = fixed_point(
                self._step_for, self._state.of(start), self._state.owner, tolerance, sweeps
            )
        solution.iterations, solution.aliased = iterations, self.aliased
        if self.within is None:
            # The noise is collapsing to 0, if too slowly to get there.
            collapsing = (iterations > 100) & (solution.within < 0.0025 * self._flat_noise)
            solution.failure[~settled & collapsing & (self._least_noise == 0)] = Failure.NO_NOISE
        failed = (~settled & (iterations > 100)) | (solution.failure > 0)
        solution.failure[recoveries & failed] = Failure.NEGATIVE
        Unsettled.check(
            settled | (solution.failure > 0),
            self.cells.places,
            "The tariff",
            iterations.max(),
            _CURE,
        )
        neutral = np.full(self.cells.portfolios, structure.neutral)
        offsets = [neutral] * len(self.terms)
        if self.collective is not None:
            if self._free_levels:
                # Such a term absorbs whatever a given collective is off by.
                offset = structure.remove(solution.collective, self.collective)
                offsets[self._free_levels[0]] = offset
            solution.collective = self.collective.copy()
        for term, estimate, offset in zip(self._terms, solution.terms, offsets, strict=True):
            estimate.effect = structure.join(estimate.effect, term.levels.spread(offset))
            term.finish(estimate, offset)
        return solution

    def _start_from(self, guess: Solution, start: Solution) -> None:
        places = self.cells.places
        start.slopes = guess.slopes[places]
        start.within = np.where(guess.within[places] > 0, guess.within[places], start.within)
        if not self.collective_is_given and self._level_is_free:
            start.collective = guess.collective[places]
        for term, estimate in zip(self._terms, start.terms, strict=True):
            assert term.guess is not None
            if isinstance(term, JointTerm):
                estimate.values["nodes"] = term.guess.values["nodes"][places]
            else:
                estimate.effect = term.guess.effect[term.factor.labels]

    # A sweep

    def _sweep(self, solution: Solution) -> None:
        structure = self.structure
        # For the shrunk terms by their place: where their levels centre.
        centres: dict[int, Vector] = {}
        for place, block in enumerate(self.cells.blocks):
            if not self.cells.factors[min(block.levels)].is_joint:
                total_weight = self._sweep_block(solution, place, centres)
        if self._joint_step:
            total_weight = self._joint_step.update(solution)
        elif self.cells.slopes:
            is_free = self._level_is_free
            total_weight = update_slopes(self.cells, structure, solution, level_is_free=is_free)
        if not self._free_levels and not (self._joint_step and self._level_is_free):
            # For a power other than 1 the factors' centres need not agree. Moving the collective
            # by their average, once a sweep, keeps the answer free of the factors' order.
            shift = structure.unlink(structure.link(np.array([*centres.values()])).mean(axis=0))
            solution.collective = structure.join(solution.collective, shift)
            total_weight = total_weight * structure.weight_factor(shift)
        for term, estimate in zip(self._terms, solution.terms, strict=True):
            term.end_sweep(solution, estimate)
        if self.within is None:
            self._estimate_noise(solution, total_weight)

    def _sweep_block(self, solution: Solution, place: int, centres: dict[int, Vector]) -> Vector:
        """One pass, and then the block's terms in turn. Gives each portfolio's working weight."""
        cells, structure, block = self.cells, self.structure, self.cells.blocks[place]
        outside = {i: effect for i, effect in solution.effects.items() if i not in block.levels}
        others = cells.effects(structure.join, outside, slopes=solution.slopes)
        w, wx = structure.without(cells, place, others) if others else cells.block_totals[place]
        inside = structure.join.reduce([solution.effects[i][at] for i, at in block.levels.items()])

        def working() -> tuple[Vector, Vector]:
            own = structure.join(inside, block.combinations.spread(solution.collective))
            return structure.working(w, wx, own)

        # A pass over the cells costs more than further rounds on the block's table.
        rounds = _ROUNDS if others and len(block.levels) > 1 else 1
        for index, levels in [*block.levels.items()] * rounds:
            estimate = solution.terms[index]
            estimate.before = [each.effect for each in solution.terms]
            estimate.weight, estimate.residual = counted(levels, working(), len(estimate.effect))
            if (centre := self._update(index, solution)) is not None:
                centres[index] = centre
            change = structure.remove(estimate.effect, estimate.before[index])
            inside = structure.join(inside, change[levels])
        return block.combinations.sum(working()[0])

    def _update(self, index: int, solution: Solution) -> Vector | None:
        collective, power = solution.collective, self.structure.power
        centre = self._terms[index].update(solution, solution.terms[index])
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
        noise, freedom = dispersion.noise(
            self._terms, solution, used, shared + self.cells.slopes, weights
        )
        # A sweep that leaves nothing to estimate the noise from may be a passing state. It keeps
        # the noise as it was, and the failure only counts if the iteration ends there.
        exact = freedom < 1e-6
        solution.within = np.maximum(np.where(exact, solution.within, noise), self._least_noise)
        solution.failure[exact & (self._least_noise == 0)] = Failure.TOO_FEW

    # The sweep as a step from one vector to the next

    def _step_for(self, chosen: Mask) -> Step[Solution]:
        if chosen.all():
            return self._step
        cells = self.cells.of_portfolios(chosen)
        assert cells is not None
        return replace(
            self,
            cells=cells,
            collective=None if self.collective is None else self.collective[chosen],
            aliased=self.aliased[chosen],
        )._step

    def _step(self, state: Vector) -> tuple[Vector, Solution]:
        self._state.put(state, solution := self._flat(self._start))
        if self.within is None:
            solution.within = np.maximum(solution.within, self._least_noise)
        self._sweep(solution)
        # Nothing brings back a noise that has fallen to 0.
        stopped = (solution.failure == Failure.NO_NOISE)[self._state.owner]
        return np.where(stopped, state, self._state.of(solution)), solution

    def _flat(self, collective: Vector) -> Solution:
        within, terms = each_portfolio(self.within, self.cells), self._terms
        return Solution.flat(
            collective.copy(), within, [t.flat() for t in terms], self.cells.slopes
        )

    # What no sweep changes

    @cached_property
    def _unit(self) -> Vector:
        return self.structure.scale(self.cells)

    @cached_property
    def _state(self) -> StateVector:
        noise = self._flat_noise if self.within is None else None
        return StateVector(self.cells, self.structure, self._terms, self._unit, noise)

    @cached_property
    def _terms(self) -> list[Term]:
        recentres = self.collective is None or (bool(self._free_levels) and self.structure.balances)
        context = replace(
            self.terms[0].context,
            cells=self.cells,
            recentres=recentres,
            estimates_noise=self.within is None,
            nesting=self._nesting,
        )
        return [
            term.on(replace(context, index=index, offsets_collective=self.offset_term == index))
            for index, term in enumerate(self.terms)
        ]

    @cached_property
    def _joint_step(self) -> JointStep | None:
        if not (terms := [term for term in self._terms if isinstance(term, JointTerm)]):
            return None
        plain = [self._terms[index] for index in self._places_of(Shrinkage.NONE, Shrinkage.NEUTRAL)]
        return JointStep(
            self.cells, self.structure, terms, plain, self._level_is_free, self._unit, self.models
        )

    @property
    def _level_is_free(self) -> bool:
        return self.collective is None or bool(self._free_levels)

    @cached_property
    def _least_noise(self) -> Vector:
        """Counts vary at least as Poisson's do. That keeps a curve from following every row."""
        finds_curves = any(isinstance(t, JointTerm) and t.finds_its_shape for t in self.terms)
        if not (finds_curves and self.structure.multiplies and self.structure.power == 1):
            return np.zeros(self.cells.portfolios)
        (broken,) = self.cells.by_portfolio(lambda batch: signs_of_counts(batch["wx"])[:1])
        return np.asarray(broken == 0, dtype=float)

    @cached_property
    def _nesting(self) -> Nesting:
        children = self._places_of(Shrinkage.NEUTRAL)
        return Nesting(self.cells, self.structure, children, self._free_levels)

    @cached_property
    def offset_term(self) -> Index:
        """For each portfolio, the term whose variance takes in what a given collective is off by.

        With the fewest levels, it adds the least noise. It is −1 where there is none.
        """
        sizes = np.full((len(self.terms), self.cells.portfolios), np.inf)
        for index, term in enumerate(self.terms):
            if term.estimates_by_moments and self.collective_is_given and not self._free_levels:
                levels = self.cells.factors[index].levels.sizes
                # A lone level comes last, since it would only stand for another collective.
                levels = np.where(levels > 1, levels, np.iinfo(np.int32).max)
                sizes[index] = np.where(self._nesting.has_parent(index), np.inf, levels)
        return np.where(np.isfinite(np.min(sizes, axis=0)), np.argmin(sizes, axis=0), -1)

    @cached_property
    def _free_levels(self) -> list[int]:
        """The terms whose overall level nothing holds. They can stand in for the collective."""
        return self._places_of(Shrinkage.NONE, Shrinkage.NEIGHBOURS)

    def _places_of(self, *kinds: Shrinkage) -> list[int]:
        return [index for index, term in enumerate(self.terms) if term.shrinkage in kinds]

    @cached_property
    def _start(self) -> Vector:
        if self.collective is None or self._free_levels:
            return self.cells.average
        return self.collective

    @cached_property
    def _flat_noise(self) -> Vector:
        flat = dispersion.flat_noise(self.cells, self.structure, self._start)
        return np.maximum(flat, self._least_noise) if self.within is None else flat
