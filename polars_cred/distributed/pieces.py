"""Parquet files in pieces for workers. Polars lists them, so the rows are `scan_parquet`'s."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from polars_cred.common.files import PathLike
from polars_cred.common.frames import named
from polars_cred.errors import DataError

StorageOptions = Mapping[str, Any] | None
# In such a table only the log says which files count: the folder keeps removed ones too.
_LOGS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a Spark stream",
    "metadata/*.metadata.json": "an Iceberg table",
}
# Writers' own files. On a local disk, any other hidden file that is not Parquet joins them.
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata", "_committed", "_started", "._SUCCESS")
_FILE = "polars_cred file"


@dataclass(frozen=True)
class Piece:
    file: str
    offset: int
    rows: int
    partitions: pl.Schema
    # The partitions that outrank a column of the file, as they do when Polars scans a folder.
    outranking: tuple[str, ...]
    storage: StorageOptions

    def scan(self) -> pl.LazyFrame:
        rows = _scan(self.file, self.storage, hive_partitioning=False)
        own = rows.collect_schema()
        if names := [
            name for name in self.partitions if name not in own or name in self.outranking
        ]:
            hive = _scan(
                self.file, self.storage, hive_partitioning=True, hive_schema=self.partitions
            )
            rows = rows.with_columns(
                pl.lit(c).first() for c in hive.select(map(named, names)).head(1).collect()
            )
        return rows.slice(self.offset, self.rows)


def pieces(
    paths: PathLike | Iterable[PathLike], most_rows: int, storage: StorageOptions
) -> list[Piece]:
    given = list(map(_absolute, [paths] if isinstance(paths, str | os.PathLike) else paths))
    if not given:
        raise ValueError("`paths` is empty.")
    files = [each for path in given for each in _files(path, storage)]
    if not files:
        raise DataError("There are no rows to price: the files are empty.")
    partitions = _partitions([file for file, _ in files], storage)
    below = {_partition_names(file.removeprefix(given[0])) for file, _ in files}
    in_one_folder = len(given) == len(below) == 1 and files[0][0].startswith(given[0])
    outranking = below.pop() if in_one_folder else ()
    return [
        Piece(file, offset, most_rows, partitions[file], outranking, storage)
        for file, rows in files
        for offset in range(0, rows, most_rows)
    ]


def _is_url(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+://", path))


def _absolute(path: PathLike) -> str:
    text = os.fspath(path).removeprefix("file://")
    return text if _is_url(text) else os.path.abspath(os.path.expanduser(text))


def _scan(source: str | list[str], storage: StorageOptions, **options: Any) -> pl.LazyFrame:
    options = {"glob": False, "storage_options": storage and dict(storage)} | options
    return pl.scan_parquet(source, **options)


def _files(path: str, storage: StorageOptions) -> list[tuple[str, int]]:
    """Each file with rows, and their number."""
    local = [] if _is_url(path) else _local_files(path)
    markers = {file.name for file in local if _is_marker(file) and str(file) != path}
    data = [file for file in local if file.name not in markers]
    if not (data or _is_url(path)):
        raise FileNotFoundError(f"There is no Parquet file at {path!r}.")
    # Polars would pass over it, but a Parquet file is never empty: its writing was cut short.
    if empty := [file for file in data if file.suffix == ".parquet" and not file.stat().st_size]:
        raise DataError(f"Cannot read {str(empty[0])!r}: the file is empty.")
    is_pattern = not os.path.exists(path)
    if (
        local
        and is_pattern
        and not any(os.path.isfile(each) for each in _matches(path) if not _is_marker(Path(each)))
    ):
        path += "/**/*"
    try:
        with naming(path):
            listed = _scan(
                path,
                storage,
                glob=is_pattern,
                hive_partitioning=False,
                hidden_file_prefix=tuple(markers) if local else _MARKERS,
                include_file_paths=_FILE,
                missing_columns="insert",
                extra_columns="ignore",
            )
            counts = listed.group_by(_FILE).agg(pl.len().cast(pl.Int64)).sort(_FILE)
            return [(file, rows) for file, rows in counts.collect(engine="streaming").rows()]
    except DataError:
        # Polars does not say which file it failed on.
        for file in data:
            with naming(str(file)):
                _scan(str(file), None).collect_schema()
        raise


def _matches(pattern: str) -> list[str]:
    return glob.glob(pattern, recursive=True, include_hidden=True)


def _local_files(path: str) -> list[Path]:
    """What lies there, to tell markers from data and to refuse a table with a log."""
    if os.path.isfile(path):
        return [Path(path)]
    found = [Path(path)] if os.path.isdir(path) else list(map(Path, _matches(path)))
    files = [each for each in found if not each.is_dir()]
    for folder in filter(Path.is_dir, found):
        files += [
            Path(top, name) for top, _, names in os.walk(folder, followlinks=True) for name in names
        ]
    for folder in {parent for file in files for parent in file.parents}:
        for log, kind in _LOGS.items():
            if next(folder.glob(log), None):
                raise DataError(
                    f"{str(folder)!r} is {kind}, whose folder also holds files that no longer "
                    "count. List its current files, or give `model.fit` a scan of the table."
                )
    return files


def _is_marker(file: Path) -> bool:
    return file.name.startswith(("_", ".")) and file.suffix != ".parquet" and not _is_parquet(file)


def _is_parquet(file: Path) -> bool:
    if file.is_dir() or file.name.endswith("metadata"):
        return False
    with file.open("rb") as content:
        return content.read(4) == b"PAR1"


def _partition_names(file: str) -> tuple[str, ...]:
    return tuple(part.split("=")[0] for part in re.split(r"[/\\]", file)[:-1] if "=" in part)


def _partitions(files: list[str], storage: StorageOptions) -> dict[str, pl.Schema]:
    """Each file's Hive columns, typed over all files: alone, `line=1` would be a number."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for file in files:
        alike.setdefault(_partition_names(file), []).append(file)
    found: dict[str, pl.Schema] = {}
    for names, group in alike.items():
        with naming(group[0]):
            schema = (
                _scan(group, storage, hive_partitioning=True).collect_schema()
                if names
                else pl.Schema()
            )
        found |= dict.fromkeys(group, pl.Schema({n: schema[n] for n in names if n in schema}))
    return found


@contextmanager
def naming(file: str) -> Iterator[None]:
    try:
        yield
    except (DataError, FileNotFoundError) as error:
        raise type(error)(f"In {file!r}: {error}") from error
    except (OSError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise DataError(f"Cannot read {file!r}: {error}") from error
