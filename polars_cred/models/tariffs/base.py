"""What the three tariff models share: factors, portfolios, tables and predictions."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import ClassVar

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.common.expressions import Groups
from polars_cred.common.frames import now
from polars_cred.estimation import doubts, tables
from polars_cred.estimation.contract import Dates, Levels, Parameter
from polars_cred.estimation.model import Model
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import weight
from polars_cred.experience.covariates import with_regressors
from polars_cred.experience.layout import Layout
from polars_cred.experience.numbering import in_order
from polars_cred.experience.rules import not_negative
from polars_cred.models.tariffs import frame as tariff_frame
from polars_cred.models.tariffs.cells import Cells
from polars_cred.models.tariffs.portfolios import Problem, solve_portfolios
from polars_cred.models.tariffs.solution import FIXED, Solution, Trouble, Variances
from polars_cred.models.tariffs.solver import Solver
from polars_cred.models.tariffs.structures import Structure
from polars_cred.results.record import Predictor, Term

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
    def _structure(self) -> Structure: ...

    @abstractmethod
    def _variances(self) -> Variances: ...

    def _collective(self) -> str | float:
        return "credibility"

    def _nets_recoveries(self) -> bool:
        return False

    def _solution(self, solver: Solver, run: Run) -> Solution:
        return solver.solve(self.tolerance, run.sweeps(self.max_iterations))

    def _prepare(self, cells: pl.LazyFrame) -> pl.LazyFrame:
        """Add the solver's `w`, `x` and `squares`, and `base`, which multiplies its result."""
        return cells.with_columns(w=weight, x="observed", base=1.0)

    # What is the same for all three

    @property
    def _multiplies(self) -> bool:
        return bool(self._structure.neutral)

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

    def _check_arguments(self) -> None:
        arguments.number("tolerance", self.tolerance, above=0)
        arguments.count("max_iterations", self.max_iterations)

    def _layout(self) -> Layout:
        layout = with_regressors(super()._layout(), self._regressors)
        layout = replace(layout, split_periods=True)
        if not self._multiplies or self._nets_recoveries():
            return layout
        return not_negative(layout, "A multiplicative tariff", "pass net_recoveries=True")

    def _factor_keys(self) -> list[list[str]]:
        keys = dict(zip(self._key_names(), self._layout().keys, strict=True))
        return [[keys[name] for name in names] for names in self._factors.values()]

    def _check_names(self) -> None:
        super()._check_names()
        self._refuse_keys_named("z", "effect")
        for name in set(self._regressors) & {*self._factors, *self._layout().path_names.values()}:
            raise ValueError(
                f"Column {name!r} is a regressor, so it cannot be a factor or `by` too."
            )

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        layout, indices = self._layout(), range(len(self._factors))
        frame, given = now(self._prepare(cells)), self._variances()
        if layout.regressors:
            frame = in_order(frame, layout.path)
            given = replace(given, between=[*given.between, 0.0])
        standardised = tariff_frame.standardised(frame, layout)
        problem = Problem(
            self._structure, given, self._collective(), partial(self._solution, run=run)
        )
        solved = solve_portfolios(
            standardised, Cells.of(standardised, layout, self._factor_keys()), problem
        )
        solved = solved.with_columns(
            *(pl.col(f"raw_{i}").clip(lower_bound=0).alias(f"between_{i}") for i in indices),
            *(frame[name] for name in layout.regressors),
            estimate=pl.col("rate") * pl.col("base"),
            observed_cells=Groups(layout.by).sum(weight > 0),
        )
        solved = doubts.report(solved.lazy(), layout, run, *self._shortages(), *self._doubts())
        run.design = tariff_frame.design(solved, layout, self._structure, self._dispersion())
        return tariff_frame.by_key(solved, layout, len(indices), self._structure)

    def _dispersion(self) -> pl.Expr:
        return pl.col("within")

    def _shortages(self) -> Iterator[doubts.Shortage]:
        cells, trouble = pl.col("observed_cells"), pl.col("trouble")
        yield doubts.no_observations(cells == 0)
        if None in self._variances().between and isinstance(self._collective(), str):
            yield doubts.only_one(cells == 1, "cell", "`between_variance` or `collective`")
        yield doubts.Shortage(
            trouble == int(Trouble.TOO_FEW),
            f"The factors can fit the observations exactly, so `{self._noise_name}` cannot be "
            "estimated. Supply more observations or fewer factors, or give it.",
        )
        yield doubts.Shortage(
            trouble == int(Trouble.NEGATIVE),
            "Recoveries outweigh the claims of some cells, a level or the whole portfolio, so no "
            "positive rates fit. Group such levels with others, or use `additive`.",
        )

    def _doubts(self) -> Iterator[doubts.Doubt]:
        yield doubts.Doubt(
            pl.col("boundary"),
            "The solution is on the boundary: the fixed factors' totals force some cells without "
            "losses to a rate of 0, so some effects are extreme. Other observed cells are priced "
            "correctly, but new combinations are not. Group levels, or shrink a factor.",
        )
        yield doubts.Doubt(
            (pl.col("aliased") > 0) & ~pl.col("boundary"),
            "Fixed factors or regressors are aliased, or the table is disconnected. Observed cells "
            "are priced correctly, but the effects are not unique: do not price new combinations.",
        )
        for index, name in enumerate(self._regressors):
            yield doubts.Doubt(
                tariff_frame.slope_may_be_chance(
                    index, self._layout(), self._structure, self._dispersion()
                ),
                f"The slope of {name!r} may be chance, and a slope is not shrunk, so it can cost "
                "more than it gains. Use `multiplicative` or `additive` without this regressor.",
            )
        few = doubts.few_claims_decide(self._layout(), None in self._variances().between)
        yield replace(few, holds=few.holds & pl.col("cells_are_levels"))
        variances = zip(self._factors, self._variances().between, strict=True)
        for index, (name, variance) in enumerate(variances):
            if variance is None:
                yield doubts.Doubt(
                    pl.col(f"between_{index}").fill_null(0) == 0,
                    f"The levels of {name!r} differ by no more than chance: its between variance "
                    "is set to 0, so z is 0 and its effects are neutral.",
                )
            elif variance == FIXED:
                yield doubts.Doubt(
                    (pl.col(f"effect_{index}") == 0) & self._multiplies,
                    f"Levels of the fixed factor {name!r} have no losses, so they are priced at 0. "
                    "Group them, or let `multiplicative` shrink the factor.",
                )
                yield doubts.Doubt(
                    (pl.col(f"z_{index}") == 0) & (pl.col("collective") != 0),
                    f"The data says nothing of some levels of the fixed factor {name!r}, so they "
                    "get a neutral effect. Group them with levels that have weight.",
                )
        if not self._multiplies:
            yield doubts.negative_estimates(self._layout(), "A multiplicative tariff cannot be.")

    def _columns(self) -> list[str | tuple[str, str]]:
        names = [*self._factors, *["regressors"] * bool(self._regressors)]
        return [(f"effect_{index}", f"{name}_effect") for index, name in enumerate(names)]

    def _parameters(self) -> list[Parameter]:
        variances = enumerate(zip(self._factors, self._variances().between, strict=True))
        shrunk = [(index, name) for index, (name, variance) in variances if variance != FIXED]
        return [
            Parameter("collective"),
            Parameter(self._noise_name, None, "within"),
            *(Parameter("between_variance", name, f"between_{index}") for index, name in shrunk),
            *(Parameter("between_variance_raw", name, f"raw_{index}") for index, name in shrunk),
            *self._slope_parameters(),
            Parameter("iterations"),
        ]

    def _slope_parameters(self) -> list[Parameter]:
        regressors = list(enumerate(self._regressors))
        return [
            Parameter(kind, name, f"{kind}_{i}")
            for kind in ("slope", "barycentre")
            for i, name in regressors
        ]

    def _regressor_assumptions(self) -> list[str]:
        return [
            f"{name}: one slope{' on the log scale' * self._multiplies}"
            for name in self._regressors
        ]

    def _levels(self, solved: pl.DataFrame) -> Levels:
        level = partial(tables.level, solved, self._layout())
        return {
            name: level(keys, z=pl.first(f"z_{index}"), effect=pl.first(f"effect_{index}"))
            for index, (name, keys) in enumerate(
                zip(self._factors, self._factor_keys(), strict=True)
            )
        }

    def _predictor(self, solved: pl.DataFrame, levels: Levels, dates: Dates) -> Predictor:
        layout = self._layout()
        terms = [Term((tables.lookup(solved, layout, layout.by, "collective"),))]
        for name, level in levels.items():
            # A level without weight is as good as unseen.
            effects = level.filter(weight > 0).drop("n", "weight", "observed", "z")
            terms.append(Term((effects,), default=self._structure.neutral, factor=name))
        for index, name in enumerate(self._regressors):
            slope, origin = (
                tables.lookup(solved, layout, layout.by, f"{each}_{index}")
                for each in ("slope", "barycentre")
            )
            line = Term((slope,), times=name, times_is_date=name in dates, along={"origin": origin})
            curve = replace(
                line, lookups=(), default=1.0, along={"origin": origin, "growth": slope}
            )
            terms.append(curve if self._multiplies else line)
        return Predictor(tuple(terms), "product" if self._multiplies else "sum")
