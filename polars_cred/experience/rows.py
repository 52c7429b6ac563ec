"""Take a model's columns from the user's frame, under our names and as Float64."""

from collections.abc import Sequence
from functools import partial
from typing import NoReturn

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.frames import named
from polars_cred.errors import DataError, counted
from polars_cred.experience.layout import Column, Layout, describe, is_band, is_text

MICROSECONDS_A_DAY = 86_400e6


def select_together(frame: pl.LazyFrame, layouts: Sequence[Layout]) -> pl.LazyFrame:
    """Each layout's keys, `value`, `weight` and further inputs, side by side for one scan.

    Reads the schema, and no row.
    """
    schema, selection, text = frame.collect_schema(), {}, []
    for index, layout in enumerate(layouts):
        arguments.require_columns(layout.labels.values(), schema)
        for ours, name in layout.labels.items():
            selection[f"{index}/{ours}"] = _label(name, schema[name])
        inputs: dict[str, Column] = {"value": layout.value, **layout.covariates, **layout.totals}
        if layout.weight is not None:
            inputs["weight"] = layout.weight
        for ours, column in inputs.items():
            expression, dtype = resolve(column, schema)
            if is_text(dtype):
                text.append(column)
                expression, dtype = pl.lit(None), pl.Null()
            dates = ours in layout.regressors
            selection[f"{index}/{ours}"] = as_number(
                expression, dtype, describe(column), dates=dates
            )
    rows = frame.select(**selection)
    return _refuse_text(frame, text[0], rows.collect_schema()) if text else rows


def part_of(together: pl.LazyFrame, index: int) -> pl.LazyFrame:
    prefix = f"{index}/"
    names = [name for name in together.collect_schema() if name.startswith(prefix)]
    return together.select(pl.col(name).alias(name.removeprefix(prefix)) for name in names)


def as_number(column: pl.Expr, dtype: pl.DataType, name: str, *, dates: bool) -> pl.Expr:
    """Float64. Where `dates` are allowed they count in days since 1970."""
    if dtype.is_numeric() or isinstance(dtype, pl.Boolean | pl.Null):
        return column.cast(pl.Float64)
    if dates and isinstance(dtype, pl.Date | pl.Datetime):
        return column.dt.epoch("us") / MICROSECONDS_A_DAY
    raise DataError(f"Column {name} is {dtype}, where numbers are needed. Convert it first.")


def as_time(column: pl.Expr, dtype: pl.DataType, name: str) -> pl.Expr:
    """A period as a number. A date counts in years, in which every month is a twelfth."""
    if dtype.is_numeric():
        return column.cast(pl.Float64)
    if not isinstance(dtype, pl.Date | pl.Datetime):
        raise DataError(f"Column {name} is {dtype}. Periods that drift must be numbers or dates.")
    days = column.dt.day().cast(pl.Float64) - 1
    if isinstance(dtype, pl.Datetime):
        days += column.dt.time().cast(pl.Int64) / (1_000 * MICROSECONDS_A_DAY)
    return column.dt.year() + (column.dt.month() - 1 + days / column.dt.days_in_month()) / 12


def _label(name: str, dtype: pl.DataType) -> pl.Expr:
    if (dtype.is_nested() and not is_band(dtype)) or dtype == pl.Object:
        raise DataError(f"Column {name!r} is {dtype}. A key must be text, a number or a date.")
    return named(name).fill_nan(None) if dtype.is_float() else named(name)


def resolve(column: Column, schema: pl.Schema) -> tuple[pl.Expr, pl.DataType]:
    if isinstance(column, str):
        arguments.require_columns([column], schema)
        return named(column), schema[column]
    arguments.require_columns(column.meta.root_names(), schema)
    dtypes = pl.LazyFrame(schema=schema).select(column).collect_schema().dtypes()
    if len(dtypes) != 1:
        raise ValueError(f"The expression {column} gives {len(dtypes)} columns; one is needed.")
    return column, dtypes[0]


def _refuse_text(frame: pl.LazyFrame, column: Column, schema: pl.Schema) -> pl.LazyFrame:
    """A plan that fails on `collect`: an example value can only come from reading."""
    text = (named(column) if isinstance(column, str) else column).cast(pl.String)
    unreadable = pl.when(text.cast(pl.Float64, strict=False).is_null()).then(text)
    found = frame.select(rows=text.count(), example=pl.coalesce(unreadable.min(), text.min()))
    return found.map_batches(partial(_raise_text, column), schema=schema)


def _raise_text(column: Column, found: pl.DataFrame) -> NoReturn:
    rows, example = found.row(0)
    if not rows:
        raise DataError(
            f"Column {describe(column)} is text, and has no values. Cast it to Float64."
        )
    raise DataError(
        f"Column {describe(column)} holds text where numbers are needed, in "
        f"{counted(rows, 'row')}, for example {example!r}. Clean it and cast it to Float64."
    )
