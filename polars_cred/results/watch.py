"""What a prediction has to say: unseen keys, and estimates that are null or negative."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import polars as pl

from polars_cred.errors import DataError
from polars_cred.experience.layout import show
from polars_cred.results.matching import comparable, doubt_about
from polars_cred.results.record import Record, Term

OnUnseen = Literal["warn", "raise", "ignore"]
# Where every level has a z this high, the neutral effect is no better than a guess.
_NEARLY_FIXED = 0.99


class _Lookup(NamedTuple):
    fitted: list[pl.Series]
    term: Term
    # The `by` keys of the portfolios in which shrinking gives a new level no cover.
    uncovered: pl.DataFrame


@dataclass
class Watch:
    name: str
    on_unseen: OnUnseen
    say: Callable[[str], None]
    _lookups: list[_Lookup] = field(default_factory=list)
    # For each lookup, what it found and then the rows' keys.
    _columns: list[pl.Expr] = field(default_factory=list)
    _said: set[object] = field(default_factory=set)

    def add(
        self,
        found: pl.Expr,
        fitted: list[pl.Series],
        new: list[pl.Expr],
        record: Record,
        term: Term,
    ) -> None:
        if self.on_unseen != "ignore":
            uncovered = _uncovered(record, term) if term.has_levels else pl.DataFrame()
            self._lookups.append(_Lookup(fitted, term, uncovered))
            self._columns += [found, *new]

    def not_past(self, elapsed: pl.Expr, period: str) -> pl.Expr:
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
            for topic, message in self._doubts(columns, never_negative):
                if topic not in self._said:
                    self._said.add(topic)
                    self.say(message)
            return columns[0]

        return pl.map_batches(
            [estimate, *self._columns], check, return_dtype=pl.Float64, is_elementwise=True
        )

    def _doubts(
        self, columns: Sequence[pl.Series], never_negative: bool
    ) -> Iterator[tuple[object, str]]:
        remaining = iter(columns)
        estimates = next(remaining)
        for lookup in self._lookups:
            found, keys = next(remaining), [next(remaining) for _ in lookup.fitted]
            if found.has_nulls():
                unseen = pl.DataFrame({str(i): key for i, key in enumerate(keys)}).filter(
                    found.is_null()
                )
                yield from self._unseen(lookup, unseen)
        if estimates.has_nulls():
            yield (
                "null",
                (
                    f"{self.name!r} is null for some rows: their `by` portfolio has no fit, or a "
                    "number that the prediction needs is missing or invalid. Filter on is_null() "
                    "to see them."
                ),
            )
        if never_negative and (estimates < 0).any():
            yield (
                "negative",
                (
                    f"{self.name!r} is negative for some rows, though nothing observed was. "
                    "A straight line or a sum of effects can fall below 0; `multiplicative` cannot."
                ),
            )

    def _unseen(self, lookup: _Lookup, rows: pl.DataFrame) -> Iterator[tuple[object, str]]:
        def example(rows: pl.DataFrame) -> str:
            pairs = zip(lookup.fitted, rows.row(0), strict=True)
            return ", ".join(f"{key.name}={show(label)}" for key, label in pairs)

        if self.on_unseen == "raise":
            raise DataError(
                f"The fit has not seen {example(rows)}. Map such rows to fitted keys, or pass "
                'on_unseen="warn" to price them without experience of their own.'
            )
        for fitted, new in zip(lookup.fitted, rows, strict=True):
            if ("key", fitted.name) not in self._said and (doubt := doubt_about(fitted, new)):
                yield ("key", fitted.name), f"{doubt}. Those rows are priced as unseen."
        if lookup.uncovered.height and (bare := _within(rows, lookup.uncovered)).height:
            why = (
                "is smooth, and that level has no place in its order"
                if lookup.term.is_ordered
                else "is fixed, or all its levels are almost fully credible"
            )
            yield (
                ("factor", lookup.term.name),
                f"The fit has not seen {example(bare)}. {lookup.term.name!r} {why}, so the neutral "
                "effect that a new level gets can be far off. Map it to a fitted level.",
            )


def _uncovered(record: Record, term: Term) -> pl.DataFrame:
    level = record.levels[str(term.name)]
    by = {str(index): level[name] for index, name in enumerate(record.by)}
    seen = pl.DataFrame(by | {"z": level["z"]}).filter(level["weight"] > 0)
    least = seen.group_by(list(by)).min() if by else seen.min()
    return least.filter((pl.col("z") >= _NEARLY_FIXED) | term.is_ordered)


def _within(rows: pl.DataFrame, portfolios: pl.DataFrame) -> pl.DataFrame:
    """The rows whose first keys are among the portfolios'."""
    pairs = [
        comparable(key, pl.col(key.name), rows.schema[key.name]) for key in portfolios.drop("z")
    ]
    if not pairs:
        return rows
    known = pl.DataFrame([fitted for fitted, _ in pairs])
    return rows.join(known, left_on=[new for _, new in pairs], right_on=known.columns, how="semi")
