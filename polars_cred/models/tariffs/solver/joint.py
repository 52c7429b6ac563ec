"""One step for all the curves, the interactions and the slopes. See docs/models/solver.md.

With Z taking the nodes to the cells, and W and r the cells' working weights and residuals over the
noise, the step solves the mixed model with the information Z'WZ and the gradient Z'r. Passes give
both. The linear algebra takes one portfolio at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Cells, Effects
from polars_cred.models.tariffs.solver.portfolio_model import Information, PortfolioModel
from polars_cred.models.tariffs.solver.slopes import free_sums
from polars_cred.models.tariffs.solver.solution import Solution
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.models.tariffs.terms.joint_term import JointTerm
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.shards import batches
from polars_cred.shards.batches import Batch
from polars_cred.shards.lookups import CodeLookup

# The information is kept below this, in units of the effects' scale, or rounding would take over.
_MOST_INFORMATION = 1e11


@dataclass(frozen=True)
class JointStep:
    cells: Cells
    structure: TariffStructure
    terms: Sequence[JointTerm]
    level_is_free: bool
    # For each portfolio, the size of its linked effects.
    scale: Vector
    # By the portfolio's place in the fit. They last from sweep to sweep.
    models: dict[int, PortfolioModel]

    def update(self, solution: Solution) -> Vector:
        """Gives each portfolio's working weight."""
        cells, structure, terms = self.cells, self.structure, self.terms
        estimates = [solution.terms[term.context.index] for term in terms]
        rates = solution.rates(cells, structure.join)

        def summands(batch: Batch) -> list[Vector]:
            weight, residual = structure.working(batch["w"], batch["wx"], rates.on(batch))
            return [residual, weight, *(weight * batch["design"].T if "design" in batch else ())]

        by_level = cells.by_level(summands, [term.context.index for term in terms])
        for estimate, (residual, weight, *_) in zip(estimates, by_level, strict=True):
            estimate.before = [each.effect for each in solution.terms]
            estimate.weight, estimate.residual = weight, residual
        # For each term: a row for each summand, with its sums by portfolio and node.
        by_node = [
            np.array([*map(t.basis.by_node, s)]) for t, s in zip(terms, by_level, strict=True)
        ]
        total, left = terms[0].levels.sum(by_level[0][[1, 0]], axis=1)
        free_score, free_information = left[:, None], total[:, None, None]
        if cells.slopes:
            free_score, free_information = free_sums(cells, structure, rates)
        free = slice(0 if self.level_is_free else 1, None)
        noise = np.maximum(solution.within, total * self.scale**2 / _MOST_INFORMATION)

        models = [self._model(index, place) for index, place in enumerate(cells.places.tolist())]
        sums = [model.gathered(by_node, index) for index, model in enumerate(models)]
        due = [model.needs_information(own[1]) for model, own in zip(models, sums, strict=True)]
        tables = self._tables(rates) if any(due) else {}
        changes = np.zeros((len(models), 1 + cells.slopes))
        for index, (model, own) in enumerate(zip(models, sums, strict=True)):
            if due[index]:
                weights = [
                    e.weight[t.levels.slices[index]] for t, e in zip(terms, estimates, strict=True)
                ]
                cross = {pair: table[index] for pair, table in tables.items()}
                with_free = own[1:][free].T, free_information[index][free, free]
                model.information = Information.of(model.bases, weights, cross, *with_free)
            reach = np.append(1, cells.reach[index] if cells.slopes else [])[free]
            changes[index, free] = model.step(
                estimates, index, own[0], free_score[index, free], noise[index], reach
            )
            for term, estimate, used in zip(terms, estimates, model.freedom, strict=True):
                estimate.freedom[term.levels.slices[index]] = used

        solution.collective = structure.join(solution.collective, structure.unlink(changes[:, 0]))
        solution.slopes = solution.slopes + changes[:, 1:]
        for term, estimate in zip(terms, estimates, strict=True):
            term.set_effects(estimate)
            term.update(solution, estimate)
        return np.asarray(total)

    def _model(self, index: int, place: int) -> PortfolioModel:
        if place not in self.models:
            bases = [
                t.basis.of_levels(t.levels.slices[index], np.array([index])) for t in self.terms
            ]
            self.models[place] = PortfolioModel(
                self.terms,
                place,
                bases,
                self.scale[index],
                self.structure.multiplies,
                self._is_costly,
            )
        return self.models[place]

    @property
    def _is_costly(self) -> bool:
        """Whether the two-way tables take far longer than the rest of a sweep."""
        legs = sum(len(term.basis.nodes) for term in self.terms)
        return bool(legs**2 * self.cells.count > 2e7)

    def _tables(self, rates: Effects) -> dict[tuple[int, int], Array]:
        """For each two terms: Z'WZ between their nodes, with a matrix for each portfolio."""
        pairs, count = list(combinations(range(len(self.terms)), 2)), self.cells.portfolios
        if not pairs:
            return {}
        structure, widths = self.structure, [term.basis.width for term in self.terms]
        lookups = [
            CodeLookup(level_column(term.context.index), term.basis.nodes, term.basis.shares)
            for term in self.terms
        ]
        sizes = [count * widths[one] * widths[other] for one, other in pairs]

        def sums_of(batch: Batch) -> Array:
            weight, _ = structure.working(batch["w"], batch["wx"], rates.on(batch))
            places, starts = [each.on(batch) for each in lookups], batch.spread(np.arange(count))
            tables = {pair: np.zeros(size) for pair, size in zip(pairs, sizes, strict=True)}
            for one, own in enumerate(places):
                for row in own:
                    weighted, rows = row.of(weight), row.places + starts * widths[one]
                    for other in range(one + 1, len(places)):
                        table, first = tables[one, other], rows * widths[other]
                        for column in places[other]:
                            table += np.bincount(
                                first + column.places, column.of(weighted), len(table)
                            )
            return np.concatenate([*tables.values()])

        sums = np.split(
            batches.total(self.cells.shards, sums_of, max(sizes)), np.cumsum(sizes[:-1])
        )
        return {
            (one, other): table.reshape(count, widths[one], widths[other])
            for (one, other), table in zip(pairs, sums, strict=True)
        }
