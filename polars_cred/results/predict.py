"""Apply a fit to new rows, by lookups that keep their order and their laziness."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.frames import named, side_by_side, with_column
from polars_cred.errors import DataError
from polars_cred.experience.rows import as_number, as_time
from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.ordering import Order
from polars_cred.results.labels import portfolio_of_rows
from polars_cred.results.matching import comparable, positions
from polars_cred.results.record import SIDES, Record, Term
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


def term_values(record: Record, term: Term, frame: pl.DataFrame) -> Vector:
    """What one term of the fit is on each row."""
    rows = _Rows(frame.lazy(), "_".join(["estimate", *frame.columns]))
    name = rows.add(_value(term, record, rows, Watch("", "ignore", lambda _: None)))
    return rows.frame.select(name).collect().to_series().to_numpy()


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
    if term.is_ordered:
        found.append(_from_curve(term.tables["curve"], found[0], rows))
    if term.lookups and term.lookups[0].width > 1:
        keys = term.lookups[0].get_columns()[:-1]
        # The curve gives cover to any level that has a place in the order.
        known = found[-1] if term.is_ordered and watch.on_unseen != "raise" else found[0]
        watch.add(known, keys, [rows.column(key.name) for key in keys], record, term)
    if "effects" in term.tables:
        first, second = (_band(term.tables[role], record, rows) for role in SIDES)
        effects = pl.lit(term.tables["effects"].to_series())
        found.append(effects.gather((first + second).cast(pl.UInt32)))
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


def _from_curve(curve: pl.DataFrame, exact: pl.Expr, rows: "_Rows") -> pl.Expr:
    *keys, effect, complement = curve.get_columns()
    values = effect.to_numpy(), complement.to_numpy()
    return rows.in_order(keys, exact, lambda order, *asked: order.priced(*values, *asked))


def _band(side: pl.DataFrame, record: Record, rows: "_Rows") -> pl.Expr:
    """The number of each row's band. The band of all other levels is the one without a key."""
    *by, key, number = side.get_columns()
    if any(term.name == key.name and term.is_ordered for term in record.predictor.terms):
        numbers, unknown = number.to_numpy(), pl.lit(None, pl.Float64)
        return rows.in_order([*by, key], unknown, lambda order, *at: numbers[order.around(*at)[0]])
    other = side_by_side([*by, number]).filter(key.is_null())
    own = rows.look_up(side.filter(key.is_not_null()))
    return pl.coalesce(own, rows.look_up(other)) if other.height else own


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

    def in_order(
        self, keys: list[pl.Series], known: pl.Expr, value: Callable[[Order, Index, Vector], Vector]
    ) -> pl.Expr:
        """`known`, or else the value at the row's place among its portfolio's ordered keys."""
        *by, key = keys
        if key.is_empty():
            return known
        owner = portfolio_of_rows(side_by_side(keys), len(by))
        numbers = side_by_side([*by, owner.cast(pl.Float64).alias(key.name)])
        portfolio = self.look_up(numbers.filter(owner.is_first_distinct()))
        fitted, x = positions(key, self.column(key.name), self.schema[key.name])
        order = Order(owner.to_numpy(), fitted)

        def filled(columns: Sequence[pl.Series]) -> pl.Series:
            found, portfolio, x = (column.to_numpy(writable=True) for column in columns)
            asked = np.isnan(found) & ~np.isnan(portfolio) & ~np.isnan(x)
            found[asked] = value(order, portfolio[asked].astype(np.intp), x[asked])
            return pl.Series(found, nan_to_null=True)

        columns = [pl.col(self.add(each)) for each in (known, portfolio, x)]
        return pl.col(self.add(pl.map_batches(columns, filled, pl.Float64, is_elementwise=True)))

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
