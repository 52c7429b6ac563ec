"""Find the table in a grid: its columns' names, and the rows that are data."""

import itertools
import re

import polars as pl

from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.errors import DataError, counted
from polars_cred.reading.columns import Column
from polars_cred.reading.dates import read_date
from polars_cred.reading.grid import NATIVE, Grid
from polars_cred.reading.header import find_header, is_units, require_one_row, second_table
from polars_cred.reading.numbers import is_missing, numbers_in
from polars_cred.reading.separators import RowNames
from polars_cred.reading.totals import find_totals

Header = tuple[str | None, ...]

_MOST_NOTES = 50


def find_table(
    grid: Grid, header_lines: list[int], *, has_header: bool, row_names: RowNames, keep_totals: bool
) -> dict[str, Column]:
    if has_header:
        *upper, index = find_header(grid, header_lines)
        header, body = grid.cells.row(index), _without_gaps(grid.under(index))
        width = max(grid.widths[row] for row in [*upper, index])
        if not header_lines and len(set(filter(None, header))) < sum(map(bool, header)):
            require_one_row(grid, index)
        if row_names != "no":
            body, header, width = _with_row_names(body, header, width, row_names)
        if is_units(body, 0):
            body = _leave_out(body, body.lines == body.lines[0], "of units")
        if (row := second_table(body, header)) is not None:
            raise DataError(
                f"A second table starts at {body.show(row)}. Keep one table to a sheet or file. "
                f"To read the last one, pass its line as `header_row`."
            )
        for names in [header, *map(grid.cells.row, upper)]:
            body = _leave_out(body, _repeats(body, names), "repeating the header")
        for row in reversed(upper):
            header = _joined(grid.cells.row(row), header)
    else:
        body = _without_gaps(grid)
        body = _leave_out(body, _titles(body), "of titles above the table")
        index, width = 0, body.widths.head(1).sum()
        header = tuple(
            f"column_{n + 1}" if n < width and cells.count() else None
            for n, cells in enumerate(body.cells)
        )
    body = _leave_out(body, _notes(body, header), "of notes under the table")
    columns = [Column(cells, body.lines) for cells in body.cells]
    if not keep_totals and body.cells.height and (totals := find_totals(body, columns)).any():
        body = _leave_out(body, totals, "of totals", " If it is data, pass keep_totals=True.")
        columns = [Column(cells, body.lines) for cells in body.cells]
    if body.cells.is_empty():
        raise DataError(f"There are no rows under the header at {grid.show(index)}.")
    _require_even(body, header, width)

    places = [n for n, name in enumerate(header) if name or columns[n].cells.count()]
    distinct = _distinct([_name(header[n] or f"column_{n + 1}") for n in places])
    return {name: columns[n] for name, n in zip(distinct, places, strict=True)}


def _joined(upper: Header, lower: Header) -> Header:
    """A merged cell is saved in its first column, and reaches as far as the names under it."""
    names, group = [], None
    for over, name in zip(upper, lower, strict=True):
        group = over or (name and group)
        names.append(" ".join(_name(part) for part in (group, name) if part) or None)
        group = name and group
    return tuple(names)


def _distinct(names: list[str]) -> list[str]:
    given: dict[str, str] = {}
    taken = set(names)
    for name in names:
        free = (f"{name}_{n}" for n in itertools.count(2) if f"{name}_{n}" not in taken)
        taken.add(own := next(free) if name in given else name)
        given[own] = name
    if renamed := [own for own, name in given.items() if own != name]:
        warn(Diagnostic(f"Names repeat in the header, so the later columns are called {renamed}."))
    return list(given)


def _without_gaps(body: Grid) -> Grid:
    """A rule of dashes, or a row of nothing but gaps, is an empty row."""
    cell, empty = pl.col("cell"), pl.repeat(True, body.cells.height, eager=True)
    # A quick first look: nearly every row has a cell that starts with a digit.
    for column in body.cells:
        empty &= ~((column >= "1") & (column < ":")).fill_null(False)
        if not empty.any():
            return body
    empty = empty.arg_true()
    gap = (is_missing(cell) | cell.str.contains(r"^[-+=_|\s]+$")).fill_null(True)
    for column in body.cells:
        empty = empty.filter(column.gather(empty).to_frame("cell").select(gap).to_series())
    return body.filter(pl.repeat(True, body.cells.height, eager=True).scatter(empty, False))


def _titles(body: Grid) -> pl.Series:
    """First rows of one cell, above a table of several."""
    first = body.cells.select(pl.coalesce(pl.all())).to_series()
    worded = (body.filled() == 1) & first.str.contains(r"\p{L}")
    return (worded.cast(pl.Int8).cum_min() == 1) & (not worded.all())


def _with_row_names(
    body: Grid, header: Header, width: int, how: RowNames
) -> tuple[Grid, Header, int]:
    """R's write.table names every row, in a column without a header. Mere numbers are dropped."""
    names, fits = body.cells[:, 0], body.cells.height and (body.widths == width + 1).all()
    if not (fits and body.cells[:, width].count() and names.drop_nulls().n_unique() == len(names)):
        return body, header, width
    if how == "perhaps":
        problem = "Every row has one field more than the header, which is taken for R's row names."
        cure = "If the first field is data, the columns are shifted, so mend the file."
        warn(Diagnostic(problem, cure))
    if (names == pl.int_range(1, len(names) + 1, eager=True).cast(pl.String)).all():
        return Grid(body.cells[:, 1:], body.lines, body.widths - 1), header[:-1], width
    return body, (None, *header[:-1]), width + 1


def _name(cell: str) -> str:
    return " ".join(cell.removeprefix(NATIVE).removesuffix(" 00:00:00").split())


def _repeats(body: Grid, header: Header) -> pl.Series:
    same = (pl.nth(index).eq_missing(cell) for index, cell in enumerate(header))
    return body.cells.select(pl.all_horizontal(same)).to_series()


def _notes(body: Grid, header: Header) -> pl.Series:
    """Last rows that start with prose, and have no number or date."""
    named, count = sum(cell is not None for cell in header), 0
    apart = body.after_gap().tail(_MOST_NOTES).cum_max() | (body.widths.tail(_MOST_NOTES) < named)
    for row, is_apart in zip(body.cells.tail(_MOST_NOTES).rows()[::-1], apart[::-1], strict=True):
        cells = pl.Series(row, dtype=pl.String).drop_nulls()
        # A name can have a few words too, so it takes more where nothing sets the row apart.
        prose = re.search(r":(\s|$)|^[#*(`]", cells[0]) or len(cells[0].split()) > 5 - 3 * is_apart
        has_figures = numbers_in(cells).count() or any(map(read_date, cells))
        if len(cells) >= named or has_figures or not prose:
            break
        count += 1
    return pl.int_range(body.cells.height, eager=True) >= body.cells.height - count


def _require_even(body: Grid, header: Header, width: int) -> None:
    named = max(index for index, cell in enumerate(header) if cell is not None) + 1
    beyond = (pl.nth(index).is_not_null() for index in range(width, len(header)))
    ragged = body.cells.select(pl.any_horizontal(pl.lit(body.widths) < named, *beyond)).to_series()
    if ragged.any():
        row = ragged.arg_true()[0]
        raise DataError(
            f"The header has {counted(width, 'field')}, and {body.show(row)} has "
            f"{body.widths[row]}. Look for a cut-off line or an unquoted separator, or pass "
            "`separator` or `header_row`."
        )


def _leave_out(grid: Grid, rows: pl.Series, what: str, cure: str = "") -> Grid:
    if count := int(rows.sum()):
        warn(Diagnostic(f"Left out {counted(count, 'row')} {what}: {grid.some(rows)}.{cure}"))
    return grid.filter(~rows)
