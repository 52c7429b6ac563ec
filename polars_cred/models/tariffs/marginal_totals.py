"""The classical method of marginal totals: a tariff whose factors are all fixed."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import Groups, quotient
from polars_cred.estimation import doubts
from polars_cred.estimation.contract import Parameter
from polars_cred.estimation.variance import n, observed, weight
from polars_cred.models.tariffs.base import Tariff
from polars_cred.models.tariffs.solution import FIXED, Variances
from polars_cred.models.tariffs.structures import Product, Structure, Sum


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
    def _structure(self) -> Structure:
        return Product(power=1) if self.structure == "multiplicative" else Sum()

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.choice("structure", self.structure, ["multiplicative", "additive"])
        arguments.flag("net_recoveries", self.net_recoveries)

    def _variances(self) -> Variances:
        # With every z at 1 the within variance plays no part.
        return Variances(0.0, [FIXED] * len(self._factors))

    def _nets_recoveries(self) -> bool:
        return self.net_recoveries

    def _doubts(self) -> Iterator[doubts.Doubt]:
        yield from super()._doubts()
        portfolio, effects = Groups(self._layout().by), pl.col("fitted_effects")
        flat, estimate = portfolio.mean(observed, weight), pl.col("estimate")
        left = portfolio.sum(pl.col("squares") + weight * (observed - estimate) ** 2)
        noise = quotient(effects * left, (portfolio.sum(n) - effects - 1).clip(lower_bound=0))
        # The rates' spread is their noise plus the real differences, which a flat rate misses.
        yield doubts.Doubt(
            (effects >= 20) & (portfolio.sum(weight * (estimate - flat) ** 2) < 3 * noise),
            "The levels are thin: much of the rates' spread is noise, and a flat rate may do "
            f"better. Use `{'multiplicative' if self._multiplies else 'additive'}`, which "
            "shrinks them.",
        )

    def _dispersion(self) -> pl.Expr:
        """Pearson's, which only the standard errors need."""
        portfolio, estimate = Groups(self._layout().by), pl.col("estimate")
        squares = pl.col("squares") + weight * (observed - estimate) ** 2
        pearson = portfolio.sum(quotient(squares, estimate) if self._multiplies else squares)
        return quotient(
            pearson, (portfolio.sum(n) - pl.col("fitted_effects") - 1).clip(lower_bound=0)
        )

    def _parameters(self) -> list[Parameter]:
        return [Parameter("collective"), *self._slope_parameters(), Parameter("iterations")]

    def _assumptions(self) -> list[str]:
        return [
            f"{self.structure} effects, each with full credibility",
            *self._regressor_assumptions(),
        ]
