"""One step for all the curves, the interactions and the slopes. See docs/models/solver.md.

With Z taking the nodes to the cells, and W and r the cells' working weights and residuals over the
noise, the step solves the mixed model with the information Z'WZ and the gradient Z'r. Passes give
both. The linear algebra takes one portfolio at a time.

The *other effects* move with the nodes, but their priors are not estimated here. They are the
overall level if it is free, the slopes, and the levels of any plain factor that goes with a curve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from polars_cred.models.tariffs.cells.cells import Cells, Effects
from polars_cred.models.tariffs.solver.information import Information
from polars_cred.models.tariffs.solver.node_tables import companions, node_tables
from polars_cred.models.tariffs.solver.portfolio_model import PortfolioModel
from polars_cred.models.tariffs.solver.slopes import free_sums
from polars_cred.models.tariffs.solver.solution import Estimate, Solution
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.models.tariffs.terms.joint_term import JointTerm
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.segments import ratio
from polars_cred.shards.batches import Batch

# The information is kept below this, in units of the effects' scale, or rounding would take over.
_MOST_INFORMATION = 1e11
# Where effects multiply, a step may change no effect's logarithm by more than this.
_LONGEST_STEP = 1.5
# A step is costly once its tables, or its linear algebra, take the time of this many additions.
_COSTLY = 1e7


@dataclass(frozen=True)
class JointStep:
    cells: Cells
    structure: TariffStructure
    terms: Sequence[JointTerm]
    # The fixed and the plainly shrunk factors.
    plain: Sequence[Term]
    level_is_free: bool
    # For each portfolio, the size of its linked effects.
    scale: Vector
    # By the portfolio's place in the fit. They last from sweep to sweep.
    models: dict[int, PortfolioModel]

    def update(self, solution: Solution) -> Vector:
        """Gives each portfolio's working weight."""
        cells, structure, bases = self.cells, self.structure, self._bases
        rates, estimates = solution.rates(cells, structure.join), solution.terms
        by_level = self._level_sums(rates)
        for index in self._joint:
            estimates[index].before = [each.effect for each in estimates]
            estimates[index].residual, estimates[index].weight = by_level[index][:2]
        first = self.terms[0].context.index
        residual, total = cells.factors[first].levels.sum(by_level[first][:2], axis=1)
        free_score, free_information = residual[:, None], total[:, None, None]
        if cells.slopes:
            free_score, free_information = free_sums(cells, structure, rates)
        noise = np.maximum(solution.within, total * self.scale**2 / _MOST_INFORMATION)

        ridges = {
            i: self._as_companion(estimates[i], i, by_level[i])
            for i in bases
            if i not in self._joint
        }
        # For each portfolio, a row for each summand with its sums by node, factor after factor.
        sums = self._gathered({i: [*by_level[i], ridges.get(i, np.zeros(1))] for i in bases})
        models = [self._model(index) for index in range(cells.portfolios)]
        due = [model.needs_information(own[1]) for model, own in zip(models, sums, strict=True)]
        has_pairs = np.count_nonzero([model.sizes for model in models], axis=1) > 1
        tables = self._tables(rates) if np.any(due & has_pairs) else {}
        free = slice(0 if self.level_is_free else 1, None)
        changes = {index: np.zeros((cells.portfolios, each.width)) for index, each in bases.items()}
        free_changes = np.zeros_like(free_score)
        for index, (model, own) in enumerate(zip(models, sums, strict=True)):
            if due[index]:
                model.information = Information.of(
                    model.bases,
                    {i: by_level[i][1][cells.factors[i].levels.slices[index]] for i in bases},
                    {pair: table[index] for pair, table in tables.items()},
                    own[1:-1][free],
                    free_information[index][free, free],
                )
            flat = np.zeros_like(free_score[index, free])
            change = model.step(
                [estimates[i].values["nodes"][index] for i in self._joint],
                np.append(own[0], free_score[index, free]),
                np.append(own[-1], flat),
                noise[index],
            )
            *parts, free_changes[index, free] = np.split(change, np.cumsum(model.sizes))
            for each, part in zip(changes.values(), parts, strict=True):
                each[index, : len(part)] = part
            for term in self.terms:
                model.report(term, estimates[term.context.index], index)
        self._move(solution, changes, free_changes)
        return np.asarray(total)

    def _level_sums(self, rates: Effects) -> dict[int, Array]:
        """By factor: its levels' residuals, their weights, and those times each regressor."""
        structure = self.structure

        def summands(batch: Batch) -> list[Vector]:
            weight, residual = structure.working(batch["w"], batch["wx"], rates.on(batch))
            return [residual, weight, *(weight * batch["design"].T if "design" in batch else ())]

        return dict(zip(self._bases, self.cells.by_level(summands, list(self._bases)), strict=True))

    def _as_companion(self, estimate: Estimate, index: int, sums: Array) -> Vector:
        """Gives a plain factor's ridge, and takes off the residuals that its own update has left.

        So this step only moves it by what has changed since, and not at all once the sweeps settle.
        """
        structure, levels = self.structure, self.cells.factors[index].levels
        change = structure.remove(estimate.effect, estimate.before[index])
        left = estimate.residual - estimate.weight * (change - structure.neutral)
        if self.level_is_free:
            # What all its levels have left in common is for the overall level to take.
            weight = estimate.weight * structure.weight_factor(change)
            left -= weight * levels.spread(ratio(levels.sum(left), levels.sum(weight)))
        sums[0] -= left
        return np.asarray(sums[1] * (1 / np.maximum(estimate.z, 1e-12) - 1))

    def _gathered(self, by_level: dict[int, list[Vector]]) -> list[Array]:
        bases = self._bases
        by_node = {i: np.array([*map(bases[i].by_node, sums)]) for i, sums in by_level.items()}
        return [
            np.hstack([sums[:, index, : bases[i].sizes[index]] for i, sums in by_node.items()])
            for index in range(self.cells.portfolios)
        ]

    def _move(self, solution: Solution, changes: dict[int, Array], free: Array) -> None:
        structure, share = self.structure, np.ones((len(free), 1))
        if structure.multiplies:
            reach = np.abs(free[:, 0])
            if self.cells.slopes:
                reach += np.sum(np.abs(free[:, 1:]) * self.cells.reach, axis=1)
            longest = np.max([reach, *(np.abs(c).max(axis=1) for c in changes.values())], axis=0)
            share = _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)[:, None]
        level = structure.unlink((free * share)[:, 0])
        solution.collective = structure.join(solution.collective, level)
        solution.slopes = solution.slopes + (free * share)[:, 1:]
        for index, change in changes.items():
            estimate = solution.terms[index]
            if index in self._joint:
                estimate.values["nodes"][:, : change.shape[1]] += change * share
            else:
                linked = self._bases[index].at_levels(change * share)
                estimate.effect = structure.join(estimate.effect, structure.unlink(linked))
        for term in self.terms:
            term.set_effects(estimate := solution.terms[term.context.index])
            term.update(solution, estimate)

    @cached_property
    def _joint(self) -> dict[int, Basis]:
        return {term.context.index: term.basis for term in self.terms}

    @cached_property
    def _bases(self) -> dict[int, Basis]:
        """By the factor's place: the joint terms', and then those of the plain factors."""
        return self._joint | companions(self.cells, self._joint, self.plain)

    def _model(self, index: int) -> PortfolioModel:
        if (place := int(self.cells.places[index])) not in self.models:
            bases = {
                i: basis.of_levels(self.cells.factors[i].levels.slices[index], np.array([index]))
                for i, basis in self._bases.items()
            }
            legs = sum(len(basis.nodes) for basis in self._bases.values())
            nodes = sum(int(basis.sizes[index]) for basis in self._joint.values())
            is_costly = max(legs**2 * self.cells.count, nodes**3 / 10) > _COSTLY
            scale = None if self.structure.multiplies else float(self.scale[index])
            self.models[place] = PortfolioModel(self.terms, place, bases, scale, is_costly)
        return self.models[place]

    def _tables(self, rates: Effects) -> dict[tuple[int, int], Array]:
        structure, pairs = self.structure, list(combinations(self._bases, 2))
        return node_tables(
            self.cells,
            self._bases,
            pairs,
            lambda batch: structure.working(batch["w"], batch["wx"], rates.on(batch))[0],
        )
