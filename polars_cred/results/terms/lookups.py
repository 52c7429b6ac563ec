"""The terms of the models that price each risk by itself, and a tariff's collective.

A lookup is a frame of key columns and, last, a value.
"""

from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from polars_cred.results.prediction.rows import PricedRows
from polars_cred.results.terms.term import FittedTerm


@dataclass(frozen=True, eq=False)
class Lookup(FittedTerm):
    """The value from the first lookup that has the row's keys, such as risk and then portfolio."""

    lookups: tuple[pl.DataFrame, ...]
    # For keys that no lookup has: a number, or the name of a column of the row.
    default: float | str | None = None

    kind = "lookup"

    def value(self, rows: PricedRows) -> pl.Expr:
        values = [rows.look_up(lookup) for lookup in self.lookups]
        rows.check_unseen(values[0], self.lookups[0])
        if not isinstance(self.default, str):
            values.append(pl.lit(self.default, pl.Float64))
        elif self.default in rows.schema:
            # Only unseen keys need the column, so a frame may lack it.
            values.append(rows.number(self.default, is_date=False))
        return pl.coalesce(values)


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskSlope(Lookup):
    """Each risk's own slope, times the row's regressor."""

    regressor: str
    is_date: bool

    kind, reads_a_number, is_neutral_on_average = "risk slope", True, False

    def value(self, rows: PricedRows) -> pl.Expr:
        return super().value(rows) * rows.number(self.regressor, is_date=self.is_date)


@dataclass(frozen=True, eq=False, kw_only=True)
class Drift(Lookup):
    """Each risk's distance from the collective at the last period, which fades from then on."""

    # A frame without this column is priced one usual step after the last period.
    period: str | None
    is_date: bool
    # Lookups by portfolio. `log_rho` is the logarithm of the share that lasts for a unit of time.
    last_period: pl.DataFrame
    step: pl.DataFrame
    log_rho: pl.DataFrame

    kind, reads_a_number = "drift", True

    def value(self, rows: PricedRows) -> pl.Expr:
        elapsed = rows.look_up(self.step)
        if self.period is not None and self.period in rows.schema:
            time = rows.time(self.period, is_date=self.is_date)
            elapsed = time - rows.look_up(self.last_period).fill_null(time)
            elapsed = rows.checks.not_in_the_past(elapsed, self.period)
        return super().value(rows) * (rows.look_up(self.log_rho) * elapsed).exp()

    @property
    def drifts(self) -> bool:
        return bool((self.log_rho[:, -1] < 0).any())

    def at_next_period(self) -> Self:
        return replace(self, period=None)
