"""What a fit says and keeps of its regressors. `solver/slopes.py` estimates their slopes."""

from collections.abc import Sequence

from polars_cred.estimation.contract import Dates
from polars_cred.models.tariffs.cells.tariff_cells import TariffCells
from polars_cred.models.tariffs.solver.solution import Solution
from polars_cred.models.tariffs.terms.term import Value
from polars_cred.numerics.segments import ratio
from polars_cred.results.terms.slope import FittedSlope


def assumptions(names: Sequence[str], multiplies: bool) -> list[str]:
    return [f"{name}: one slope{' on the log scale' * multiplies}" for name in names]


def result(
    tariff_cells: TariffCells, solution: Solution, multiplies: bool, dates: Dates
) -> tuple[list[FittedSlope], list[Value]]:
    layout, fitted, parameters = tariff_cells.layout, [], list[Value]()
    # The solver's slopes are for one standard deviation.
    slopes = ratio(solution.slopes, tariff_cells.deviation)
    for ours, slope, centre in zip(
        layout.regressors, slopes.T, tariff_cells.barycentre.T, strict=True
    ):
        name = str(layout.covariates[ours])
        lookups = tariff_cells.lookup(slope), tariff_cells.lookup(centre)
        fitted.append(
            FittedSlope(
                name, multiplies, is_date=name in dates, slope=lookups[0], barycentre=lookups[1]
            )
        )
        parameters += [("slope", name, slope), ("barycentre", name, centre)]
    return fitted, parameters
