"""A solution as one vector without units, on which the sweeps are accelerated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_cred.models.tariffs.cells.cells import Cells
from polars_cred.models.tariffs.solver.solution import Solution
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.models.tariffs.terms.joint_term import JointTerm
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.segments import ratio


@dataclass(frozen=True)
class StateVector:
    """It has the linked collective and effects, the slopes, the noise and carried variances."""

    cells: Cells
    structure: TariffStructure
    terms: list[Term]
    # For each portfolio: the size of its linked effects, and that of its noise unless it is given.
    unit: Vector
    noise_unit: Vector | None

    def of(self, solution: Solution) -> Vector:
        link, pairs = self.structure.link, zip(self.terms, solution.terms, strict=True)
        effects = [
            own.values["nodes"][term.has_node] if isinstance(term, JointTerm) else link(own.effect)
            for term, own in pairs
        ]
        noise = np.ones_like(solution.within)
        if self.noise_unit is not None:
            noise = np.sqrt(np.maximum(ratio(solution.within, self.noise_unit), 0))
        carried = (solution.terms[index].carried for index in self._carrying)
        parts = [link(solution.collective), *effects, *solution.slopes.T, noise, *carried]
        return np.concatenate(parts) / self._scale

    def put(self, state: Vector, solution: Solution) -> None:
        count, unlink = self.cells.portfolios, self.structure.unlink
        sizes = [count, *map(len, self._term_owners)]
        collective, *effects, rest = np.split(state * self._scale, np.cumsum(sizes))
        slopes, (noise, *carried) = np.split(rest.reshape(-1, count), [self.cells.slopes])
        solution.collective, solution.slopes = unlink(collective).copy(), slopes.T
        for term, estimate, linked in zip(self.terms, solution.terms, effects, strict=True):
            if isinstance(term, JointTerm):
                estimate.values["nodes"][term.has_node] = linked
                term.set_effects(estimate)
            else:
                estimate.effect = unlink(linked)
        for index, values in zip(self._carrying, carried, strict=True):
            solution.terms[index].carried = values
        if self.noise_unit is not None:
            solution.within = self.noise_unit * noise**2

    @cached_property
    def owner(self) -> Index:
        """Each entry's portfolio."""
        portfolios = np.arange(self.cells.portfolios)
        others = self.cells.slopes + 1 + len(self._carrying)
        return np.concatenate([portfolios, *self._term_owners, *[portfolios] * others])

    @cached_property
    def _term_owners(self) -> list[Index]:
        return [
            term.has_node.nonzero()[0] if isinstance(term, JointTerm) else term.levels.owner
            for term in self.terms
        ]

    @cached_property
    def _scale(self) -> Vector:
        unit, terms = self.unit, (self.unit[owner] for owner in self._term_owners)
        slopes, carried = [unit] * self.cells.slopes, [unit**2] * len(self._carrying)
        return np.concatenate([unit, *terms, *slopes, np.ones_like(unit), *carried])

    @cached_property
    def _carrying(self) -> list[int]:
        return [index for index, term in enumerate(self.terms) if term.estimates_by_moments]
