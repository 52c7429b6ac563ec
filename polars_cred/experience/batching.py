"""Reduce a source of any size in batches, so that memory follows the cells and not the rows.

Polars' streaming group-by keeps the rows of rarely seen keys until it ends. With many keys that
is most of the rows, so it is ended after every batch.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import polars as pl

from polars_cred.common.progress import Tick, no_tick
from polars_cred.experience import cells
from polars_cred.experience.layout import Layout, is_text
from polars_cred.experience.rows import part_of

BATCH_ROWS = 3_000_000
# Every batch builds its hash table anew, so very many cells need larger batches to be fast. The
# lazy call then takes batches of this size. `fit` does not, since it promises little memory.
QUERY_BATCH_BYTES = 580_000_000
_SAMPLE_ROWS = 100_000
# A merge takes time for all the cells so far, so it waits until there are this many times as many.
_GROWTH = 3


def reduce_in_batches(
    rows: pl.LazyFrame, layouts: Sequence[Layout], tick: Tick = no_tick, most_bytes: int = 0
) -> list[pl.DataFrame]:
    """Each layout's cells, from the output of `select_together`. Its query runs once."""
    parts: list[list[pl.DataFrame]] = [[] for _ in layouts]
    larger = partial(_batch_rows, layout=layouts[0], most_bytes=most_bytes)
    for batch in batches_of(rows, BATCH_ROWS, tick, larger):
        for index, (layout, own) in enumerate(zip(layouts, parts, strict=True)):
            own.append(cells.reduce(part_of(batch.lazy(), index).collect(), layout))
        # Free the batch before the next one is read.
        del batch
        for layout, own in zip(layouts, parts, strict=True):
            if sum(map(len, own)) >= _GROWTH * len(own[0]):
                own[:] = [cells.merge(own, summed=layout.summed)]
    return [
        cells.merge(own, summed=layout.summed) for layout, own in zip(layouts, parts, strict=True)
    ]


def batches_of(
    rows: pl.LazyFrame,
    size: int,
    tick: Tick,
    larger: Callable[[pl.DataFrame], float] | None = None,
) -> Iterator[pl.DataFrame]:
    """At least one batch, if only an empty one. Closing this stops the query.

    If there is more than one, `larger` may choose another size from a sample of the rows.
    """
    waiting: list[pl.DataFrame] = []
    count = total = 0
    limit: float | None = None

    def take() -> pl.DataFrame:
        batch = pl.concat(waiting, rechunk=False)
        waiting.clear()
        return batch

    for chunk in rows.collect_batches(maintain_order=False, engine="streaming"):
        waiting.append(chunk)
        tick(chunk.height)
        count, total = count + chunk.height, total + chunk.height
        if limit is None and count >= size:
            sample = pl.concat(waiting, rechunk=False).head(_SAMPLE_ROWS)
            limit = larger(sample) if larger else size
            del sample
        if limit is not None and count >= limit:
            count = 0
            yield take()
    if waiting or not total:
        yield take() if waiting else pl.DataFrame(schema=rows.collect_schema())


def _batch_rows(sample: pl.DataFrame, layout: Layout, most_bytes: int) -> float:
    if not (most_bytes and layout.summed):
        return BATCH_ROWS
    keys = part_of(sample.lazy(), 0).select(list(layout.labels)).collect()
    if keys.hash_rows().n_unique() < 0.5 * sample.height:
        return BATCH_ROWS
    width = sample.estimated_size() / sample.height + 16 * sum(map(is_text, sample.dtypes))
    return most_bytes / width
