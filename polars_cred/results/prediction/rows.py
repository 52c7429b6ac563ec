"""The frame that is being priced, and the steps from which each kind of term builds its value."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.frames import named, side_by_side, with_column
from polars_cred.errors import DataError
from polars_cred.experience.rows import as_number, as_time
from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.ordering import Order
from polars_cred.results.keys.labels import portfolio_of_rows
from polars_cred.results.keys.matching import comparable, positions
from polars_cred.results.prediction.checks import PredictionChecks, Unprotected

# Polars builds the table of a replacement for every batch, and that of a join only once.
_MOST_REPLACED = 10_000


class PricedRows:
    """The user's frame, with working columns of ours beside theirs."""

    def __init__(self, frame: pl.LazyFrame, name: str, checks: PredictionChecks) -> None:
        self.frame, self.schema, self.checks = frame, frame.collect_schema(), checks
        # No column of the user's starts with a prefix that is longer than all of them.
        self._prefix = "_" * max(map(len, with_column(self.schema, name))) + "cred"
        self._copies: dict[str, pl.Expr] = {}
        self._added: list[str] = []

    def add(self, value: pl.Expr) -> str:
        """Add a working column, and give its name."""
        self.frame = self.frame.with_columns(value.alias(name := self._new_name()))
        return name

    def with_only(self, value: pl.Expr, name: str) -> pl.LazyFrame:
        """The user's frame with this one column of ours."""
        working = self.add(value)
        return self.frame.drop(self._added[:-1]).rename({working: name})

    def column(self, name: str) -> pl.Expr:
        arguments.require_columns([name], self.schema)
        if name not in self._copies:
            self._copies[name] = pl.col(self.add(named(name)))
        return self._copies[name]

    def number(self, name: str, *, is_date: bool) -> pl.Expr:
        """A column as Float64. If it held dates in the fit, it counts in days."""
        column = self.column(name)
        if is_date and not isinstance(self.schema[name], pl.Date | pl.Datetime):
            raise DataError(
                f"Column {name!r} held dates in the fit, and is {self.schema[name]} here."
            )
        return as_number(column, self.schema[name], repr(name), dates=is_date)

    def time(self, name: str, *, is_date: bool) -> pl.Expr:
        """The same, but dates count in years."""
        number = self.number(name, is_date=is_date)
        return as_time(self.column(name), self.schema[name], repr(name)) if is_date else number

    def look_up(self, lookup: pl.DataFrame) -> pl.Expr:
        """The value in the lookup's last column, for the keys in its others. Null if unseen."""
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
        known.columns = [*on, self._new_name()]
        self.frame = self.frame.join(known.lazy(), on=on, how="left", maintain_order="left")
        return pl.col(known.columns[-1])

    def in_order(
        self, keys: list[pl.Series], known: pl.Expr, value: Callable[[Order, Index, Vector], Vector]
    ) -> pl.Expr:
        """`known`, or where that is null, the value at the row's place among ordered levels.

        `keys` are the `by` keys and the levels. `value` is given their order, and some rows'
        portfolios and positions.
        """
        *by, key = keys
        if key.is_empty():
            return known
        owner = portfolio_of_rows(side_by_side(keys), len(by))
        numbers = side_by_side([*by, owner.cast(pl.Float64).alias(key.name)])
        portfolio = self.look_up(numbers.filter(owner.is_first_distinct()))
        fitted, position = positions(key, self.column(key.name), self.schema[key.name])
        order = Order(owner.to_numpy(), fitted)

        def filled(columns: Sequence[pl.Series]) -> pl.Series:
            values, portfolio, position = (column.to_numpy(writable=True) for column in columns)
            asked = np.isnan(values) & ~np.isnan(portfolio) & ~np.isnan(position)
            values[asked] = value(order, portfolio[asked].astype(np.intp), position[asked])
            return pl.Series(values, nan_to_null=True)

        columns = [pl.col(self.add(each)) for each in (known, portfolio, position)]
        return pl.col(self.add(pl.map_batches(columns, filled, pl.Float64, is_elementwise=True)))

    def check_unseen(
        self, value: pl.Expr, lookup: pl.DataFrame, unprotected: Unprotected | None = None
    ) -> None:
        """Have the checks look at the rows whose `value` is null, since the lookup lacks them."""
        if keys := lookup.get_columns()[:-1]:
            self.checks.add(value, keys, [self.column(key.name) for key in keys], unprotected)

    def _new_name(self) -> str:
        self._added.append(f"{self._prefix}_{len(self._added)}")
        return self._added[-1]


def evaluated(value: Callable[[PricedRows], pl.Expr], frame: pl.DataFrame) -> pl.Series:
    """A value for each row of the frame, without any warning."""
    rows = PricedRows(frame.lazy(), "_".join(["estimate", *frame.columns]), PredictionChecks())
    name = rows.add(value(rows))
    return rows.frame.select(name).collect().to_series()
