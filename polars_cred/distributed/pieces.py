"""Parquet files in pieces for workers, with the rows and dtypes of `pl.scan_parquet`."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from polars_cred.common.files import PathLike
from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.distributed.listing import absolute, files_at, store_of
from polars_cred.errors import DataError

StorageOptions = Mapping[str, Any] | None
_OWN = "polars_cred file"
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata", "_committed", "_started", "._SUCCESS")


@dataclass(frozen=True)
class Piece:
    file: str
    offset: int
    rows: int
    # The Hive labels, as one row.
    labels: pl.DataFrame
    # The labels that outrank a column of the file, as they do when Polars scans a folder.
    outranking: tuple[str, ...]
    storage: StorageOptions

    def naming(self) -> AbstractContextManager[None]:
        return naming(self.file)

    def scan(self) -> pl.LazyFrame:
        rows = _scan(self.file, self.storage)
        own = set(rows.collect_schema()).difference(self.outranking)
        labels = [pl.lit(label).first() for label in self.labels if label.name not in own]
        return rows.with_columns(labels).slice(self.offset, self.rows)


def pieces(
    paths: PathLike | Iterable[PathLike], most_rows: int, storage: StorageOptions
) -> list[Piece]:
    given = list(map(absolute, [paths] if isinstance(paths, str | os.PathLike) else paths))
    if not given:
        raise ValueError("`paths` is empty.")
    files = [file for path in given for file in _files(path, storage)]

    def height(file: str) -> int:
        with naming(file):
            return int(_scan(file, storage).select(pl.len()).collect().item())

    with ThreadPoolExecutor(8) as pool:
        heights = list(pool.map(height, files))
    if not any(heights):
        raise DataError("There are no rows to price: the files are empty.")
    folder = given[0].rstrip("/") + "/"
    is_folder = len(given) == 1 and files[0].startswith(folder)
    below = {tuple(_partitions(file.removeprefix(folder))) for file in files}
    outranking = below.pop() if is_folder and len(below) == 1 else ()
    schema = _scan(files[0], storage).collect_schema()
    labels = _labels(files, pl.Schema({n: schema[n] for n in outranking if n in schema}))
    return [
        Piece(file, offset, most_rows, labels[file], outranking, storage)
        for file, rows in zip(files, heights, strict=True)
        for offset in range(0, rows, most_rows)
    ]


def _scan(file: str, storage: StorageOptions) -> pl.LazyFrame:
    options = dict(storage) if storage else None
    return pl.scan_parquet(file, glob=False, hive_partitioning=False, storage_options=options)


def _files(path: str, storage: StorageOptions) -> list[str]:
    with naming(path):
        if (store := store_of(path, storage)) is not None:
            return files_at(store, path)
        listed = pl.scan_parquet(
            path,
            storage_options=dict(storage) if storage else None,
            hive_partitioning=False,
            hidden_file_prefix=_MARKERS,
            include_file_paths=_OWN,
            missing_columns="insert",
            extra_columns="ignore",
        )
        files = listed.select(_OWN).unique().sort(_OWN).collect(engine="streaming")[_OWN].to_list()
    if files != [path]:
        warn(
            Diagnostic(
                f"Only Polars can list {path!r}, and it passes over empty parts and a table's log. "
                "To be sure of the rows, give the files as a list."
            )
        )
    return files


def _partitions(file: str) -> dict[str, str]:
    return dict(part.split("=") for part in file.split("/")[:-1] if part.count("=") == 1)


def _labels(files: list[str], dtypes: pl.Schema) -> dict[str, pl.DataFrame]:
    """Polars types the labels over all files, empty ones too: alone, `line=07` would be a number.

    So that the rules are its own, it reads them from a tree of the same folders without the data.
    """
    folders = {file: tuple(_partitions(file).items()) for file in files}
    alike: dict[tuple[str, ...], list[tuple[tuple[str, str], ...]]] = {}
    for each in dict.fromkeys(folders.values()):
        alike.setdefault(tuple(name for name, _ in each), []).append(each)
    found: dict[tuple[tuple[str, str], ...], pl.DataFrame] = {}
    for names, group in alike.items():
        # Where the files have the column too, their dtype holds.
        nulls = [pl.lit(None, dtypes[name]).alias(name) for name in names if name in dtypes]
        with tempfile.TemporaryDirectory() as tree, naming(files[0]):
            for index, each in enumerate(group):
                folder = Path(tree, str(index), *map("=".join, each))
                folder.mkdir(parents=True)
                pl.select(pl.lit(index).alias(_OWN), *nulls).write_parquet(folder / "0.parquet")
            table = pl.read_parquet(tree).sort(_OWN).drop(_OWN)
        found |= {each: table[index : index + 1] for index, each in enumerate(group)}
    return {file: found[folders[file]] for file in files}


@contextmanager
def naming(file: str) -> Iterator[None]:
    try:
        yield
    except (DataError, FileNotFoundError) as error:
        raise type(error)(f"In {file!r}: {error}") from error
    except (OSError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise DataError(f"Cannot read {file!r}: {error}") from error
