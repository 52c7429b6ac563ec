"""The checks on a prediction: unseen keys, and estimates that are null or negative."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import polars as pl

from polars_cred.diagnostics import Diagnostic, Examples, warn
from polars_cred.errors import DataError
from polars_cred.results.keys.matching import comparable, likely_mistake

OnUnseen = Literal["warn", "raise", "ignore"]


class Unprotected(NamedTuple):
    """The portfolios in which shrinking does not make the neutral effect a fair price, and why."""

    # Their `by` keys, named by position, and a last column that is no key.
    portfolios: pl.DataFrame
    why: str


class _CheckedKeys(NamedTuple):
    fitted: list[pl.Series]
    unprotected: Unprotected | None


@dataclass
class PredictionChecks:
    """The terms `add` what they look up, and `checked` then looks at each batch of priced rows."""

    # That of the estimates' column.
    name: str = ""
    on_unseen: OnUnseen = "ignore"
    # Whether null and negative estimates are warned of too.
    of_estimates: bool = True
    _lookups: list[_CheckedKeys] = field(default_factory=list)
    # For each lookup, the values that it gave and then the rows' keys.
    _columns: list[pl.Expr] = field(default_factory=list)
    _warned_of: set[object] = field(default_factory=set)

    def add(
        self,
        value: pl.Expr,
        fitted: list[pl.Series],
        new: list[pl.Expr],
        unprotected: Unprotected | None,
    ) -> None:
        if self.on_unseen != "ignore":
            self._lookups.append(_CheckedKeys(fitted, unprotected))
            self._columns += [value, *new]

    def not_in_the_past(self, elapsed: pl.Expr, period: str) -> pl.Expr:
        def check(times: pl.Series) -> pl.Series:
            if (times < -1e-9).any():
                raise DataError(
                    f"Some rows have a {period!r} before the fit's last period, which cannot be "
                    "priced. Drop the column to price the next period, or use `held_out`."
                )
            return times

        return elapsed.map_batches(check, pl.Float64, is_elementwise=True)

    def checked(self, estimate: pl.Expr, never_negative: bool) -> pl.Expr:
        def check(columns: Sequence[pl.Series]) -> pl.Series:
            # Polars may call this for each of many batches.
            for diagnostic in self._diagnostics(columns, never_negative):
                if diagnostic.identity not in self._warned_of:
                    self._warned_of.add(diagnostic.identity)
                    warn(diagnostic)
            return columns[0]

        return pl.map_batches(
            [estimate, *self._columns], check, return_dtype=pl.Float64, is_elementwise=True
        )

    def _diagnostics(
        self, columns: Sequence[pl.Series], never_negative: bool
    ) -> Iterator[Diagnostic]:
        remaining = iter(columns)
        estimates = next(remaining)
        for lookup in self._lookups:
            values, keys = next(remaining), [next(remaining) for _ in lookup.fitted]
            if values.has_nulls():
                rows = pl.DataFrame({str(index): key for index, key in enumerate(keys)})
                yield from self._unseen(lookup, rows.filter(values.is_null()))
        if not self.of_estimates:
            return
        if estimates.has_nulls():
            yield Diagnostic(
                f"{self.name!r} is null for some rows: their `by` portfolio has no fit, or a "
                "number that the prediction needs is missing or invalid.",
                "Filter on is_null() to see them.",
            )
        if never_negative and (estimates < 0).any():
            yield Diagnostic(
                f"{self.name!r} is negative for some rows, though nothing observed was. A straight "
                "line or a sum of effects can fall below 0.",
                "Filter on the sign to see them. A multiplicative tariff in its place cannot.",
            )

    def _unseen(self, lookup: _CheckedKeys, rows: pl.DataFrame) -> Iterator[Diagnostic]:
        def example(rows: pl.DataFrame) -> Examples:
            pairs = zip(lookup.fitted, rows.head(1), strict=True)
            return Examples.of([new.alias(fitted.name) for fitted, new in pairs])

        if self.on_unseen == "raise":
            raise DataError(
                f"The fit has not seen {example(rows)}. Map such rows to fitted keys, or pass "
                'on_unseen="warn" to price them without experience of their own.'
            )
        for fitted, new in zip(lookup.fitted, rows, strict=True):
            topic = f"mistyped {fitted.name}"
            if mistake := likely_mistake(fitted, new):
                yield Diagnostic(f"{mistake}. Those rows are priced as unseen.", topic=topic)
        if lookup.unprotected is None:
            return
        portfolios, why = lookup.unprotected
        if portfolios.height and (exposed := _within(rows, portfolios)).height:
            yield Diagnostic(
                f"The fit has not seen {example(exposed)}. {why}, so the neutral effect that a new "
                "level gets can be far off.",
                "Map it to a fitted level.",
                topic=why,
            )


def _within(rows: pl.DataFrame, portfolios: pl.DataFrame) -> pl.DataFrame:
    """The rows whose first keys are among the portfolios'."""
    by = portfolios.get_columns()[:-1]
    pairs = [comparable(key, pl.col(key.name), rows.schema[key.name]) for key in by]
    if not pairs:
        return rows
    known = pl.DataFrame([fitted for fitted, _ in pairs])
    return rows.join(known, left_on=[new for _, new in pairs], right_on=known.columns, how="semi")
