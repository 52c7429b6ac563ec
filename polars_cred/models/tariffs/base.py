"""What the three tariff models share: their terms, portfolios, tables and diagnostics."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.common.frames import in_memory
from polars_cred.estimation.contract import Dates, FitContents
from polars_cred.estimation.diagnosis import (
    NEGATIVE_ESTIMATES,
    Diagnosis,
    Shortage,
    no_observations,
    only_one,
)
from polars_cred.estimation.model import Model
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import weight
from polars_cred.experience.covariates import with_regressors
from polars_cred.experience.experience import Experience
from polars_cred.experience.layout import Layout
from polars_cred.experience.numbering import in_order
from polars_cred.experience.rules import not_negative
from polars_cred.models.tariffs import large_claims
from polars_cred.models.tariffs.chance_slopes import chance_slopes
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.portfolios import Problem, solve_portfolios
from polars_cred.models.tariffs.solution import Failure, Solution
from polars_cred.models.tariffs.solver import Solver
from polars_cred.models.tariffs.structures import TariffStructure
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.models.tariffs.terms.slopes import Slopes
from polars_cred.models.tariffs.terms.term import Term, Value
from polars_cred.results.effects import table_with_effects
from polars_cred.results.record import Record
from polars_cred.results.terms.slope import REGRESSORS_EFFECT

Factors = str | Sequence[str | Sequence[str]]


def factor_columns(argument: str, factors: Factors) -> dict[str, tuple[str, ...]]:
    """Each factor's name, such as "make:model", and its columns."""
    if not isinstance(factors, Sequence):
        raise TypeError(f"`{argument}` takes a list of columns or tuples, not {factors!r}.")
    listed = [factors] if isinstance(factors, str) else factors
    columns = [arguments.names(argument, factor) for factor in listed]
    named = {":".join(factor): factor for factor in columns}
    if not len(columns) == len(named) == len(set(map(frozenset, columns))):
        raise ValueError(f"`{argument}` names a factor twice: {list(listed)}.")
    return named


@dataclass(frozen=True, eq=False, repr=False)
class Tariff(Model):
    factors: Factors
    _: KW_ONLY
    regressors: Names | None = None
    tolerance: float = 1e-10
    max_iterations: int = 1_000

    _noise_name: ClassVar[str] = "within_variance"

    # What a tariff model supplies

    @property
    @abstractmethod
    def _structure(self) -> TariffStructure: ...

    @abstractmethod
    def _factor_terms(self) -> list[Term]: ...

    @abstractmethod
    def _within(self) -> float | None:
        """The noise, if it is given."""

    def _collective(self) -> str | float:
        return "credibility"

    def _nets_recoveries(self) -> bool:
        return False

    def _solution(self, solver: Solver, run: Run) -> Solution:
        return solver.solve(max(self.tolerance, solver.enough), run.sweeps(self.max_iterations))

    def _prepare(self, cells: pl.LazyFrame) -> pl.LazyFrame:
        """Add the solver's `w`, `x` and `squares`, the `capped` loss, and the `base` rate."""
        return cells.with_columns(w=weight, x="observed", capped="loss", base=1.0)

    def _outcome(self, tariff_cells: TariffCells, problem: Problem) -> Outcome:
        return Outcome(tariff_cells, problem.placed, solve_portfolios(tariff_cells, problem))

    def _values(self, outcome: Outcome) -> list[Value]:
        """The parameters that belong to no term, but for the collective and the iterations."""
        return [(self._noise_name, None, outcome.solution.within)]

    # What is the same for all three

    @property
    def _factors(self) -> dict[str, tuple[str, ...]]:
        return factor_columns("factors", self.factors)

    @property
    def _regressors(self) -> tuple[str, ...]:
        return arguments.names("regressors", self.regressors, optional=True)

    def _terms(self) -> list[Term]:
        slopes = Slopes("regressors", self._regressors, self._structure.multiplies)
        return [*self._factor_terms(), *[slopes] * bool(self._regressors)]

    def _key_names(self) -> tuple[str, ...]:
        if not self._factors:
            raise ValueError("`factors` needs at least one column.")
        return tuple(dict.fromkeys(name for names in self._factors.values() for name in names))

    def _rated_units(self) -> list[tuple[str, ...]]:
        return [self._layout().by_names + columns for columns in self._factors.values()]

    def _check_arguments(self) -> None:
        arguments.number("tolerance", self.tolerance, above=0)
        arguments.count("max_iterations", self.max_iterations)

    def _layout(self) -> Layout:
        layout = with_regressors(super()._layout(), self._regressors)
        layout = replace(layout, split_periods=True)
        if not self._structure.multiplies or self._nets_recoveries():
            return layout
        return not_negative(layout, "A multiplicative tariff", "pass net_recoveries=True")

    def _check_names(self) -> None:
        super()._check_names()
        self._refuse_keys_named("z", "effect")
        for name in set(self._regressors) & {*self._factors, *self._layout().path_names.values()}:
            raise ValueError(
                f"Column {name!r} is a regressor, so it cannot be a factor or `by` too."
            )

    def _table(self, experience: Experience, run: Run) -> pl.DataFrame:
        return table_with_effects(self._fit(experience, run))

    def _fit(self, experience: Experience, run: Run) -> Record:
        """The slopes are checked last, since their standard errors come from the fit."""
        record = super()._fit(experience, run)
        if not self._regressors:
            return record
        outcome: Outcome = run.solution
        run.diagnostics += chance_slopes(record, outcome.tariff_cells.deviation)
        return replace(record, diagnostics=list(run.diagnostics))

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        layout, frame = self._layout(), in_memory(self._prepare(cells))
        frame = in_order(frame, layout.path) if layout.regressors else frame
        tariff_cells, terms = TariffCells(frame, layout, self._structure), self._terms()
        problem = Problem(
            self._structure,
            tariff_cells.cells([]),
            [],
            self._within(),
            self._collective(),
            partial(self._solution, run=run),
        ).with_terms(tariff_cells, terms)
        run.solution = outcome = self._outcome(tariff_cells, problem)
        shortages = self._shortages(outcome)
        self._diagnose(Diagnosis(outcome.portfolios, layout, run, shortages), outcome)
        return outcome.table()

    def _shortages(self, outcome: Outcome) -> Iterator[Shortage]:
        tariff_cells, failure = outcome.tariff_cells, outcome.solution.failure
        cells = tariff_cells.portfolios.sum(tariff_cells.values("weight") > 0)
        yield no_observations(cells == 0)
        estimates = any(term.estimates_variance for term in outcome.terms)
        if estimates and isinstance(self._collective(), str):
            yield only_one(cells == 1, "cell", "`between_variance` or `collective`")
        yield Shortage(
            (failure > 0) & (outcome.portfolios["loss"] == 0).to_numpy(),
            f"There are no losses, so `{self._noise_name}` cannot be estimated.",
            "Check the losses, or give it.",
        )
        yield Shortage(
            failure == Failure.TOO_FEW,
            f"The factors can fit the observations exactly, so `{self._noise_name}` cannot be "
            "estimated.",
            "Supply more observations or fewer factors, or give it.",
        )
        yield Shortage(
            failure == Failure.NO_NOISE,
            f"The estimate of `{self._noise_name}` falls to 0, since the observations of a level "
            "hardly differ from each other.",
            "Supply more observations for each level, or give it.",
        )
        yield Shortage(
            failure == Failure.NEGATIVE,
            "Recoveries outweigh the claims of some cells, a level or the whole portfolio, so no "
            "positive rates fit.",
            "Group such levels with others, or use `additive`.",
        )

    def _diagnose(self, diagnosis: Diagnosis, outcome: Outcome) -> None:
        """The diagnosis has one row for each portfolio."""
        tariff_cells, solution = outcome.tariff_cells, outcome.solution
        diagnosis.warn(
            solution.boundary > 0,
            "The solution is on the boundary: the fixed factors' totals force some cells without "
            "losses to a rate of 0, so some effects are extreme. Other observed cells are priced "
            "correctly, but new combinations are not.",
            "Group levels, or shrink a factor.",
        )
        diagnosis.warn(
            (solution.aliased > 0) & (solution.boundary == 0),
            "Fixed factors or regressors are aliased, or the table is disconnected. Observed cells "
            "are priced correctly, but the effects are not unique.",
            "Do not price new combinations.",
        )
        for term in outcome.terms:
            term.diagnose(diagnosis, tariff_cells, solution)
        large_claims.diagnose(diagnosis, outcome, self._within() is not None)
        if not self._structure.multiplies:
            portfolios, negative = tariff_cells.portfolios, tariff_cells.rate < 0
            diagnosis.warn(
                portfolios.any(negative) & ~portfolios.any(tariff_cells.values("loss") < 0),
                NEGATIVE_ESTIMATES,
                "Use a multiplicative tariff, whose rates cannot be negative.",
                column="the estimates",
                rows=tariff_cells.suspects(np.flatnonzero(negative), diagnosis.layout.key_names),
            )

    def _effect_columns(self) -> list[str]:
        return [f"{term.name}_effect" for term in self._terms()]

    def _columns(self) -> list[str | tuple[str, str]]:
        return [REGRESSORS_EFFECT] * bool(self._regressors)

    def _term_assumptions(self) -> list[str]:
        return [line for term in self._terms() for line in term.assumptions()]

    def _contents(self, solved: pl.DataFrame, dates: Dates, run: Run) -> FitContents:
        outcome: Outcome = run.solution
        outcome.tariff_cells.dates = dates
        return outcome.contents(self._values(outcome))
