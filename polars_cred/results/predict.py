"""Apply a fit to new rows, by lookups that keep their order and their laziness."""

import math
from collections.abc import Callable

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.frames import named, with_column
from polars_cred.errors import DataError
from polars_cred.experience.rows import as_number, as_time
from polars_cred.results.labels import comparable
from polars_cred.results.record import Record, Term
from polars_cred.results.watch import OnUnseen, Watch

# Polars builds the table of a replacement for every batch, and that of a join only once.
_MOST_REPLACED = 10_000


def predict(
    record: Record, frame: pl.LazyFrame, name: str, on_unseen: OnUnseen, say: Callable[[str], None]
) -> pl.LazyFrame:
    """`say` is told, when the rows are priced, of anything that deserves a look."""
    rows, watch = _Rows(frame, name), Watch(name, on_unseen, say)
    total = pl.col(rows.add(_estimate(record, rows, watch)))
    estimate = rows.add(
        watch.checked(pl.when(total.is_finite()).then(total), record.never_negative)
    )
    return rows.frame.drop(rows.added[:-1]).rename({estimate: name})


def _estimate(record: Record, rows: "_Rows", watch: Watch) -> pl.Expr:
    if record.parts:
        return math.prod((_estimate(part, rows, watch) for part in record.parts), start=pl.lit(1.0))
    first, *rest = (_value(term, record, rows, watch) for term in record.predictor.terms)
    total = (
        math.prod(rest, start=first) if record.predictor.combine == "product" else sum(rest, first)
    )
    if record.predictor.base_rate is None:
        return total
    # It must be positive, as in the fit.
    rate = rows.number(record.predictor.base_rate, date=False)
    return pl.when(rate > 0).then(total * rate)


def _value(term: Term, record: Record, rows: "_Rows", watch: Watch) -> pl.Expr:
    found = [rows.look_up(lookup) for lookup in term.lookups]
    if found and term.lookups[0].width > 1:
        keys = term.lookups[0].get_columns()[:-1]
        watch.add(found[0], keys, [rows.column(key.name) for key in keys], record, term)
    if not isinstance(term.default, str):
        default = pl.lit(term.default, pl.Float64)
    elif term.default in rows.schema:
        default = rows.number(term.default, date=False)
    else:
        # Only unseen keys need the column.
        default = pl.lit(None, pl.Float64)
    value = pl.coalesce(*found, default)
    along = {role: rows.look_up(lookup) for role, lookup in term.along.items()}
    if "step" in along:
        elapsed = along["step"]
        if term.times is not None and term.times in rows.schema:
            period = rows.number(term.times, date=term.times_is_date, years=True)
            elapsed = watch.not_past(period - along["origin"].fill_null(period), term.times)
    elif term.times is None:
        return value
    else:
        elapsed = rows.number(term.times, date=term.times_is_date) - along.get("origin", 0.0)
    return value * ((along["growth"] * elapsed).exp() if "growth" in along else elapsed)


class _Rows:
    """The user's frame, with working columns of ours beside theirs."""

    def __init__(self, frame: pl.LazyFrame, name: str) -> None:
        self.frame, self.schema = frame, frame.collect_schema()
        # No column of the user's starts with a prefix that is longer than all of them.
        self._prefix = "_" * max(map(len, with_column(self.schema, name))) + "cred"
        self._copies: dict[str, pl.Expr] = {}
        self.added: list[str] = []

    def _name(self) -> str:
        self.added.append(f"{self._prefix}_{len(self.added)}")
        return self.added[-1]

    def add(self, value: pl.Expr) -> str:
        self.frame = self.frame.with_columns(value.alias(name := self._name()))
        return name

    def column(self, name: str) -> pl.Expr:
        arguments.require_columns([name], self.schema)
        if name not in self._copies:
            self._copies[name] = pl.col(self.add(named(name)))
        return self._copies[name]

    def number(self, name: str, *, date: bool, years: bool = False) -> pl.Expr:
        column = self.column(name)
        if date and not isinstance(self.schema[name], pl.Date | pl.Datetime):
            raise DataError(
                f"Column {name!r} held dates in the fit, and is {self.schema[name]} here."
            )
        if date and years:
            return as_time(column, self.schema[name], repr(name))
        return as_number(column, self.schema[name], repr(name), dates=date)

    def look_up(self, lookup: pl.DataFrame) -> pl.Expr:
        """The value in the lookup's last column, for the keys in its others."""
        *keys, values = lookup.get_columns()
        if not keys:
            return pl.lit(values.item(), pl.Float64)
        pairs = [comparable(key, self.column(key.name), self.schema[key.name]) for key in keys]
        known = pl.DataFrame(
            {str(i): fitted for i, (fitted, _) in enumerate(pairs)} | {"value": values}
        ).drop_nulls()
        plain = known.dtypes[0].is_integer() or known.dtypes[0] == pl.String
        if len(keys) == 1 and plain and 0 < known.height <= _MOST_REPLACED:
            return pl.col(
                self.add(pairs[0][1].replace_strict(*known, default=None, return_dtype=pl.Float64))
            )
        on = [self.add(new) for _, new in pairs]
        known.columns = [*on, self._name()]
        self.frame = self.frame.join(known.lazy(), on=on, how="left", maintain_order="left")
        return pl.col(known.columns[-1])
