"""Fit on a Dask cluster: workers reduce pieces of Parquet files, which merge in a tree."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_cred.common import arguments, extras
from polars_cred.common.files import PathLike
from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.distributed.workers import on_workers
from polars_cred.estimation import driver
from polars_cred.estimation.model import Model, fitted, require_fit, require_model
from polars_cred.experience.experience import Experience
from polars_cred.experience.rows import select_together
from polars_cred.experience.sharded import ShardedExperience, merged
from polars_cred.fit import Fit
from polars_cred.shards.regrouping import FRAME
from polars_cred.shards.store import Shard, Shards

if TYPE_CHECKING:
    from polars_cred.distributed.pieces import Piece

Prepare = Callable[[pl.LazyFrame], pl.LazyFrame]

# Each distinct warning's text, and its kind.
Said = dict[str, type[Warning]]

# A piece can have as many cells as rows, and a worker needs room for them several times over.
_MOST_ROWS_WITHOUT_CELLS = 1_000_000
_MOST_WARNINGS = 10


@arguments.suggesting
def fit_distributed(
    model: Model,
    paths: PathLike | Iterable[PathLike],
    client: Any,
    prepare: Prepare | None = None,
    *,
    cells: bool = True,
    rows_per_task: int = 8_000_000,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Fit:
    """The same as `model.fit(prepare(pl.scan_parquet(paths)))`, on a Dask cluster.

    Args:
        paths: Parquet files, folders, globs or URLs, which this process and every worker can read.
        client: A `dask.distributed.Client`.
        prepare: From LazyFrame to LazyFrame. It sees one piece at a time, so it must treat each
            row by itself: filter, derive columns, or join a small table.
        cells: For a tariff, or a product of tariffs. With False, its cells stay on the workers, and
            only their sums come to this process. The fit then has an empty `table`.
        rows_per_task: Larger files are split.
        progress: As in `Model.fit`, for the passes or sweeps. Dask's dashboard shows the reading.
        storage_options: For URLs such as s3://, as `pl.scan_parquet` takes them.
    """
    require_model(model)
    require_fit(model, cells)
    arguments.count("rows_per_task", rows_per_task)
    distributed = extras.require("distributed", extra="distributed")
    if not isinstance(client, distributed.Client):
        raise TypeError(f"`client` takes a dask.distributed.Client, not {arguments.brief(client)}.")
    # Here, since PyArrow is slow to import.
    from polars_cred.distributed.pieces import pieces

    # Every task is a function of the files alone, so Dask can redo those of a lost worker.
    most_rows = rows_per_task if cells else min(rows_per_task, _MOST_ROWS_WITHOUT_CELLS)
    tasks = [
        partial(_reduce, model, piece, prepare)
        for piece in pieces(paths, most_rows, storage_options)
    ]
    with on_workers(client, tasks) as reduced:
        if cells:
            return fitted(model, _merged_on_workers(reduced, lambda each: each), progress, cells)
        outline = _merged_on_workers(reduced, Experience._without_cells)
        layouts, shards = driver.layouts_of(model), []
        for place, (layout, own) in enumerate(
            zip(layouts, (outline, *outline._parts), strict=True)
        ):
            shards.append(reduced.map(partial(_cells_of, place=place, schema=own._cells.schema)))
            shards[-1] = merged(shards[-1], layout)
        reduced.release()
        return fitted(model, ShardedExperience(outline, shards), progress, cells)


def _merged_on_workers(reduced: Shards, part: Callable[[Experience], Experience]) -> Experience:
    """That part of each piece's experience, merged. The pieces' warnings are raised here."""
    experience, said = reduced.total(lambda s: (part(s["experience"]), s["said"]), _merged)
    for text, kind in list(said.items())[:_MOST_WARNINGS]:
        warnings.warn_explicit(f"In a piece of the data: {text}", kind, "polars_cred", 0)
    if (more := len(said) - _MOST_WARNINGS) > 0:
        warn(Diagnostic(f"The workers gave {more:,} more warnings."))
    return experience


def _cells_of(piece: Shard, place: int, schema: pl.Schema) -> Shard:
    """The cells of one of the model's layouts, with the dtypes that all the pieces share."""
    experience = piece["experience"]
    return {FRAME: (experience, *experience._parts)[place]._cells.cast(schema)}


class _Listener:
    """Python's warnings are the whole process's, so a worker's threads must share one catcher."""

    def __init__(self) -> None:
        self._lock, self._stack, self._tasks = threading.Lock(), ExitStack(), 0
        self._caught: list[warnings.WarningMessage] = []

    @contextmanager
    def listening(self) -> Iterator[Said]:
        with self._lock:
            if not self._tasks:
                self._caught = self._stack.enter_context(warnings.catch_warnings(record=True))
                warnings.simplefilter("always", UserWarning)
            self._tasks, start = self._tasks + 1, len(self._caught)
        said: Said = {}
        try:
            yield said
        finally:
            with self._lock:
                said |= {str(each.message): each.category for each in self._caught[start:]}
                self._tasks -= 1
                if not self._tasks:
                    self._stack.close()


_LISTENER = _Listener()


def _reduce(model: Model, piece: "Piece", prepare: Prepare | None) -> Shard:
    with piece.naming(), _LISTENER.listening() as said:
        rows = piece.scan()
        rows = rows if prepare is None else prepare(rows)
        _require_row_by_row(model, rows)
        return {"experience": driver.reduce(model, rows), "said": said}


def _merged(*parts: tuple[Experience, Said]) -> tuple[Experience, Said]:
    said = {text: kind for _, each in parts for text, kind in each.items()}
    return driver.merged(*(experience for experience, _ in parts)), said


def _require_row_by_row(model: Model, rows: pl.LazyFrame) -> None:
    """A cap at a quantile, say, would be each piece's own. Only Polars 2 can tell."""
    layouts = driver.layouts_of(model)
    # First, so that a missing column gets our message and not that of Polars below.
    select_together(rows, layouts)
    for column in (c for each in layouts for c in (each.value, each.weight, *each.totals.values())):
        separable = isinstance(column, pl.Expr) and getattr(column.meta, "is_row_separable", None)
        if separable and not separable(schema=rows.collect_schema()):
            raise TypeError(
                f"The expression {column} looks at other rows, and a worker sees only some. "
                "Compute what it needs first, and put that in as a number. For a function that "
                "treats each row by itself, pass is_elementwise=True to map_batches."
            )
