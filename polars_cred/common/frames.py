"""Lazy in, lazy out; eager in, eager out."""

from collections.abc import Callable
from typing import TypeVar

import polars as pl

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
