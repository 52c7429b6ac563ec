"""What the three tariff models share: their terms, portfolios, tables and diagnostics."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import ClassVar

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.estimation import building
from polars_cred.estimation.contract import Dates
from polars_cred.estimation.diagnosis import (
    Diagnosis,
    Shortage,
    no_observations,
    only_one,
)
from polars_cred.estimation.model import Model
from polars_cred.estimation.run import Run, naming_portfolios
from polars_cred.estimation.variance import weight
from polars_cred.experience.covariates import with_regressors
from polars_cred.experience.experience import Experience, older_estimator
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import not_negative
from polars_cred.experience.sharded import ShardedExperience
from polars_cred.models.tariffs import table
from polars_cred.models.tariffs.cells.coding import coded
from polars_cred.models.tariffs.cells.tariff_cells import TariffCells
from polars_cred.models.tariffs.checks import large_claims, rate_limits
from polars_cred.models.tariffs.checks.chance_slopes import chance_slopes
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.solver.portfolios import Problem
from polars_cred.models.tariffs.solver.solution import Failure, Solution
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.models.tariffs.solver.sweeps import Solver
from polars_cred.models.tariffs.terms import regressors
from polars_cred.models.tariffs.terms.joint_term import JointTerm
from polars_cred.models.tariffs.terms.term import Term, TermContext, Value
from polars_cred.results.record import Record
from polars_cred.results.terms.slope import REGRESSORS_EFFECT
from polars_cred.shards.regrouping import FRAME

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


def placed(terms: Sequence[Term], cells: TariffCells, structure: TariffStructure) -> list[Term]:
    """The terms on all of a fit's cells."""
    return [t.on(TermContext(structure, cells, cells.cells, i)) for i, t in enumerate(terms)]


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
        return solver.solve(max(self.tolerance, solver.enough), range(1, self.max_iterations + 1))

    def _prepare(self, cells: pl.LazyFrame) -> pl.LazyFrame:
        """Add the solver's `w`, `x` and `squares`, the `capped` loss, and any `base` rate."""
        return cells.with_columns(w=weight, x="observed", capped="loss")

    def _outcome(self, tariff_cells: TariffCells, problem: Problem) -> Outcome:
        return Outcome.of(tariff_cells, problem)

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

    def _takes_shards(self) -> bool:
        return True

    def _fit(self, experience: Experience, run: Run) -> Record:
        return self._fit_shards(ShardedExperience.of(experience), run)

    def _fit_shards(self, experience: ShardedExperience, run: Run) -> Record:
        layout, (shards,) = self._layout(), experience.shards
        shards.tick = run.tick
        run.diagnostics += older_estimator(experience.outline, layout)
        terms = self._factor_terms()
        factors = [(term.columns, isinstance(term, JointTerm)) for term in terms]
        tariff_cells = coded(shards, layout, factors, self._prepare, run.diagnostics)
        problem = Problem(
            self._structure,
            placed(terms, tariff_cells, self._structure),
            self._within(),
            self._collective(),
            partial(self._solution, run=run),
        )
        with naming_portfolios(tariff_cells.portfolio_keys.lazy(), layout):
            outcome = self._outcome(tariff_cells, problem)
        shortages = self._shortages(outcome)
        self._diagnose(Diagnosis(outcome.portfolios, layout, run, shortages), outcome)
        record = self._record(outcome, experience.outline._dates, run)
        if not self._regressors:
            return record
        # The slopes are checked last, since their standard errors come from the record.
        run.diagnostics += chance_slopes(record, tariff_cells.deviation)
        return replace(record, diagnostics=list(run.diagnostics))

    def _record(self, outcome: Outcome, dates: Dates, run: Run) -> Record:
        contents, digest = (
            outcome.contents(self._values(outcome), dates),
            outcome.tariff_cells.digest,
        )
        if run.keeps_cells:
            solved, cells = table.whole_table(outcome)
            return building.record(self, digest, solved, contents._replace(cells=cells), run)
        shards, rows = table.table_in_shards(outcome)
        run.table = lambda: shards.map(lambda shard: {FRAME: building.table(self, rows(shard))})
        no_rows = shards.only([0]).total(lambda shard: rows(shard).clear())
        record = building.record(self, digest, no_rows, contents, run)
        return table.with_sums(record, outcome, shards, rows)

    def _shortages(self, outcome: Outcome) -> Iterator[Shortage]:
        cells, failure = outcome.tariff_cells.totals["cells"], outcome.solution.failure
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
        solution = outcome.solution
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
            term.diagnose(diagnosis, solution)
        large_claims.diagnose(diagnosis, outcome, self._within() is not None)
        rate_limits.diagnose(diagnosis, outcome)

    def _effect_columns(self) -> list[str]:
        slopes = [REGRESSORS_EFFECT] * bool(self._regressors)
        return [*(f"{name}_effect" for name in self._factors), *slopes]

    def _columns(self) -> list[str | tuple[str, str]]:
        return [REGRESSORS_EFFECT] * bool(self._regressors)

    def _term_assumptions(self) -> list[str]:
        factors = (line for term in self._factor_terms() for line in term.assumptions())
        return [*factors, *regressors.assumptions(self._regressors, self._structure.multiplies)]
