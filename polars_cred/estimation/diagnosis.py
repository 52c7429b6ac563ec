"""Check a model's solved rows, and turn what holds into errors and diagnostics."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.common.expressions import Groups
from polars_cred.common.frames import in_memory
from polars_cred.diagnostics import Diagnostic, Examples
from polars_cred.errors import TooLittleData
from polars_cred.estimation.run import Run
from polars_cred.experience.checked import portfolio_numbers
from polars_cred.experience.layout import Layout, describe
from polars_cred.numerics.arrays import Index, Mask
from polars_cred.numerics.segments import Segments

# True on some of the solved rows, or on all of them.
Condition = pl.Expr | Mask | bool

NEGATIVE_ESTIMATES = "Some estimates are negative, though no observed mean is."
# The columns that hold an estimate's error. A hierarchy has a squared `error` for each level.
_ERRORS = r"^(std_error|error_\d+|lower|upper|posterior_sd)$"


class Shortage(NamedTuple):
    """A way in which a portfolio can have too little data to be fitted."""

    where: Condition
    problem: str
    cure: str


class Suspects(NamedTuple):
    """Rows for the user to check, the most suspect first."""

    # Their key columns under the user's names, and each row's portfolio.
    keys: list[pl.Series]
    portfolio: Index


def no_observations(holds: Condition) -> Shortage:
    return Shortage(holds, "No row has weight, so there are no observations.", "Supply some.")


def never_twice(holds: Condition, unit: str, supply: str) -> Shortage:
    return Shortage(
        holds,
        f"No {unit} is observed twice, so the within variance cannot be estimated.",
        f"Supply more periods, or give {supply}.",
    )


def only_one(holds: Condition, unit: str, supply: str) -> Shortage:
    return Shortage(
        holds,
        f"Only one {unit} has weight, so the between variance cannot be estimated.",
        f"Supply more {unit}s, or give {supply}.",
    )


def any_of(shortages: Iterable[Shortage]) -> pl.Expr:
    return pl.any_horizontal(pl.lit(False), *(shortage.where for shortage in shortages))


class Diagnosis:
    """The checks on one fit. Making it runs those that every model needs, and `warn` adds more.

    A shortage is an error. With `by` it is only a warning, so that the other portfolios are priced.
    Nothing further is said of a portfolio with too little data or without losses, since the other
    checks would only describe its symptoms.

    The solved rows are sorted by portfolio, and have a `weight`, a `loss` and an `estimate`.
    """

    def __init__(
        self,
        solved: pl.DataFrame | pl.LazyFrame,
        layout: Layout,
        run: Run,
        shortages: Iterable[Shortage],
    ) -> None:
        self.solved, self.layout, self.run = in_memory(solved.lazy()), layout, run
        self.portfolios = Segments(portfolio_numbers(self.solved, layout.by))
        self._still_to_check = np.ones(self.portfolios.count, dtype=bool)
        for shortage in shortages:
            self._check_shortage(shortage)
        self._check_losses()

    def warn(
        self,
        where: Condition,
        problem: str,
        cure: str = "",
        *,
        column: str | None = None,
        rows: Suspects | None = None,
    ) -> None:
        """Warn of the portfolios that have a row on which the condition holds."""
        chosen = self._in_portfolios(where) & self._still_to_check
        if chosen.any():
            named = Examples() if rows is None else Examples.of(rows.keys, chosen[rows.portfolio])
            self.run.diagnostics.append(
                Diagnostic(problem, cure, column, named, self._named(chosen))
            )

    def warn_of_risks(
        self, where: Condition, problem: str, cure: str, column: str | None = None
    ) -> None:
        """The same, and name those rows. The column to check is the losses, unless it is given."""
        if (holds := self._holds(where)).any():
            rows = self.suspects(np.flatnonzero(holds))
            self.warn(holds, problem, cure, column=column or describe(self.layout.value), rows=rows)

    def warn_of_negative_estimates(self, cure: str) -> None:
        never_negative = Groups(self.layout.by).sum(pl.col("observed") < 0) == 0
        negative = (pl.col("estimate") < 0) & never_negative
        self.warn_of_risks(negative, NEGATIVE_ESTIMATES, cure, "the estimates")

    def suspects(self, rows: Index) -> Suspects:
        """These of the solved rows."""
        names = self.layout.path_names
        keys = [self.solved[ours].gather(rows).alias(name) for ours, name in names.items()]
        return Suspects(keys, self.portfolios.owner[rows])

    def _check_shortage(self, shortage: Shortage) -> None:
        short = self._in_portfolios(shortage.where) & self._still_to_check
        if not short.any():
            return
        if not self.layout.by:
            raise TooLittleData(f"{shortage.problem} {shortage.cure}")
        problem = (
            "With too little data, z is 0 and every estimate is the portfolio's collective. "
            f"{shortage.problem}"
        )
        diagnostic = Diagnostic(problem, shortage.cure, portfolios=self._named(short))
        self.run.diagnostics.append(diagnostic)
        self._still_to_check &= ~short
        if not self._still_to_check.any():
            self.run.nothing_fitted = diagnostic

    def _check_losses(self) -> None:
        """Data without a loss shows no variance either, so it looks like certain proof of 0."""
        portfolios, weight = self.portfolios, pl.col("weight")
        loss_free = ~self._in_portfolios(pl.col("loss") != 0)
        if not loss_free.any():
            return
        free = self._in_portfolios((weight > 0) & (pl.col("estimate") == 0))
        if "std_error" in self.solved:
            loss_free &= free | self._in_portfolios(pl.col("std_error") == 0)
        else:
            loss_free &= free
        start = f"There are no losses in {describe(self.layout.value)}"
        for chosen, problem, cure in [
            (
                loss_free & free,
                f"{start}, so risks are priced at 0. The true rate is unlikely to be 0, and the "
                "error of that price is not known.",
                "Check the column, or take the price from a portfolio that has losses.",
            ),
            (
                loss_free & ~free,
                f"{start}, so the estimates' errors are not known.",
                "Check the column.",
            ),
        ]:
            if chosen.any():
                self.run.diagnostics.append(
                    Diagnostic(problem, cure, portfolios=self._named(chosen))
                )
        self._still_to_check &= ~loss_free
        known = pl.Series(~loss_free[portfolios.owner])
        self.solved = self.solved.with_columns(pl.when(known).then(pl.col(_ERRORS)))

    def _in_portfolios(self, condition: Condition) -> Mask:
        """Whether it holds on any row of each portfolio."""
        if isinstance(condition, pl.Expr) and not self.layout.by:
            return np.array([self.solved.select(condition.any()).item()])
        return self.portfolios.any(self._holds(condition))

    def _holds(self, condition: Condition) -> Mask:
        if isinstance(condition, pl.Expr):
            condition = self.solved.select(condition).to_series().fill_null(False).to_numpy()
        return np.broadcast_to(condition, self.solved.height)

    def _named(self, portfolios: Mask) -> Examples:
        first = self.portfolios.starts[portfolios]
        by = zip(self.layout.by, self.layout.by_names, strict=True)
        return Examples.of([self.solved[ours].gather(first).alias(name) for ours, name in by])
