"""What a kind of term supplies. The defaults suit a factor with an effect for each level."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from polars_cred.estimation.diagnosis import (
    Diagnosis,
)
from polars_cred.experience.numbering import Numbers
from polars_cred.models.tariffs.cells import Cells, Factor
from polars_cred.models.tariffs.nesting import Nesting
from polars_cred.models.tariffs.solution import Estimate, Solution
from polars_cred.models.tariffs.structures import TariffStructure
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import Segments, ratio
from polars_cred.results.terms.term import FittedTerm

# A row of `fit.parameters`: its name, its term and each portfolio's value.
Value = tuple[str, str | None, Vector]


@dataclass(frozen=True)
class TermContext:
    """The cells in hand, which may be some of the fit's, and the term's place among the factors."""

    structure: TariffStructure
    cells: Cells
    index: int
    # Whether the overall level is solved for, or is left to the effects.
    recentres: bool = True
    # Whether the noise is estimated with the effects.
    estimates_noise: bool = False
    nesting: Nesting | None = None
    # The portfolios in which it falls to this term to make up for a given collective.
    offsets_collective: Mask | bool = False


@dataclass
class Term(ABC):
    name: str
    columns: tuple[str, ...]
    context: TermContext = field(init=False, repr=False)

    # Whether it has a prior. If not, it is part of the rate that is known beforehand.
    shrinks: ClassVar[bool] = True
    # Whether nothing holds its overall level, so that it can stand in for the collective.
    sets_level: ClassVar[bool] = False
    # Whether it can lie within another factor, and whether another can lie within it.
    can_be_child: ClassVar[bool] = False
    can_be_parent: ClassVar[bool] = True
    # Whether the search for interactions may pair it with another.
    can_interact: ClassVar[bool] = True

    @abstractmethod
    def update(self, solution: Solution, weight: Vector, residual: Vector) -> Vector | None:
        """Its step of a sweep, from each level's working weight and weighted residual.

        It sets its estimate in `solution`. It may give a centre for the collective to move by.
        """

    @abstractmethod
    def assumptions(self) -> list[str]: ...

    def on(self, context: TermContext) -> Self:
        term = replace(self)
        term.context = context
        return term

    @property
    def factor(self) -> Factor:
        return self.context.cells.factors[self.context.index]

    @property
    def levels(self) -> Segments:
        return self.factor.levels

    def estimate_in(self, solution: Solution) -> Estimate:
        return solution.terms[self.context.index]

    # Before the sweeps

    @property
    def estimates_variance(self) -> bool:
        return False

    @property
    def needs_repeats(self) -> bool:
        """Whether a level for each observation would make it one with the noise."""
        return False

    def numbered(self, tariff_cells: TariffCells) -> Numbers:
        return tariff_cells.numbered(self.columns)

    def bound(self, tariff_cells: TariffCells, factor: Factor) -> Self:
        """The term with what it needs to know of its levels' labels."""
        return self

    def flat(self) -> Estimate:
        """Its estimate before any sweep, which also stands where nothing can be solved."""
        return Estimate(
            np.full(self.factor.size, self.context.structure.neutral), np.zeros(self.factor.size)
        )

    @property
    def carries(self) -> bool:
        """Whether its estimate's `carried` passes from one sweep to the next."""
        return False

    def settle(self, solution: Solution) -> None:  # noqa: B027
        """At the end of each sweep, when every term has had its step."""

    # Its degrees of freedom

    def freedom(self, estimate: Estimate, z: Vector) -> Vector:
        """How much of a degree of freedom each level uses, where its credibility counts as `z`."""
        return z * (1 - ratio(z, self.levels.spread(self.levels.sum(z))))

    def posterior_variance(self, estimate: Estimate) -> Vector:
        """The variance of each level's true effect about its estimate."""
        return np.zeros_like(estimate.z)

    # After the sweeps

    def finish(self, estimate: Estimate) -> None:  # noqa: B027
        """Add what only the solved cells can tell, and no sweep needs."""

    def absorb(self, estimate: Estimate, offset: Vector) -> None:
        """If it `sets_level`: move all the effects of each portfolio."""
        estimate.effect = self.context.structure.join(estimate.effect, self.levels.spread(offset))

    def complete(self, estimate: Estimate, solved: Mask) -> None:  # noqa: B027
        """On all the cells: price the levels that are not among the `solved`."""

    def parameters(self, tariff_cells: TariffCells, estimate: Estimate) -> list[Value]:
        return []

    def diagnose(  # noqa: B027
        self, diagnosis: Diagnosis, tariff_cells: TariffCells, solution: Solution
    ) -> None:
        """Warn of what is doubtful about this term. The diagnosis has a row for each portfolio."""

    def warn_of_levels(
        self, diagnosis: Diagnosis, tariff_cells: TariffCells, levels: Mask, problem: str, cure: str
    ) -> None:
        rows = tariff_cells.suspects(self.factor.example[levels], self.columns)
        diagnosis.warn(self.levels.any(levels), problem, cure, rows=rows)

    def moments(self, estimate: Estimate) -> Vector | None:
        """Its levels' variance, if it estimates that by moments, which one claim can decide."""
        return None

    @abstractmethod
    def fitted(self, tariff_cells: TariffCells, estimate: Estimate) -> list[FittedTerm]:
        """What the fit keeps of it, as classes from `results/terms/`."""

    def _fields(self, tariff_cells: TariffCells, estimate: Estimate) -> dict[str, Any]:
        """Those of a `KeyedFactor`."""
        values = {"z": estimate.z, "effect": estimate.effect, **estimate.details}
        levels = tariff_cells.level(self.context.index, self.columns, **values)
        # A level without weight is priced as unseen.
        lookup = levels.filter(levels["weight"] > 0).drop(
            "n", "weight", "observed", "z", *estimate.details
        )
        return {
            "name": self.name,
            "multiplies": self.context.structure.multiplies,
            "columns": self.columns,
            "levels": levels,
            "lookup": lookup,
        }
