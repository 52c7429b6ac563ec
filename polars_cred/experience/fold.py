"""Reduce a source of any size in batches, so that memory follows the cells and not the rows.

Polars' streaming group-by keeps the rows of rarely seen keys until it ends. With many keys that
is most of the rows, so it is ended after every batch.
"""

import polars as pl

from polars_cred.experience import cells
from polars_cred.experience.layout import Layout
from polars_cred.progress import Tick

BATCH_ROWS = 3_000_000
# Merging costs as much as the cells so far, so it waits until several times as many are new.
_GROWTH = 3


def fold(rows: pl.LazyFrame, layout: Layout, tick: Tick) -> pl.DataFrame:
    """The cells of the output of `select_rows`. Its query runs once."""
    parts: list[pl.DataFrame] = []
    batch: list[pl.DataFrame] = []

    def reduce_batch() -> None:
        source = pl.concat(batch, rechunk=False) if batch else rows.clear().collect()
        batch.clear()
        parts.append(cells.reduce(source.lazy(), layout).collect(engine="streaming"))

    waiting = 0
    chunks = rows.collect_batches(maintain_order=False, engine="streaming")
    try:
        for chunk in chunks:
            batch.append(chunk)
            tick(chunk.height)
            waiting += chunk.height
            if waiting >= BATCH_ROWS:
                reduce_batch()
                waiting = 0
            if not waiting and sum(map(len, parts)) >= _GROWTH * len(parts[0]):
                parts[:] = [cells.merge(parts, summed=layout.summed)]
    finally:
        # Dropping the iterator stops the query, even while a traceback keeps this frame alive.
        del chunks
    if batch or not parts:
        reduce_batch()
    return cells.merge(parts, summed=layout.summed)
