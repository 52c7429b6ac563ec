"""Reduce a source of any size in batches, so that memory follows the cells and not the rows.

Polars' streaming group-by keeps the rows of rarely seen keys until it ends. With many keys that
is most of the rows, so it is ended after every batch.
"""

from collections.abc import Iterator, Sequence

import polars as pl

from polars_cred.common.progress import Tick, no_tick
from polars_cred.experience import cells
from polars_cred.experience.layout import Layout
from polars_cred.experience.rows import part_of

BATCH_ROWS = 3_000_000
# Merging costs as much as the cells so far, so it waits until several times as many are new.
_GROWTH = 3


def fold(rows: pl.LazyFrame, layouts: Sequence[Layout], tick: Tick = no_tick) -> list[pl.DataFrame]:
    """Each layout's cells, from the output of `select_together`. Its query runs once."""
    parts: list[list[pl.DataFrame]] = [[] for _ in layouts]
    for batch in _batches(rows, tick):
        for index, (layout, own) in enumerate(zip(layouts, parts, strict=True)):
            reduced = cells.reduce(part_of(batch.lazy(), index), layout)
            own.append(reduced.collect(engine="streaming"))
        # Otherwise it would live on while the next one is read.
        del batch, reduced
        for layout, own in zip(layouts, parts, strict=True):
            if sum(map(len, own)) >= _GROWTH * len(own[0]):
                own[:] = [cells.merge(own, summed=layout.summed)]
    return [
        cells.merge(own, summed=layout.summed) for layout, own in zip(layouts, parts, strict=True)
    ]


def _batches(rows: pl.LazyFrame, tick: Tick) -> Iterator[pl.DataFrame]:
    """At least one batch, if only an empty one. Closing this stops the query."""
    waiting: list[pl.DataFrame] = []
    count = total = 0

    def take() -> pl.DataFrame:
        batch = pl.concat(waiting, rechunk=False)
        waiting.clear()
        return batch

    for chunk in rows.collect_batches(maintain_order=False, engine="streaming"):
        waiting.append(chunk)
        tick(chunk.height)
        count, total = count + chunk.height, total + chunk.height
        if count >= BATCH_ROWS:
            count = 0
            yield take()
    if waiting or not total:
        yield take() if waiting else pl.DataFrame(schema=rows.collect_schema())
