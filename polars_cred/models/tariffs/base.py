"""What the three tariff models share: factors, portfolios, tables and predictions."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial, reduce
from typing import ClassVar

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import Groups
from polars_cred.common.frames import now
from polars_cred.estimation import doubts, tables
from polars_cred.estimation.contract import Dates, Levels, Parameter
from polars_cred.estimation.model import Model
from polars_cred.estimation.run import Run, each_portfolio
from polars_cred.estimation.variance import weight
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import not_negative
from polars_cred.models.tariffs.cells import Cells
from polars_cred.models.tariffs.portfolio import solve_portfolio
from polars_cred.models.tariffs.solver import FIXED, Solution, Variances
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
    tolerance: float = 1e-10
    max_iterations: int = 1_000

    _noise_name: ClassVar[str] = "within_variance"

    # What a tariff model supplies

    @property
    @abstractmethod
    def _multiplies(self) -> bool: ...

    @abstractmethod
    def _variances(self) -> Variances: ...

    @abstractmethod
    def _solution(self, cells: Cells, flat: float, aliased: int, run: Run) -> Solution:
        """`flat` is the portfolio's weighted mean; `aliased` counts aliased fixed effects."""

    def _given_collective(self) -> float | None:
        return None

    def _prepare(self, cells: pl.LazyFrame) -> pl.LazyFrame:
        """Add the solver's `w`, `x` and `squares`, and `base`, which multiplies its result."""
        return cells.with_columns(w=weight, x="observed", base=1.0)

    # What is the same for all three

    @property
    def _factors(self) -> dict[str, tuple[str, ...]]:
        return factor_columns("factors", self.factors)

    def _key_names(self) -> tuple[str, ...]:
        if not self._factors:
            raise ValueError("`factors` needs at least one column.")
        return tuple(dict.fromkeys(name for names in self._factors.values() for name in names))

    def _check_arguments(self) -> None:
        arguments.number("tolerance", self.tolerance, above=0)
        arguments.count("max_iterations", self.max_iterations)

    def _layout(self) -> Layout:
        layout = super()._layout()
        return not_negative(layout, "A multiplicative tariff") if self._multiplies else layout

    def _factor_keys(self) -> list[list[str]]:
        keys = dict(zip(self._key_names(), self._layout().keys, strict=True))
        return [[keys[name] for name in names] for names in self._factors.values()]

    def _check_names(self) -> None:
        super()._check_names()
        self._refuse_keys_named("z", "effect")

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        layout, indices = self._layout(), range(len(self._factors))
        solve = partial(
            solve_portfolio,
            keys=self._factor_keys(),
            given=self._variances(),
            collective=self._given_collective(),
            multiplies=self._multiplies,
            solve=partial(self._solution, run=run),
        )
        solved = each_portfolio(layout, solve, now(self._prepare(cells))).lazy()
        combine = pl.Expr.mul if self._multiplies else pl.Expr.add
        rate = reduce(combine, (pl.col(f"effect_{i}") for i in indices), pl.col("collective"))
        solved = solved.with_columns(
            *(pl.col(f"raw_{i}").clip(lower_bound=0).alias(f"between_{i}") for i in indices),
            estimate=rate * pl.col("base"),
            observed_cells=Groups(layout.by).sum(weight > 0),
        )
        return doubts.report(solved, layout, run, *self._doubts())

    def _doubts(self) -> Iterator[doubts.Doubt]:
        given, cells = self._variances(), pl.col("observed_cells")
        yield doubts.no_observations(cells == 0)
        if None in given.between:
            yield doubts.only_one(cells == 1, "cell", "`between_variance`")
        yield doubts.Shortage(
            pl.col("too_few") > 0,
            f"The factors can fit the observations exactly, so `{self._noise_name}` cannot be "
            "estimated. Supply more observations or fewer factors, or give it.",
        )
        yield doubts.Doubt(
            pl.col("aliased") > 0,
            "Fixed factors are aliased, or the table is disconnected. Observed cells are priced "
            "correctly, but the effects are not unique: do not price new combinations with them.",
        )
        variances = dict(zip(self._factors, given.between, strict=True))
        for index, (name, variance) in enumerate(variances.items()):
            if variance is None:
                yield doubts.Doubt(
                    pl.col(f"between_{index}").fill_null(0) == 0,
                    f"The levels of {name!r} differ by no more than chance: its between variance "
                    "is set to 0, so z is 0 and its effects are neutral.",
                )
            elif variance == FIXED and self._multiplies:
                yield doubts.Doubt(
                    pl.col(f"effect_{index}") == 0,
                    f"Levels of the fixed factor {name!r} have no losses, so they are priced at 0. "
                    "Group them, or let `multiplicative` shrink the factor.",
                )
        if not self._multiplies:
            yield doubts.negative_estimates(self._layout(), "A multiplicative tariff cannot be.")

    def _sweeps(self, run: Run) -> Iterator[int]:
        cure = "Raise `max_iterations`, drop overlapping factors, or group thin fixed levels."
        return run.sweeps(self.max_iterations, "The tariff", cure)

    def _columns(self) -> list[str | tuple[str, str]]:
        return [(f"effect_{index}", f"{name}_effect") for index, name in enumerate(self._factors)]

    def _parameters(self) -> list[Parameter]:
        variances = enumerate(zip(self._factors, self._variances().between, strict=True))
        shrunk = [(index, name) for index, (name, variance) in variances if variance != FIXED]
        return [
            Parameter("collective"),
            Parameter(self._noise_name, None, "within"),
            *(Parameter("between_variance", name, f"between_{index}") for index, name in shrunk),
            *(Parameter("between_variance_raw", name, f"raw_{index}") for index, name in shrunk),
            Parameter("iterations"),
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
        terms = [Term((tables.lookup(solved, self._layout(), self._layout().by, "collective"),))]
        for level in levels.values():
            effects = level.drop("n", "weight", "observed", "z")
            terms.append(Term((effects,), default=float(self._multiplies)))
        return Predictor(tuple(terms), "product" if self._multiplies else "sum")
