"""Lazy in, lazy out; eager in, eager out."""

import inspect
from collections.abc import Callable, Sequence
from typing import TypeVar

import polars as pl
from polars.io.plugins import register_io_source

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


def lazy(frame: pl.DataFrame | pl.LazyFrame) -> pl.LazyFrame:
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        kind = f"{type(frame).__module__}.{type(frame).__name__}"
        raise TypeError(
            f"A Polars DataFrame or LazyFrame is needed, not {kind}. "
            "Use pl.scan_parquet for a path, or pl.from_pandas."
        )
    return frame.lazy()


def transform(frame: Frame, plan: Callable[[pl.LazyFrame], pl.LazyFrame]) -> Frame:
    result = plan(lazy(frame))
    return result.collect() if isinstance(frame, pl.DataFrame) else result


def named(name: str) -> pl.Expr:
    """The column of exactly this name: `pl.col` reads `*` and `^…$` as patterns."""
    if name == "*" or (name.startswith("^") and name.endswith("$")):
        return pl.col(f"^{pl.escape_regex(name)}$")
    return pl.col(name)


def with_column(schema: pl.Schema, name: object) -> pl.Schema:
    """The schema with one more column of numbers, which overwrites none."""
    if not isinstance(name, str):
        raise TypeError(f"`name` takes a column name, not {name!r}.")
    if name in schema:
        raise ValueError(f"The frame already has a column {name!r}. Pass another `name`.")
    return pl.Schema({**schema, name: pl.Float64()})


def side_by_side(columns: Sequence[pl.Series]) -> pl.DataFrame:
    """A frame of these columns. Polars' own constructor would rename one whose name is empty."""
    table = pl.DataFrame({str(index): column for index, column in enumerate(columns)})
    table.columns = [column.name for column in columns]
    return table


def with_names(table: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """The table with the user's names on its first columns.

    A later column of ours that has one of those names gets an underscore.
    """
    renamed, taken = table.clone(), list(names)
    for name in table.columns[len(names) :]:
        while name in taken:
            name += "_"
        taken.append(name)
    renamed.columns = taken
    return renamed


def in_memory(plan: pl.LazyFrame) -> pl.DataFrame:
    """Collect with the in-memory engine, which sorts cells and runs windows faster."""
    return plan.collect(engine="in-memory")


def deferred(
    frame: Frame, reads: pl.LazyFrame, compute: Callable[[], pl.DataFrame], schema: pl.Schema
) -> Frame:
    """What `compute` gives: now for a DataFrame, and on `collect` for a LazyFrame.

    `reads` is the query that it runs, for `explain` to show.
    """
    if isinstance(frame, pl.DataFrame):
        return compute()
    start = pl.LazyFrame()
    if "explain_detail" in inspect.signature(register_io_source).parameters:
        start = register_io_source(
            lambda *_: iter([pl.DataFrame()]),
            schema={},
            is_pure=True,
            explain_name="polars_cred",
            explain_detail=f"reads in batches:\n{reads.explain()}",
        )
    # Unlike a Polars source, `map_batches` runs in the caller's thread, where Ctrl-C reaches it.
    # It keeps an error's type, and no later filter or selection can optimise it away.
    return start.map_batches(lambda _: compute(), schema=schema)
