"""The classical method of marginal totals: a tariff whose factors are all fixed."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

from polars_cred.common import arguments
from polars_cred.estimation.contract import Parameter
from polars_cred.estimation.run import Run
from polars_cred.models.tariffs.base import Tariff
from polars_cred.models.tariffs.cells import Cells
from polars_cred.models.tariffs.solver import FIXED, Solution, Solver, Variances
from polars_cred.models.tariffs.structures import Product, Sum


@dataclass(frozen=True, eq=False, repr=False)
class MarginalTotals(Tariff):
    """The tariff that reproduces the losses of every level of every factor, with no shrinking.

    Args:
        factors: Rating factors. A tuple of columns is an interaction, named "make:model".
        structure: "multiplicative" (a Poisson GLM) or "additive" (weighted least squares).
        tolerance: Stop when a sweep changes no effect by this share.
        max_iterations: Raise `ConvergenceError` after so many sweeps.

    >>> import polars_cred as cred
    >>> model = cred.MarginalTotals(["a", "b"], ratio="average_claim", weight="claims")
    >>> model.fit(cred.datasets.gisler_muller()).levels["a"]["z"].to_list()
    [1.0, 1.0, 1.0, 1.0]
    """

    _: KW_ONLY
    structure: Literal["multiplicative", "additive"] = "multiplicative"

    _title: ClassVar[str] = "Tariff by marginal totals"

    @property
    def _multiplies(self) -> bool:
        return self.structure == "multiplicative"

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.choice("structure", self.structure, ["multiplicative", "additive"])

    def _variances(self) -> Variances:
        # With every z at 1 the within variance plays no part.
        return Variances(0.0, [FIXED] * len(self._factors))

    def _solution(self, cells: Cells, flat: float, aliased: int, run: Run) -> Solution:
        centred, centre = (cells, 0.0) if self._multiplies else cells.centred()
        structure = Product(cells, power=1) if self._multiplies else Sum(centred)
        solver = Solver(structure, self._variances())
        solution = solver.solve(None, self.tolerance, self._sweeps(run))
        return replace(solution, collective=solution.collective + centre)

    def _parameters(self) -> list[Parameter]:
        return [Parameter("collective"), Parameter("iterations")]

    def _assumptions(self) -> list[str]:
        return [f"{self.structure} effects, each with full credibility"]
