"""Gisler and Müller's additive credibility tariff. See docs/models/tariffs.md."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from polars_cred.common import arguments
from polars_cred.estimation.run import Run
from polars_cred.models.tariffs.credible import CredibilityTariff
from polars_cred.models.tariffs.solver import identification
from polars_cred.models.tariffs.solver.reml import GivenVariances, reml
from polars_cred.models.tariffs.solver.solution import Failure, Solution, by_place, each_portfolio
from polars_cred.models.tariffs.solver.structures import AdditiveStructure, TariffStructure
from polars_cred.models.tariffs.solver.sweeps import Solver
from polars_cred.models.tariffs.terms.fixed import Fixed
from polars_cred.models.tariffs.terms.shrunk import Shrunk, between_parts
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Additive(CredibilityTariff):
    """A collective plus an effect for each factor, with thin levels shrunk towards 0.

    Args:
        factors: Rating factors. A tuple of columns is an interaction or a nested factor,
            named "make:model".
        fixed: Those of the factors that get full credibility, as in a GLM.
        method: The variances' estimator: "iterative", "marginal" or "reml".
        collective: "credibility", "weighted" or a number.
        within_variance: σ². Left out: estimated.
        between_variance: τ² by factor name. Those left out are estimated.
        smooth: Those of the factors whose levels have an order: numbers, dates or an Enum.
            Each level is shrunk towards a curve through its neighbours.
        monotone: From factors to "increasing" or "decreasing". They are smooth too.
        neighbours: From factors to a frame of the pairs of levels that touch, as on a map.
        curve_variance: By factor, that of its curve's steps, or a pair with that of its trend.
        interactions: At most so many pairs of factors are found in the data, and added. Or a list
            of the pairs to add, such as [("age", "sex")].
        off_curve: By smooth or monotone factor, a level or a list of them that has no place in the
            order, such as the code for unknown. It is shrunk towards the average.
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
    def _structure(self) -> TariffStructure:
        return AdditiveStructure()

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.choice("method", self.method, ["iterative", "marginal", "reml"])
        arguments.number("within_variance", self.within_variance, at_least=0, optional=True)
        for argument in ("smooth", "monotone", "neighbours", "interactions"):
            if getattr(self, argument) and self.method != "iterative":
                raise ValueError(
                    f'method="{self.method}" cannot go with `{argument}`. Leave it out.'
                )
        if self.method == "reml" and self.within_variance == 0:
            raise ValueError('method="reml" needs a `within_variance` above 0.')

    def _check_without_cells(self) -> None:
        if self.method == "reml":
            raise ValueError(
                'method="reml" needs all the cells at once, so it cannot go with cells=False. '
                'Use method="iterative", or keep the cells.'
            )

    def _within(self) -> float | None:
        return self.within_variance

    def _method(self) -> str:
        return self.method

    def _solution(self, solver: Solver, run: Run) -> Solution:
        """The other two methods find the variances first, and the sweeps take them as given."""
        cells, terms = solver.cells, list(solver.terms)
        shrunk = {index: term for index, term in enumerate(terms) if isinstance(term, Shrunk)}
        between = {
            index: term.variance if isinstance(term.variance, float) else None
            for index, term in shrunk.items()
        }
        given = GivenVariances(self.within_variance, between, identification.fixed_among(terms))
        if self.method == "iterative" or None not in (given.within, *between.values()):
            return super()._solution(solver, run)
        known = solver.collective if solver.collective_is_given and not given.fixed else None
        within, *found = (
            self._marginal(solver, given, run)
            if self.method == "marginal"
            else reml(cells, given, known, run, self.max_iterations)
        )
        for (index, term), variance in zip(shrunk.items(), found, strict=True):
            if term.variance is None:
                terms[index] = replace(term, variance=by_place(variance, cells)).on(term.context)
        too_few = np.isnan(within)
        noise = by_place(np.where(too_few, 1.0, within), cells)
        solution = super()._solution(replace(solver, terms=terms, within=noise), run)
        solution.failure[too_few] = Failure.TOO_FEW
        return solution

    def _marginal(self, solver: Solver, given: GivenVariances, run: Run) -> Array:
        """σ² from the classical fit's residuals, and each τ² from its factor's raw margin."""
        cells = solver.cells
        within = each_portfolio(given.within, cells)
        if given.within is None:
            terms: list[Term] = [
                Fixed(term.name, term.columns).on(term.context) for term in solver.terms
            ]
            aliased = identification.aliased(cells, identification.fixed_among(terms))
            classical = super()._solution(
                Solver(cells, AdditiveStructure(), terms, None, None, aliased), run
            )
            within = np.where(classical.failure == Failure.NONE, classical.within, np.nan)
        found = [within]
        for index in given.between:
            factor, collective = cells.factors[index], each_portfolio(None, cells)
            if solver.collective is not None:
                collective = np.where(solver.offset_term == index, solver.collective, np.nan)
            (u, loss), levels = cells.level_totals[index], factor.levels
            spread, noise = between_parts(levels, u, loss / u, levels.owner, collective)
            found.append(spread - noise * within)
        return np.array(found)

    def _assumptions(self) -> list[str]:
        within = f"estimated ({self.method})" if self.within_variance is None else "given"
        return [
            "effects add up; observations have variance within_variance / weight",
            f"within variance: {within}",
            *self._term_assumptions(),
        ]
