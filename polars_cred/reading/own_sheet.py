"""The Relativities sheet of our own workbook. Its labels and rows are read as they stand."""

from itertools import pairwise

import polars as pl

from polars_cred.reading.columns import Column, type_columns
from polars_cred.reading.grid import NATIVE, Grid

NAME = "Relativities"


def read(grid: Grid) -> pl.DataFrame | None:
    """From its untrimmed cells. None if it lacks our header."""
    for index, header in enumerate(grid.cells.head(10).rows()):
        if ("factor", "level") in pairwise(header) and "relativity" in header:
            body, keys = grid.under(index), header.index("level") + 1
            body = body.filter(body.filled() > 0)
            named = {n: c for n, c in zip(header, body.cells, strict=True) if n is not None}
            labels = [*header[:keys], "base_level"]
            others = {n: Column(c, body.lines) for n, c in named.items() if n not in labels}
            text = {n: c.str.strip_prefix(NATIVE).fill_null("") for n, c in named.items()}
            return pl.DataFrame(text).with_columns(type_columns(others, None, None, ()))
    return None
