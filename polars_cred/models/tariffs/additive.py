"""Gisler and Müller's additive credibility tariff. See docs/models/tariffs.md."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from polars_cred.common import arguments
from polars_cred.estimation.run import Run
from polars_cred.models.tariffs import identification
from polars_cred.models.tariffs.reml import reml
from polars_cred.models.tariffs.shrunk import ShrunkTariff
from polars_cred.models.tariffs.solution import FIXED, Solution, Trouble, Variances
from polars_cred.models.tariffs.solver import Solver, between_parts
from polars_cred.models.tariffs.structures import Structure, Sum


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Additive(ShrunkTariff):
    """A collective plus an effect for each factor, with thin levels shrunk towards 0.

    Args:
        factors: Rating factors. A tuple of columns is an interaction or a nested factor,
            named "make:model".
        fixed: Those of the factors that get full credibility, as in a GLM.
        method: The variances' estimator: "iterative", "marginal" or "reml".
        collective: "credibility", "weighted" or a number.
        within_variance: σ². Left out: estimated.
        between_variance: τ² by factor name. Those left out are estimated.
        regressors: Columns of numbers or dates (in days), with one common slope each.
        tolerance: Stop when a sweep moves no effect by this share of the cells' spread.
        max_iterations: Raise `ConvergenceError` after so many sweeps.

    >>> import polars_cred as cred
    >>> model = cred.Additive(["a", "b"], ratio="average_claim", weight="claims", method="reml")
    >>> round(model.fit(cred.datasets.gisler_muller()).parameter("collective"), 2)
    3612.02
    """

    method: Literal["iterative", "marginal", "reml"] = "iterative"
    within_variance: float | None = None

    _title: ClassVar[str] = "Additive credibility tariff"

    @property
    def _structure(self) -> Structure:
        return Sum()

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.choice("method", self.method, ["iterative", "marginal", "reml"])
        arguments.number("within_variance", self.within_variance, at_least=0, optional=True)
        if self.method == "reml" and self.within_variance == 0:
            raise ValueError('method="reml" needs a `within_variance` above 0.')

    def _variances(self) -> Variances:
        return Variances(self.within_variance, self._between())

    def _solution(self, solver: Solver, run: Run) -> Solution:
        given = solver.given
        if self.method == "marginal":
            given = self._marginal(solver, run)
        elif self.method == "reml" and None in (given.within, *given.between):
            given = reml(solver.cells, given, run, self.max_iterations)
        if not isinstance(given.within, np.ndarray):
            return super()._solution(replace(solver, given=given), run)
        too_few = np.isnan(given.within)
        given = replace(given, within=np.where(too_few, 1.0, given.within))
        solution = super()._solution(replace(solver, given=given), run)
        solution.trouble[too_few] = Trouble.TOO_FEW
        return solution

    def _marginal(self, solver: Solver, run: Run) -> Variances:
        """σ² from the classical fit's residuals, and each τ² from its factor's raw margin."""
        cells, within, between = solver.cells, solver.given.within, list(solver.given.between)
        if within is None:
            classical = Variances(
                None, [0.0 if i in cells.linear else FIXED for i in range(len(between))]
            )
            aliased = identification.aliased(cells, classical.fixed)
            found = super()._solution(Solver(cells, Sum(), classical, None, aliased), run)
            within = np.where(found.trouble == Trouble.NONE, found.within, np.nan)
        for index, factor in enumerate(cells.factors):
            if between[index] is None:
                u = factor.sum(cells.weight)
                spread, noise = between_parts(factor.levels, u, factor.sum(cells.loss) / u)
                between[index] = spread - noise * within
        return Variances(within, between)

    def _assumptions(self) -> list[str]:
        within = f"estimated ({self.method})" if self.within_variance is None else "given"
        return [
            "effects add up; observations have variance within_variance / weight",
            f"within variance: {within}",
            *self._factor_assumptions(self.method),
        ]
