"""The classical method of marginal totals: a tariff whose factors are all fixed."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import numpy as np

from polars_cred.common import arguments
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.base import Tariff
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.portfolios import Problem
from polars_cred.models.tariffs.structures import (
    AdditiveStructure,
    MultiplicativeStructure,
    TariffStructure,
)
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.models.tariffs.terms.fixed import Fixed
from polars_cred.models.tariffs.terms.term import Term, Value
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import ratio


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
        # Pearson's dispersion, which only the standard errors need.
        squares = _squares(tariff_cells)
        pearson = (
            ratio(squares, tariff_cells.rate) if tariff_cells.structure.multiplies else squares
        )
        tariff_cells.dispersion = tariff_cells.portfolios.sum(pearson) / _freedom(outcome)
        return outcome

    def _diagnose(self, diagnosis: Diagnosis, outcome: Outcome) -> None:
        super()._diagnose(diagnosis, outcome)
        tariff_cells, effects, portfolios = (
            outcome.tariff_cells,
            _effects(outcome),
            outcome.tariff_cells.portfolios,
        )
        weight = tariff_cells.values("weight")
        flat = portfolios.spread(portfolios.mean(tariff_cells.values("x"), weight))
        noise = effects * portfolios.sum(_squares(tariff_cells)) / _freedom(outcome)
        # James and Stein's shrinking would save over a third of the rates' squared error.
        spread = portfolios.sum(weight * (tariff_cells.rate - flat) ** 2)
        diagnosis.warn(
            3 * noise * (effects - 2) > spread * (effects + 1),
            "The levels are thin: much of the rates' spread is noise, and a flat rate may do "
            "better.",
            f"Use `{self.structure}`, which shrinks them.",
        )

    def _values(self, outcome: Outcome) -> list[Value]:
        return []

    def _assumptions(self) -> list[str]:
        slopes = self._terms()[len(self._factors) :]
        return [
            f"{self.structure} effects, each with full credibility",
            *(line for term in slopes for line in term.assumptions()),
        ]


def _squares(tariff_cells: TariffCells) -> Vector:
    return (
        tariff_cells.values("squares")
        + tariff_cells.values("weight") * (tariff_cells.values("x") - tariff_cells.rate) ** 2
    )


def _effects(outcome: Outcome) -> Vector:
    """How many were fitted, beside the collective."""
    pairs = zip(outcome.terms, outcome.solution.terms, strict=True)
    levels = sum(np.maximum(term.levels.sum(estimate.z) - 1, 0) for term, estimate in pairs)
    return np.asarray(
        levels + len(outcome.tariff_cells.layout.regressors) - outcome.solution.aliased
    )


def _freedom(outcome: Outcome) -> Vector:
    """What they leave of the observations, or NaN if that is nothing."""
    left = (
        outcome.tariff_cells.portfolios.sum(outcome.tariff_cells.values("n"))
        - _effects(outcome)
        - 1
    )
    return np.where(left > 0, left, np.nan)
