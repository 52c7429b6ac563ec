"""Fit on a Dask cluster: workers reduce pieces of Parquet files, which merge in a tree."""

import glob
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from polars_cred.common import arguments, extras
from polars_cred.common.files import PathLike
from polars_cred.errors import DataError
from polars_cred.estimation import driver
from polars_cred.estimation.model import Model, require_model
from polars_cred.experience.experience import Experience
from polars_cred.experience.rows import select_rows
from polars_cred.fit import Fit

Prepare = Callable[[pl.LazyFrame], pl.LazyFrame]

_BRANCHES = 4


@dataclass(frozen=True)
class _Piece:
    """Whole row groups of one file."""

    file: str
    offset: int
    rows: int
    partitions: pl.Schema


@arguments.suggesting
def fit_distributed(
    model: Model,
    paths: PathLike | Iterable[PathLike],
    client: Any,
    prepare: Prepare | None = None,
    *,
    rows_per_task: int = 8_000_000,
    progress: bool | None = None,
) -> Fit:
    """The same as `model.fit(prepare(pl.scan_parquet(paths)))`, on a Dask cluster.

    Args:
        paths: Parquet files, folders or globs, which this process and every worker can read.
        client: A `dask.distributed.Client`.
        prepare: From LazyFrame to LazyFrame. It sees one piece at a time, so it must treat each
            row by itself: filter, derive columns, or join a small table.
        rows_per_task: Larger files are split between their row groups.
        progress: As in `Model.fit`, for the sweeps. Dask's dashboard shows the reading.
    """
    require_model(model)
    arguments.count("rows_per_task", rows_per_task)
    distributed = extras.require("distributed", extra="distributed")
    if not isinstance(client, distributed.Client):
        raise TypeError(f"`client` takes a dask.distributed.Client, not {client!r}.")
    from dask.delayed import delayed

    # Every task is a function of the files alone, so Dask can redo those of a lost worker.
    # `partial` keeps Dask from taking the model apart in search of further tasks.
    pieces = _pieces(_files(paths), rows_per_task)
    tasks = [delayed(partial(_reduce, model, piece, prepare), pure=False)() for piece in pieces]
    while len(tasks) > 1:
        groups = (tasks[start : start + _BRANCHES] for start in range(0, len(tasks), _BRANCHES))
        tasks = [delayed(Experience.merge, pure=False)(*group) for group in groups]
    future = client.compute(tasks[0])
    try:
        experience = future.result()
    finally:
        future.cancel()
    return model.fit(experience, progress=progress)


def _reduce(model: Model, piece: _Piece, prepare: Prepare | None) -> Experience:
    with _naming(piece.file):
        rows = pl.scan_parquet(piece.file, glob=False, hive_partitioning=False)
        # A file's own column outranks a folder that happens to be named after it.
        if missing := [name for name in piece.partitions if name not in rows.collect_schema()]:
            hive = pl.scan_parquet(
                piece.file, glob=False, hive_partitioning=True, hive_schema=piece.partitions
            )
            values = hive.select(missing).head(1).collect()
            rows = rows.with_columns(pl.lit(column).first() for column in values)
        rows = rows.slice(piece.offset, piece.rows)
        rows = rows if prepare is None else prepare(rows)
        _require_row_by_row(model, rows)
        return model.reduce(rows, progress=False)


def _require_row_by_row(model: Model, rows: pl.LazyFrame) -> None:
    """A cap at a quantile, say, would be each piece's own. Only Polars 2 can tell."""
    layout = driver.layout_of(model)
    # First, so that a missing column gets our message and not that of Polars below.
    select_rows(rows, layout)
    for column in (layout.value, layout.weight, *layout.totals.values()):
        separable = isinstance(column, pl.Expr) and getattr(column.meta, "is_row_separable", None)
        if separable and not separable(schema=rows.collect_schema()):
            raise TypeError(
                f"The expression {column} looks at other rows, and a worker sees only some. "
                "Compute what it needs first, and put that in as a number."
            )


def _files(paths: PathLike | Iterable[PathLike]) -> list[str]:
    files: list[str] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = os.path.abspath(os.path.expanduser(given))
        matches: Iterable[Path] = [Path(path)]
        if not os.path.exists(path):
            matches = filter(_is_data, map(Path, sorted(glob.glob(path, recursive=True))))
        # A folder and its files may both match a glob.
        found = dict.fromkeys(file for match in matches for file in _under(match))
        if not found:
            raise FileNotFoundError(f"There is no Parquet file at {os.fspath(given)!r}.")
        files.extend(found)
    if not files:
        raise ValueError("`paths` is empty.")
    return files


def _under(path: Path) -> Iterator[str]:
    if not path.is_dir():
        yield str(path)
        return
    for child in sorted(filter(_is_data, path.iterdir())):
        yield from _under(child)


def _is_data(path: Path) -> bool:
    """Writers leave files of their own, such as `_SUCCESS` and `.part-0.parquet.crc`."""
    own = path.name.startswith("_") and "=" not in path.name and path.suffix != ".parquet"
    return not own and not path.name.startswith(".")


def _pieces(files: list[str], rows_per_task: int) -> list[_Piece]:
    import pyarrow.parquet

    sizes = {}
    for file in files:
        with _naming(file):
            metadata = pyarrow.parquet.read_metadata(file)
        sizes[file] = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
    partitions, pieces = _partitions(list(sizes)), []
    for file in files:
        offset = rows = 0
        for size in sizes[file]:
            if rows and rows + size > rows_per_task:
                pieces.append(_Piece(file, offset, rows, partitions[file]))
                offset, rows = offset + rows, 0
            rows += size
        pieces.append(_Piece(file, offset, rows, partitions[file]))
    return pieces


def _partitions(files: list[str]) -> dict[str, pl.Schema]:
    """Each file's Hive columns, typed over all files: alone, `line=1` would be a number."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for file in files:
        names = tuple(part.split("=")[0] for part in Path(file).parent.parts if "=" in part)
        alike.setdefault(names, []).append(file)
    found: dict[str, pl.Schema] = {}
    for names, group in alike.items():
        schema = pl.scan_parquet(group, glob=False, hive_partitioning=bool(names)).collect_schema()
        found |= dict.fromkeys(group, pl.Schema({n: schema[n] for n in names if n in schema}))
    return found


@contextmanager
def _naming(file: str) -> Iterator[None]:
    try:
        yield
    except (DataError, FileNotFoundError) as error:
        raise type(error)(f"In {file!r}: {error}") from error
    except (OSError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise DataError(f"Cannot read {file!r}: {error}") from error
