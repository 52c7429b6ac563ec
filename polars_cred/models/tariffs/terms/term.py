"""What a kind of term supplies. The defaults suit a factor with an effect for each level."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.cells.cells import Cells, Factor
from polars_cred.models.tariffs.cells.tariff_cells import TariffCells
from polars_cred.models.tariffs.solver.nesting import Nesting
from polars_cred.models.tariffs.solver.solution import Estimate, Solution
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio
from polars_cred.results.terms.factors import FittedFactor

# A row of `fit.parameters`: its name, its term and each portfolio's value.
Value = tuple[str, str | None, Vector]


class Shrinkage(Enum):
    """What a term's levels are shrunk towards."""

    # Nothing: they have full credibility.
    NONE = auto()
    # No effect, each level by itself. Such a factor can be nested in another.
    NEUTRAL = auto()
    # A curve or a map through their neighbours, whose overall level is free.
    NEIGHBOURS = auto()
    # No effect, as the cells of a table over two factors.
    TABLE = auto()


@dataclass(frozen=True)
class TermContext:
    """The cells in hand, which may be some of the fit's, and the term's place among the factors."""

    structure: TariffStructure
    tariff_cells: TariffCells
    cells: Cells
    index: int
    # Whether the overall level is solved for, or is left to the effects.
    recentres: bool = True
    # Whether the noise is estimated with the effects.
    estimates_noise: bool = False
    nesting: Nesting | None = None
    # The portfolios in which it falls to this term to make up for a given collective.
    offsets_collective: Mask | bool = False


class TermResult(NamedTuple):
    """What the fit keeps of a term."""

    fitted: FittedFactor
    parameters: list[Value]
    # For each of the solver's levels, its row of the fitted term's `levels`. None for a table over
    # two factors, in which a cell has a share in several rows.
    rows: Index | None


@dataclass
class Term(ABC):
    name: str
    columns: tuple[str, ...]
    context: TermContext = field(init=False, repr=False)
    # Where the sweeps start, for all the fit's levels. None: flat.
    guess: Estimate | None = field(default=None, kw_only=True)

    shrinkage: ClassVar[Shrinkage]

    @abstractmethod
    def assumptions(self) -> list[str]: ...

    @property
    def estimates_variance(self) -> bool:
        return False

    def on(self, context: TermContext) -> Self:
        """The term on these cells. It is first put on all of the fit's."""
        term = replace(self)
        term.context = context
        return term

    def flat(self) -> Estimate:
        """Its estimate before any sweep, which also stands where nothing can be solved."""
        return Estimate.flat(self.factor.size, self.context.structure.neutral)

    # In a sweep

    @abstractmethod
    def update(self, solution: Solution, estimate: Estimate) -> Vector | None:
        """Set new effects and `z`, from each level's working weight and residual in `estimate`.

        It may give a centre for the collective to move by.
        """

    def end_sweep(self, solution: Solution, estimate: Estimate) -> None:  # noqa: B027
        """When every term has had its step."""

    def freedom(self, estimate: Estimate, z: Vector) -> Vector:
        """How much of a degree of freedom each level uses, where its credibility counts as `z`."""
        return z * (1 - ratio(z, self.levels.spread(self.levels.sum(z))))

    # After the sweeps

    def finish(self, estimate: Estimate, offset: Vector) -> None:  # noqa: B027
        """Add what no sweep needs. Each portfolio's effects have just been moved by `offset`."""

    def complete(self, estimate: Estimate, solved: Mask) -> None:  # noqa: B027
        """On all the cells: price the levels that are not among the `solved`."""

    def diagnose(self, diagnosis: Diagnosis, solution: Solution) -> None:  # noqa: B027
        """Warn of what is doubtful about this term. The diagnosis has a row for each portfolio."""

    @abstractmethod
    def result(self, solution: Solution) -> TermResult: ...

    # What all kinds share

    @property
    def factor(self) -> Factor:
        return self.context.cells.factors[self.context.index]

    @property
    def levels(self) -> Segments:
        return self.factor.levels

    @property
    def estimates_by_moments(self) -> bool:
        """Whether its variance is Bühlmann-Straub's estimate, which one claim can decide."""
        return self.estimates_variance and self.shrinkage is Shrinkage.NEUTRAL

    def _warn_of_levels(self, diagnosis: Diagnosis, levels: Mask, problem: str, cure: str) -> None:
        if levels.any():
            rows = self.context.tariff_cells.suspect_levels(self.context.index, levels.nonzero()[0])
            diagnosis.warn(self.levels.any(levels), problem, cure, rows=rows)

    def _adjusted(self, estimate: Estimate) -> pl.Series:
        """The effect that each level's experience alone would give, beside the other terms."""
        seen = estimate.weight > 0
        weight, effect = np.where(seen, estimate.weight, 1), np.where(seen, estimate.effect, 1)
        _, mean = self.context.structure.margin(weight, estimate.residual, effect)
        if self.context.structure.multiplies:
            # What is left of a level without losses is rounding.
            mean = np.where(np.abs(mean) > 1e-9 * effect, mean, 0)
        return pl.Series("adjusted", np.where(seen, mean, np.nan), nan_to_null=True)

    def _fields(self, estimate: Estimate) -> dict[str, Any]:
        """Those of a `KeyedFactor`."""
        tariff_cells, index = self.context.tariff_cells, self.context.index
        keys, sums = tariff_cells.keys(index), tariff_cells.sums(index)
        values = pl.DataFrame({"z": estimate.z, "effect": estimate.effect, **estimate.details})
        return {
            "name": self.name,
            "multiplies": self.context.structure.multiplies,
            "columns": self.columns,
            "levels": side_by_side([*keys, *sums, *values]),
            "adjusted": self._adjusted(estimate).to_frame(),
            # A level without weight is priced as unseen.
            "lookup": side_by_side([*keys, values["effect"]]).filter(sums["weight"] > 0),
        }
