"""Apply a fit to new rows, by joins that keep their order and their laziness."""

import math
from collections.abc import Sequence

import polars as pl

from polars_cred.common import arguments
from polars_cred.errors import DataError, warn
from polars_cred.experience.rows import as_number, named
from polars_cred.results.labels import comparable, doubt_about
from polars_cred.results.record import Predictor, Term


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
        value = _value(term, found, schema)
        # A term that is only a column is a base rate, which must be positive as in the fit.
        parts.append(value if found else pl.when(value > 0).then(value))

    first, *rest = parts
    total = math.prod(rest, start=first) if predictor.combine == "product" else sum(rest, first)
    estimate: pl.Expr = pl.when(total.is_finite()).then(total)
    if not quiet:
        estimate = _checked(estimate, name, predictor)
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
    pairs = [comparable(key, schema[key.name]) for key in keys]
    known = pl.DataFrame(
        [*(fitted.alias(name) for (fitted, _), name in zip(pairs, on, strict=True)), values]
    ).rename({values.name: column})
    frame = frame.with_columns(new.alias(name) for (_, new), name in zip(pairs, on, strict=True))
    return frame.join(known.lazy(), on=on, how="left", maintain_order="left").drop(on)


def _checked(estimate: pl.Expr, name: str, predictor: Predictor) -> pl.Expr:
    """The same estimates, with a warning for nulls and for keys that may be mistaken."""
    fitted = {
        key.name: key
        for term in predictor.terms
        for table in reversed(term.lookups)
        for key in table.get_columns()[:-1]
    }
    labels = list(fitted.values())
    said: set[str] = set()

    def check(columns: Sequence[pl.Series]) -> pl.Series:
        estimates, *keys = columns
        doubts = filter(None, map(doubt_about, labels, keys))
        messages = {f"{doubt}. Those rows are priced as unseen." for doubt in doubts}
        if estimates.has_nulls():
            messages.add(
                f"{name!r} is null for some rows: their `by` portfolio has no fit, or a number "
                "that the prediction needs is missing or invalid. Filter on is_null() to see them."
            )
        # Polars may call this for each of many batches.
        for message in sorted(messages - said):
            said.add(message)
            warn(message)
        return estimates

    return pl.map_batches(
        [estimate, *map(named, fitted)], check, return_dtype=pl.Float64, is_elementwise=True
    )
