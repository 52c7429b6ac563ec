"""Which sheets a fit's workbook has, and their order."""

import datetime
import io
import re
import tempfile
import traceback

import polars as pl

from polars_cred.common import arguments, extras
from polars_cred.common.files import PathLike, replacing
from polars_cred.common.frames import with_names
from polars_cred.handover import summary
from polars_cred.handover.workbook.formulas import add_formulas
from polars_cred.handover.workbook.glossary import COLUMNS, PARAMETERS, RELATIVITIES
from polars_cred.handover.workbook.rating import Rating
from polars_cred.handover.workbook.writer import MOST_ROWS, Sheet, Writer
from polars_cred.results.record import Record
from polars_cred.results.relativities import Base, has_relativities, relativities
from polars_cred.version import __version__

# A tariff's cells follow from its relativities, so past this many they are written only on request.
MOST_CELLS = 50_000
_LONGEST_NAME = 31


def write(record: Record, path: PathLike, cells: bool | None, base: Base) -> None:
    xlsxwriter = extras.require("xlsxwriter", extra="excel")
    is_tariff, width = has_relativities(record), len(record.by)
    if cells is None:
        cells = not is_tariff or record.table.height <= MOST_CELLS
    arguments.flag("cells", cells)
    taken = ["Summary", "History", "Parameters", "Estimates"]
    levels = [
        Sheet(_sheet_name(name, taken), level, level.columns.index("n"))
        for name, level in record.levels.items()
    ]
    meaning = record.parameters["parameter"].replace_strict(
        PARAMETERS, default=None, return_dtype=pl.String
    )
    described = record.parameters[:, width:].hstack([meaning.alias("meaning")])
    keys = [
        key.alias(str(index)) for index, key in enumerate(record.parameters.get_columns()[:width])
    ]
    parameters = Sheet(
        "Parameters", with_names(pl.DataFrame([*keys, *described]), record.by), width
    )
    estimates = Sheet(
        "Estimates", record.table if cells else record.table.clear(), width + len(record.keys)
    )
    rating = None
    if is_tariff or base is not None:
        names = [_sheet_name(name, taken) for name in ("Relativities", "Rating", "Lists")]
        rating = Rating(record, relativities(record, base), names)
    for sheet in [parameters, estimates, *levels, *([rating.relativities] if rating else [])]:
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
        _summary(writer, record, live=live, rating=rating is not None)
        if rating is not None:
            writer.table(rating.relativities, sortable=True)
            rating.write(writer)
            writer.table(rating.lists, sortable=False).hide()
        for sheet in (
            [parameters, *levels, estimates] if is_tariff else [parameters, estimates, *levels]
        ):
            written = writer.table(sheet, sortable=not live and sheet is not parameters)
            if sheet is estimates and not cells:
                note = f"Its {record.table.height:,} rows are left out. cells=True writes them."
                writer.cell(written, 1, 0, note)
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            # Its half-written archive must close now, while the buffer is open.
            traceback.clear_frames(error.args[0].__traceback__)
            raise error.args[0] from None
        file.write(content.getbuffer())


def _sheet_name(name: str, taken: list[str]) -> str:
    """A name that Excel allows, and which is then taken."""
    stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", name)[: _LONGEST_NAME - 5] or "_"
    names = (stem if number == 1 else f"{stem} {number}" for number in range(1, len(taken) + 2))
    taken.append(next(each for each in names if each.casefold() not in map(str.casefold, taken)))
    return taken[-1]


def _summary(writer: Writer, record: Record, *, live: bool, rating: bool) -> None:
    sheet, found = writer.page("Summary", record.title, [24, 100]), summary.sections(record)
    origin = record.origin
    fitted = (
        f"on {origin['date']}, with polars_cred {origin['version']}"
        if origin
        else "with an earlier release, which kept no date"
    )
    shown = {*record.table.columns[len(record.by + record.keys) :]}
    columns = (
        RELATIVITIES if rating else {name: text for name, text in COLUMNS.items() if name in shown}
    )
    sections = {
        "Model": summary.calls(record),
        "Fitted": [fitted],
        "Workbook written": [f"on {datetime.date.today()}, with polars_cred {__version__}"],
        "Periods covered": [
            origin.get("periods", "not recorded, since the model has no period column")
        ],
        "Data": [line for line in found["Data"] if not line.startswith("periods:")],
        "Balance": found.get("Balance", ["not known"]),
        "Warnings": found.get("Warnings", ["none"]),
        "Assumptions": found["Assumptions"],
        "What the columns mean": [f"{name}: {text}" for name, text in columns.items()],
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
            writer.cell(sheet, row, 1, entry, writer.format(text_wrap=True, valign="top"))
            row += 1
        row += 1
