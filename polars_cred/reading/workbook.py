"""A worksheet as a grid of cells."""

import io
import json
import os
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import polars as pl

from polars_cred.common import arguments, extras
from polars_cred.errors import DataError
from polars_cred.reading.grid import LIMITS, MOST_CELLS, NATIVE, Grid, fits, require_size
from polars_cred.reading.package import Package

# The loader's memory: for any workbook, for each byte unpacked, and for each cell of its extent.
_LEAST_MEMORY, _PER_BYTE, _PER_CELL = 250_000_000, 20, 150
_DAMAGE = (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, EOFError, RuntimeError)


def read_workbook(content: bytes, sheet: str | int | None) -> Grid:
    extras.require("fastexcel", extra="excel")
    try:
        package = Package.of(content)
        answer, readings = _load(package, sheet)
        name = _the_sheet(answer, sheet)
        if name in package.sheets:
            require_size(package.sheets[name].rows, package.sheets[name].columns)
        require_size(*answer["shape"])
        package.require_calculated(name)
    except _DAMAGE as error:
        raise DataError(f"This is not a workbook, or it is damaged or locked ({error}).") from error
    if not all(answer["shape"]):
        raise DataError(f"The sheet {name!r} is empty.")
    return _grid(readings, answer["durations_from"])


def _load(package: Package, sheet: str | int | None) -> tuple[dict[str, Any], io.BytesIO]:
    sizes = {name: (each.rows, each.columns) for name, each in package.sheets.items()}
    extent = max(
        (rows * columns for rows, columns in sizes.values() if fits(rows, columns)), default=0
    )
    request = {
        "sheet": sheet,
        "too_large": [name for name, size in sizes.items() if not fits(*size)],
        "most_cells": MOST_CELLS,
        "memory": _LEAST_MEMORY + _PER_BYTE * package.unpacked + _PER_CELL * extent,
    }
    loader = subprocess.run(
        [sys.executable, "-P", Path(__file__).with_name("loader.py")],
        input=json.dumps(request).encode() + b"\n" + package.repaired(),
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        capture_output=True,
        check=False,
    )
    if loader.returncode:
        said = loader.stderr.decode(errors="replace").strip().splitlines() or ["no message"]
        cause = next((line for line in said if "memory" in line.lower()), said[-1])
        raise DataError(
            f"The workbook cannot be loaded ({cause[:200]}). It is damaged, or too large: one "
            f"stray cell far from the table is enough. {LIMITS}"
        )
    output = io.BytesIO(loader.stdout)
    answer = json.loads(output.readline())
    if "error" in answer:
        raise RuntimeError(answer["error"])
    return answer, output


def _the_sheet(answer: dict[str, Any], sheet: str | int | None) -> str:
    names, chosen = answer["names"], answer["chosen"]
    if isinstance(sheet, str):
        arguments.choice("sheet", sheet, names)
    if len(chosen) == 1:
        return str(chosen[0])
    if sheet is None:
        raise DataError(f"The workbook has the sheets {names}. Pass `sheet` to choose one.")
    raise ValueError(f"`sheet` is a name in {names}, or a number from 1 to {len(names)}.")


def _grid(readings: io.BytesIO, durations_from: list[int | None]) -> Grid:
    import pyarrow

    texts, *others = (pl.DataFrame(pyarrow.ipc.open_stream(readings).read_all()) for _ in range(4))
    lines = pl.int_range(1, texts.height + 1, eager=True)
    columns: list[pl.Series] = []
    for text, number, flag, span, first in zip(texts, *others, durations_from, strict=True):
        span = span.cast(pl.Duration("ms"))
        exact = NATIVE + number.cast(pl.String).str.strip_suffix(".0")
        is_number = flag.is_not_null() & ~text.is_in(["true", "false"])
        cells = exact.zip_with(is_number.fill_null(False), text)
        # A time without a day is less than one from the start of either of Excel's calendars.
        lasts = span.dt.total_days() == 0
        lasts |= lines > (texts.height if first is None else first)
        is_span = (flag.is_null() & span.is_not_null() & lasts).fill_null(False)
        if (spelt := text.str.contains("^-?PT")).any():
            # As `Package.repaired` leaves those of an ods file.
            parts = text.str.extract_groups(r"^-?PT(\d+)H(\d+)M([\d.]+)S$").struct.unnest()
            hours, minutes, seconds = parts.cast(pl.Float64)
            seconds += hours * 3600 + minutes * 60
            seconds = (-seconds).zip_with(text.str.starts_with("-"), seconds)
            span = (seconds * 1000).round().cast(span.dtype).zip_with(spelt, span)
            is_span |= seconds.is_not_null()
        lasting = NATIVE + span.dt.total_milliseconds().cast(pl.String) + " ms"
        columns.append(lasting.zip_with(is_span, cells).alias(str(len(columns))))
    return Grid(pl.DataFrame(columns), lines, pl.repeat(texts.width, texts.height, eager=True))
