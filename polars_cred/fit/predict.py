"""Apply a fit to new rows, by joins that keep their order and their laziness."""

import math
from functools import partial

import polars as pl

from polars_cred import arguments
from polars_cred.errors import DataError, warn
from polars_cred.experience.layout import is_text
from polars_cred.experience.rows import as_number, named
from polars_cred.fit.record import Predictor, Term


def predict(predictor: Predictor, frame: pl.LazyFrame, name: str, *, quiet: bool) -> pl.LazyFrame:
    schema = frame.collect_schema()
    if name in schema:
        raise ValueError(f"The frame already has a column {name!r}. Pass another `name`.")
    # No column of the user's starts with a prefix that is longer than all of them.
    prefix = "_" * max(map(len, [name, *schema])) + "cred"

    parts = []
    for index, term in enumerate(predictor.terms):
        found = [f"{prefix}{index}_{depth}" for depth in range(len(term.lookups))]
        for lookup, column in zip(term.lookups, found, strict=True):
            frame = _join(frame, schema, lookup, column)
        parts.append(_value(term, found, schema))

    first, *rest = parts
    total = math.prod(rest, start=first) if predictor.combine == "product" else sum(rest, first)
    estimate: pl.Expr = pl.when(total.is_finite()).then(total)
    if not quiet:
        estimate = estimate.map_batches(
            partial(_warn_of_nulls, name), return_dtype=pl.Float64, is_elementwise=True
        )
    return frame.select(*map(named, schema), estimate.alias(name))


def _value(term: Term, found: list[str], schema: pl.Schema) -> pl.Expr:
    if not isinstance(term.default, str):
        default = pl.lit(term.default, pl.Float64)
    elif term.default in schema or not found:
        default = _number(term.default, schema, date=False)
    else:
        # Only unseen keys need the column.
        default = pl.lit(None, pl.Float64)
    value = pl.coalesce(*found, default)
    if term.times is None:
        return value
    return value * _number(term.times, schema, date=term.times_is_date)


def _number(name: str, schema: pl.Schema, *, date: bool) -> pl.Expr:
    arguments.require_columns([name], schema)
    if date and not isinstance(schema[name], pl.Date | pl.Datetime):
        raise DataError(f"Column {name!r} held dates in the fit, and is {schema[name]} here.")
    return as_number(named(name), schema[name], repr(name), dates=date)


def _join(
    frame: pl.LazyFrame, schema: pl.Schema, lookup: pl.DataFrame, column: str
) -> pl.LazyFrame:
    *keys, values = lookup.get_columns()
    if not keys:
        return frame.with_columns(pl.lit(values.item(), pl.Float64).alias(column))
    arguments.require_columns([key.name for key in keys], schema)
    on = [f"{column}_{index}" for index in range(len(keys))]
    pairs = [_comparable(key, schema[key.name]) for key in keys]
    known = pl.DataFrame(
        [*(fitted.alias(name) for (fitted, _), name in zip(pairs, on, strict=True)), values]
    ).rename({values.name: column})
    frame = frame.with_columns(new.alias(name) for (_, new), name in zip(pairs, on, strict=True))
    return frame.join(known.lazy(), on=on, how="left", maintain_order="left").drop(on)


def _comparable(fitted: pl.Series, dtype: pl.DataType) -> tuple[pl.Series, pl.Expr]:
    """The fit's labels and the frame's in one dtype, so that 7 finds '007'."""
    new = named(fitted.name)
    if dtype == fitted.dtype:
        return fitted, new
    if dtype == pl.Null:
        return fitted, new.cast(fitted.dtype)
    common = _common_dtype(fitted.name, fitted.dtype, dtype)
    converted = fitted.to_frame().select(_convert(new, fitted.dtype, common)).to_series()
    readable = converted.is_not_null()
    if not readable.any() or converted.drop_nulls().n_unique() < fitted.filter(readable).n_unique():
        raise DataError(
            f"Column {fitted.name!r} is {dtype} here, and the fit's labels, such as {fitted[0]!r}, "
            f"cannot be told apart as {dtype}. Give the column the labels that were fitted."
        )
    return converted, _convert(new, dtype, common)


def _common_dtype(name: str, one: pl.DataType, other: pl.DataType) -> pl.DataType:
    typed = [dtype for dtype in (one, other) if not is_text(dtype)]
    if not typed or (len(typed) == 1 and typed[0] == pl.Boolean):
        return pl.String()
    if all(dtype.is_integer() or dtype == pl.Boolean for dtype in typed):
        return pl.Int128()
    if all(dtype.is_numeric() for dtype in typed):
        return pl.Float32() if pl.Float32 in typed else pl.Float64()
    if all(isinstance(dtype, pl.Date | pl.Datetime) for dtype in typed):
        return next((dtype for dtype in typed if isinstance(dtype, pl.Datetime)), pl.Date())
    raise DataError(f"Column {name!r} was {one} in the fit and is {other} here. Cast it first.")


def _convert(labels: pl.Expr, dtype: pl.DataType, common: pl.DataType) -> pl.Expr:
    if is_text(dtype):
        labels = labels.cast(pl.String)
        if common.is_temporal():
            formats = ["%F", "%F %T%.f", "%FT%T%.f"]
            labels = pl.coalesce(labels.str.to_datetime(form, strict=False) for form in formats)
    return labels.cast(common, strict=False)


def _warn_of_nulls(name: str, estimates: pl.Series) -> pl.Series:
    if estimates.has_nulls():
        warn(
            f"{name!r} is null for some rows: their `by` portfolio has no fit, or a number that "
            "the prediction needs is missing. Filter on is_null() to see them."
        )
    return estimates
