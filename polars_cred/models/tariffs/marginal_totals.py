"""The classical method of marginal totals: a tariff whose factors are all fixed."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from polars_cred.common import arguments
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.base import Tariff
from polars_cred.models.tariffs.cells.cells import ObservationSums
from polars_cred.models.tariffs.cells.tariff_cells import TariffCells
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.solver.portfolios import Problem
from polars_cred.models.tariffs.solver.structures import (
    AdditiveStructure,
    MultiplicativeStructure,
    TariffStructure,
)
from polars_cred.models.tariffs.terms import regressors
from polars_cred.models.tariffs.terms.fixed import Fixed
from polars_cred.models.tariffs.terms.term import Term, Value
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import ratio
from polars_cred.shards.batches import Batch


@dataclass(frozen=True, eq=False, repr=False)
class MarginalTotals(Tariff):
    """The tariff that reproduces the losses of every level of every factor, with no shrinking.

    Args:
        factors: Rating factors. A tuple of columns is an interaction, named "make:model".
        structure: "multiplicative" (a Poisson GLM) or "additive" (weighted least squares).
        net_recoveries: Let negative rows count, as long as every level's total is positive.
        regressors: Columns of numbers or dates (in days), with one common slope each.
        tolerance: Stop when a sweep changes no effect by this share.
        max_iterations: Raise `ConvergenceError` after so many sweeps.

    >>> import polars_cred as cred
    >>> model = cred.MarginalTotals(["a", "b"], ratio="average_claim", weight="claims")
    >>> model.fit(cred.datasets.gisler_muller()).levels["a"]["z"].to_list()
    [1.0, 1.0, 1.0, 1.0]
    """

    _: KW_ONLY
    structure: Literal["multiplicative", "additive"] = "multiplicative"
    net_recoveries: bool = False

    _title: ClassVar[str] = "Tariff by marginal totals"

    @property
    def _structure(self) -> TariffStructure:
        return (
            MultiplicativeStructure(power=1)
            if self.structure == "multiplicative"
            else AdditiveStructure()
        )

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.choice("structure", self.structure, ["multiplicative", "additive"])
        arguments.flag("net_recoveries", self.net_recoveries)

    def _factor_terms(self) -> list[Term]:
        how_to_shrink = "let `multiplicative` shrink the factor"
        return [Fixed(name, columns, how_to_shrink) for name, columns in self._factors.items()]

    def _within(self) -> float:
        # With every z at 1 the within variance plays no part.
        return 0.0

    def _nets_recoveries(self) -> bool:
        return self.net_recoveries

    def _outcome(self, tariff_cells: TariffCells, problem: Problem) -> Outcome:
        outcome = super()._outcome(tariff_cells, problem)
        multiplies = outcome.structure.multiplies
        (pearson,) = outcome.cells.by_portfolio(
            lambda batch: [ratio(_squares(batch), batch["rate"]) if multiplies else _squares(batch)]
        )
        # Only the standard errors need the dispersion.
        return replace(outcome, dispersion=pearson / _freedom(outcome))

    def _diagnose(self, diagnosis: Diagnosis, outcome: Outcome) -> None:
        super()._diagnose(diagnosis, outcome)
        effects, flat = _effects(outcome), outcome.cells.average
        squares, spread = outcome.cells.by_portfolio(
            lambda b: [_squares(b), b["w"] * (b["rate"] - b.spread(flat)) ** 2]
        )
        noise = effects * squares / _freedom(outcome)
        # James and Stein's shrinking would save over a third of the rates' squared error.
        diagnosis.warn(
            3 * noise * (effects - 2) > spread * (effects + 1),
            "The levels are thin: much of the rates' spread is noise, and a flat rate may do "
            "better.",
            f"Use `{self.structure}`, which shrinks them.",
        )

    def _values(self, outcome: Outcome) -> list[Value]:
        return []

    def _assumptions(self) -> list[str]:
        return [
            f"{self.structure} effects, each with full credibility",
            *regressors.assumptions(self._regressors, self._structure.multiplies),
        ]


def _squares(batch: Batch) -> Vector:
    return ObservationSums.of(batch).squares_about(batch["rate"])


def _effects(outcome: Outcome) -> Vector:
    """How many were fitted, beside the collective."""
    pairs = zip(outcome.terms, outcome.solution.terms, strict=True)
    levels = sum(np.maximum(term.levels.sum(estimate.z) - 1, 0) for term, estimate in pairs)
    return np.asarray(levels + outcome.cells.slopes - outcome.solution.aliased)


def _freedom(outcome: Outcome) -> Vector:
    """What they leave of the observations, or NaN if that is nothing."""
    left = outcome.cells.totals.n - _effects(outcome) - 1
    return np.where(left > 0, left, np.nan)
