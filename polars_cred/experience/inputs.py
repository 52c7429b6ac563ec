"""The columns of a function that works on priced rows, and is no model."""

from collections.abc import Sequence

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.common.frames import named
from polars_cred.errors import DataError, counted, show
from polars_cred.experience.checked import portfolio_numbers
from polars_cred.experience.layout import Column, describe
from polars_cred.experience.rows import as_number, resolve
from polars_cred.numerics.arrays import Index


class Inputs:
    def __init__(self, by: Names | None, **numbers: Column | float) -> None:
        self.by_names = arguments.names("by", by, optional=True)
        self.by = [f"by_{index}" for index in range(len(self.by_names))]
        self._numbers = numbers

    def select(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """The `by` keys by position, and the numbers as Float64. Reads the schema, and no row."""
        schema = frame.collect_schema()
        arguments.require_columns(self.by_names, schema)
        columns = dict(zip(self.by, map(named, self.by_names), strict=True))
        for ours, column in self._numbers.items():
            if isinstance(column, float):
                columns[ours] = pl.lit(column)
            elif isinstance(column, Column):
                columns[ours] = as_number(*resolve(column, schema), describe(column), dates=False)
            else:
                raise TypeError(
                    f"`{ours}` takes a column name or an expression, not {arguments.brief(column)}."
                )
        # Without the index, a selection of nothing but constants would have only one row.
        return frame.select(pl.int_range(pl.len()).alias("length"), **columns).drop("length")

    def require(
        self, rows: pl.DataFrame, cure: str = "Correct or filter them.", **broken: pl.Expr
    ) -> None:
        for ours, holds in broken.items():
            if (bad := rows.filter(holds)).height:
                self.refuse(ours, bad.height, bad[ours][0], cure)

    def refuse(self, ours: str, count: int, example: object, cure: str) -> None:
        column = self._numbers[ours]
        shown = column if isinstance(column, float) else describe(column)
        raise DataError(
            f"`{ours.split()[0]}` is invalid in {counted(count, 'row')}: {shown} is "
            f"{show(example)}. {cure}"
        )

    def portfolios(self, rows: pl.DataFrame) -> Index:
        return portfolio_numbers(rows, self.by)

    def where(self, rows: pl.DataFrame, index: int) -> str:
        keys = (
            f"{name}={show(rows[ours][index])}"
            for ours, name in zip(self.by, self.by_names, strict=True)
        )
        return f" for {', '.join(keys)}" if self.by else ""


def named_estimates(estimates: Column | Sequence[Column]) -> dict[str, Column]:
    """One price or several, each by its column's name."""
    listed = [estimates] if isinstance(estimates, Column) else estimates
    if not isinstance(listed, Sequence) or not all(isinstance(each, Column) for each in listed):
        raise TypeError(
            f"An estimate is a column name or an expression, not {arguments.brief(estimates)}."
        )
    names = [
        e if isinstance(e, str) else e.meta.output_name(raise_if_undetermined=False) for e in listed
    ]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"The estimates need one name each, and have {names}. Use `alias`.")
    return dict(zip(map(str, names), listed, strict=True))


def is_bad(name: str, at_least: float | None = None) -> pl.Expr:
    value = pl.col(name)
    fine = value.is_finite() if at_least is None else value.is_finite() & (value >= at_least)
    return ~fine.fill_null(False)
