"""Which sheets a fit's workbook has, and their order."""

import datetime
import io
import re
import tempfile
import textwrap
import traceback
from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from polars_cred.common import arguments, extras, frames
from polars_cred.common.files import PathLike, replacing
from polars_cred.common.frames import with_names
from polars_cred.handover import summary
from polars_cred.handover.workbook.formulas import add_formulas
from polars_cred.handover.workbook.glossary import COLUMNS, column_meanings, meanings
from polars_cred.handover.workbook.rating import SHEET_NAMES, Rating
from polars_cred.handover.workbook.writer import HIGHEST_ROW, LINE, MOST_ROWS, Sheet, Writer
from polars_cred.results.effects import table_with_effects
from polars_cred.results.keys.labels import natural_order, portfolio_of_rows
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolios import Base
from polars_cred.version import __version__

# A tariff's cells follow from its relativities, so past this many they are written only on request.
MOST_CELLS = 50_000
_LONGEST_NAME = 31
# Of the summary's text, in characters.
_TEXT_WIDTH = 100


def write(
    record: Record,
    path: PathLike,
    cells: bool | None,
    base: Base,
    title: str | None,
    sheets: Mapping[str, pl.DataFrame | pl.LazyFrame] | None,
) -> None:
    xlsxwriter = extras.require("xlsxwriter", extra="excel")
    is_tariff, width = record.has_relativities, len(record.by)
    if cells is None:
        cells = record.keeps_cells and (not is_tariff or record.table.height <= MOST_CELLS)
    arguments.flag("cells", cells)
    if cells and not record.keeps_cells:
        raise ValueError("This fit keeps no cells, so they cannot be written. Leave out `cells`.")
    if not isinstance(title, str | None):
        raise TypeError(f"`title` takes text, not {arguments.brief(title)}.")
    taken = ["Summary", "History", "Parameters", "Estimates"]
    # A `base` for a fit that has no relativities is refused there.
    rating = Rating(record, base) if is_tariff or base is not None else None
    taken += SHEET_NAMES if rating else ()
    further = _further(sheets, taken)
    record = replace(record, table=_in_natural_order(record.table, width, width + len(record.keys)))
    banded = [term.name for term in record.predictor.factors if term.has_own_bands]
    levels = []
    for name, level in record.levels.items():
        keys_end = level.columns.index("n")
        ordered = level if name in banded else _in_natural_order(level, width, keys_end)
        levels.append(Sheet(_sheet_name(name, taken), ordered, keys_end))
    described = summary.parameters(record)[:, width:].hstack([_meanings(record)])
    keys = [
        key.alias(str(index)) for index, key in enumerate(record.parameters.get_columns()[:width])
    ]
    parameters = Sheet(
        "Parameters", with_names(pl.DataFrame([*keys, *described]), record.by), width
    )
    table = table_with_effects(record if cells else replace(record, table=record.table.clear()))
    estimates = Sheet("Estimates", table, width + len(record.keys))
    own = [rating.relativities, rating.steps] if rating else []
    for sheet in [parameters, estimates, *levels, *own, *further]:
        if sheet.table.height >= MOST_ROWS:
            raise ValueError(
                f"{sheet.name!r} has {sheet.table.height:,} rows, and Excel's limit is "
                f"{MOST_ROWS - 1:,} under a header. Use fit.table.write_parquet, or fit fewer "
                "portfolios at a time."
            )
    live = cells and add_formulas(record, parameters, estimates, levels)

    # XlsxWriter leaves its working files behind when it fails, so they get a folder of ours.
    with replacing(path) as file, tempfile.TemporaryDirectory() as folder:
        book = xlsxwriter.Workbook(
            content := io.BytesIO(), {"constant_memory": True, "tmpdir": folder}
        )
        writer = Writer(book)
        _summary(writer, record, title, rating, live=live)
        if rating is not None:
            writer.table(rating.relativities, sortable=True)
            rating.write(writer)
            for sheet in (rating.lists, rating.steps):
                if sheet.table.height:
                    writer.table(sheet, sortable=False).hide()
        for sheet in further:
            writer.table(sheet, sortable=True)
        for sheet in (
            [parameters, *levels, estimates] if is_tariff else [parameters, estimates, *levels]
        ):
            written = writer.table(sheet, sortable=not live and sheet is not parameters)
            if sheet is estimates and not cells:
                note = f"Its {record.counts['estimates']:,.0f} rows are left out."
                writer.cell(written, 1, 0, note + " cells=True writes them." * record.keeps_cells)
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            # Its half-written archive must close now, while the buffer is open.
            traceback.clear_frames(error.args[0].__traceback__)
            raise error.args[0] from None
        file.write(content.getbuffer())


def _further(
    sheets: Mapping[str, pl.DataFrame | pl.LazyFrame] | None, taken: list[str]
) -> list[Sheet]:
    if not isinstance(sheets, Mapping | None) or not all(isinstance(n, str) for n in sheets or ()):
        raise TypeError(
            f"`sheets` takes a mapping from names to frames, not {arguments.brief(sheets)}."
        )
    found = []
    for name, frame in (sheets or {}).items():
        table = frames.lazy(frame).collect()
        if not table.width:
            raise ValueError(f"The frame for the sheet {name!r} has no columns.")
        found.append(Sheet(_sheet_name(name, taken), table, 0))
    return found


def _in_natural_order(table: pl.DataFrame, first: int, after: int) -> pl.DataFrame:
    """Within each portfolio, by the keys in these columns: class 2 comes before class 10."""
    keys = pl.DataFrame({str(i): key for i, key in enumerate(table.get_columns()[first:after])})
    text = [name for name, dtype in keys.schema.items() if dtype in (pl.String, pl.Categorical)]
    if not text:
        return table
    for name in text:
        labels = keys[name].cast(pl.String)
        ordered = labels.unique().to_frame().sort(natural_order(pl.col(name)), name).to_series()
        keys = keys.with_columns(labels.cast(pl.Enum(ordered.drop_nulls())).to_physical())
    rows = keys.select(pl.arg_sort_by(pl.lit(portfolio_of_rows(table, first)), *keys.columns))
    return table[rows.to_series()]


def _meanings(record: Record) -> pl.Series:
    parts = record.parts or (record,)
    found = (
        part.parameters["parameter"].replace_strict(
            meanings(part), default=None, return_dtype=pl.String
        )
        for part in parts
    )
    return pl.concat(found).alias("meaning")


def _sheet_name(name: str, taken: list[str]) -> str:
    """A name that Excel allows, and which is then taken."""
    stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", name)[:_LONGEST_NAME] or "_"
    names = (
        stem if n == 1 else f"{stem[: _LONGEST_NAME - 5]} {n}" for n in range(1, len(taken) + 2)
    )
    taken.append(next(each for each in names if each.casefold() not in map(str.casefold, taken)))
    return taken[-1]


def _summary(
    writer: Writer, record: Record, title: str | None, rating: Rating | None, *, live: bool
) -> None:
    sheet = writer.page("Summary", title or summary.title(record), [24, _TEXT_WIDTH])
    found = summary.sections(record)
    origin = record.origin
    fitted = (
        f"on {origin['date']}, with polars_cred {origin['version']}"
        if origin
        else "with an earlier release, which kept no date"
    )
    shown = {*record.table.columns[len(record.by + record.keys) :]}
    columns = [f"{name}: {text}" for name, text in COLUMNS.items() if name in shown]
    if rating is not None:
        columns = column_meanings(record, rating.relativities.table.columns)
    sections = {
        "Model": summary.calls(record),
        "Fitted": [fitted],
        "Workbook written": [f"on {datetime.date.today()}, with polars_cred {__version__}"],
        "Periods covered": [
            origin.get("periods", "not recorded, since the model has no period column")
        ],
        "Data": [line for line in found["Data"] if not line.startswith("periods:")],
        "Balance": found.get(
            "Balance", ["not known from the fit: sum its predictions over the data"]
        ),
        "Warnings": found.get("Warnings", ["none"]),
        "Assumptions": found["Assumptions"],
        "What the columns mean": columns,
    }
    if live:
        sections["Formulas"] = [
            "z, complement and estimate follow from the parameters by live formulas.",
            "Do not sort the sheets that hold them: they refer to each other's rows.",
            "The variances and std_error are values: they do not change with them.",
        ]
    row = 2
    for heading, entries in sections.items():
        writer.cell(sheet, row, 0, heading, writer.format(bold=True, valign="top"))
        for entry in entries:
            # A spreadsheet does not always fit a row to its wrapped text.
            lines = max(len(textwrap.wrap(entry, _TEXT_WIDTH - 5)), 1)
            sheet.set_row(row, min(LINE * lines, HIGHEST_ROW))
            writer.cell(sheet, row, 1, entry, writer.format(text_wrap=True, valign="top"))
            row += 1
        row += 1
