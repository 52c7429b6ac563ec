"""Find the table in a grid: its header, and the rows that are data."""

from collections import Counter
from itertools import pairwise

import polars as pl

from polars_cred.errors import DataError, counted, warn
from polars_cred.reading.grid import NATIVE, Grid
from polars_cred.reading.numbers import MARKS, is_missing, read_numbers

_MOST_TITLE_ROWS = 50
_TOTAL = r"(?:(?:sub|sous)[- ]?)?tota(?:le?s?|al|ux|lt)|summe|gesamt(?:summe|ergebnis)?|insgesamt"
_SURELY_TOTAL = rf"(?i)^\W*(?:grand )?(?:{_TOTAL}|sum)(?: g[eé]n[eé]ral| geral)?\W*$"
_PERHAPS_TOTAL = rf"(?i)\b(?:{_TOTAL}|sum|suma|soma|somme|all|overall)\b"


def find_table(grid: Grid, header_row: int | None, *, keep_totals: bool) -> Grid:
    """The rows of data, under the header's names."""
    index = _header(grid) if header_row is None else _row_at(grid, header_row)
    header, width = grid.cells.row(index), grid.widths[index]
    body = grid.filter(grid.lines > grid.lines[index])

    # A rule of dashes, or a row of nothing but gaps, is an empty row.
    gaps = pl.all_horizontal(is_missing(pl.all()).fill_null(True))
    body = body.filter(body.cells.select(~gaps).to_series())
    body = _leave_out(body, _units(body), "of units")
    repeats = body.cells.select(
        pl.all_horizontal(pl.nth(i).eq_missing(cell) for i, cell in enumerate(header))
    )
    body = _leave_out(body, repeats.to_series(), "repeating the header")
    if sum(cell is not None for cell in header) > 2:
        # A last row with one cell may be data with gaps, so a note must also read as prose.
        lone = body.cells.select(pl.coalesce(pl.all())).to_series()
        note = (body.filled() == 1) & lone.str.contains(r"\p{L}.*\s|^[#*(]")
        body = _leave_out(body, note.reverse().cum_min().reverse(), "of notes under the table")
    if not keep_totals and body.cells.height:
        body = _leave_out(
            body, _totals(body), "of totals", " If it is data, pass keep_totals=True."
        )
    if body.cells.is_empty():
        raise DataError(f"There are no rows under the header at {grid.show(index)}.")

    named = max(i for i, cell in enumerate(header) if cell is not None) + 1
    beyond = pl.any_horizontal(
        pl.lit(False), *(pl.nth(i).is_not_null() for i in range(width, len(header)))
    )
    ragged = body.cells.select(beyond | (pl.lit(body.widths) < named)).to_series()
    if ragged.any():
        row = ragged.arg_true()[0]
        raise DataError(
            f"The header has {counted(width, 'field')}, and {body.show(row)} has "
            f"{body.widths[row]}. Look for a cut-off line or an unquoted separator, or pass "
            "`separator` or `header_row`."
        )
    return Grid(_name_columns(body.cells, header), body.lines, body.widths)


def _row_at(grid: Grid, line: int) -> int:
    index = grid.lines.index_of(line)
    if index is None:
        raise DataError(f"`header_row` counts from 1, and line {line} is empty or past the end.")
    return index


def _header(grid: Grid) -> int:
    """The first of the fullest rows, or if that holds data, the nearest wide row above it."""
    filled = grid.filled().head(_MOST_TITLE_ROWS).to_list()
    fullest = filled.index(max(filled))
    first = next(index for index, count in enumerate(filled) if count > max(filled) / 2)
    for index in range(fullest, first - 1, -1):
        if filled[index] > max(filled) / 2 and not _holds_data(grid.cells.row(index)):
            return index
    raise DataError(
        f"No header was found: the table starts with numbers at {grid.show(first)}. Add a row of "
        "column names, or pass `header_row`."
    )


def _holds_data(row: tuple[str | None, ...]) -> bool:
    """A header's only numbers are the periods of a wide table: years, or 1, 2, 3."""
    values = _numbers(row).drop_nulls().to_list()
    steps = {after - before for before, after in pairwise(values)}
    years = all(value in range(1900, 2200) for value in values) and len(values) > 1
    return bool(values) and not (years and 0 not in steps) and steps != {1}


def _units(body: Grid) -> pl.Series:
    """A first row without any number, over columns of numbers."""
    first = pl.int_range(body.cells.height, eager=True) == 0
    if body.cells.height < 3:
        return first & False
    words, *numbers = (_numbers(body.cells.row(index)).is_not_null() for index in range(3))
    above = body.cells.head(1).select(~is_missing(pl.all())).row(0)
    over_numbers = pl.Series(above, dtype=pl.Boolean) & numbers[0] & numbers[1]
    return first & (not words.any() and bool(over_numbers.any()))


def _numbers(row: tuple[str | None, ...]) -> pl.Series:
    return (
        read_numbers(pl.Series(row, dtype=pl.String)).select(pl.coalesce(list(MARKS))).to_series()
    )


def _name_columns(cells: pl.DataFrame, header: tuple[str | None, ...]) -> pl.DataFrame:
    columns = [
        column.alias(" ".join(name.removeprefix(NATIVE).split()) if name else f"column_{index}")
        for index, (name, column) in enumerate(zip(header, cells, strict=True), 1)
        if name or column.count()
    ]
    ((name, count),) = Counter(column.name for column in columns).most_common(1)
    if count > 1:
        raise DataError(f"The header has {name!r} {count} times. Give each column its own name.")
    return pl.DataFrame(columns)


def _totals(body: Grid) -> pl.Series:
    """Rows labelled as totals, and likely ones whose figures are the sums of the rows above."""

    def labelled(pattern: str) -> pl.Series:
        found = pl.any_horizontal(pl.all().str.contains(pattern)).fill_null(False)
        return body.cells.select(found).to_series()

    sure, perhaps = labelled(_SURELY_TOTAL), labelled(_PERHAPS_TOTAL)
    # "Total loss" is a cause of claim and "Total Haulage" a fleet. Unlike totals, their rows are
    # complete, and they do not add up.
    filled, last = body.filled(), pl.int_range(len(sure), eager=True) == len(sure) - 1
    gaps = filled < filled.median()
    if (suspects := (perhaps | last) & ~sure).any():
        sums = _sums_of_rows_above(body, sure | perhaps)
        lone_label = body.cells.select(
            pl.any_horizontal(pl.all().is_unique() & pl.all().str.contains(r"\p{L}"))
        ).to_series()
        adds_up = (sums >= 2) & (perhaps | lone_label) | (sums == 1) & perhaps & (
            gaps | last & lone_label
        )
        sure |= suspects & adds_up
        if (doubtful := perhaps & ~sure & (gaps | last) & lone_label).any():
            raise DataError(
                f"It is unclear whether {body.show(doubtful.arg_true()[0])} is a total: its "
                "figures are not the sums of those above. Remove it, or pass keep_totals=True if "
                "it is data."
            )
    return sure


def _sums_of_rows_above(body: Grid, marked: pl.Series) -> pl.Series:
    """In how many columns each row is the sum of all unmarked rows above it, or of its block."""
    matches = pl.zeros(len(marked), pl.Int64, eager=True)
    block = pl.lit(marked).shift(fill_value=False).cum_sum()
    for column in body.cells:
        numbers = column.to_frame("cell").join(
            read_numbers(column.unique()), on="cell", how="left", maintain_order="left"
        )
        tests = []
        for value in map(pl.col, MARKS):
            counts = pl.when(~pl.lit(marked)).then(value).fill_null(0)
            numbers = numbers.with_columns(counts=counts, block=block)
            above, terms = (
                pl.col("counts").cum_sum().shift(),
                (pl.col("counts") != 0).cum_sum().shift(),
            )
            for total, count in [(above, terms), (above.over("block"), terms.over("block"))]:
                # One or two small numbers add up to the next by chance.
                enough = count >= pl.when(pl.lit(marked)).then(2).otherwise(4)
                test = enough & ((total - value).abs() <= 1e-4 * value.abs())
                tests.append(numbers.select(test.fill_null(False)).to_series())
        matches += pl.select(pl.any_horizontal(tests)).to_series().cast(pl.Int64)
    return matches


def _leave_out(grid: Grid, rows: pl.Series, what: str, cure: str = "") -> Grid:
    if not rows.any():
        return grid
    shown = ", ".join(grid.show(row) for row in rows.arg_true().head(3))
    count = int(rows.sum())
    warn(f"Left out {counted(count, 'row')} {what}: {shown}{', …' * (count > 3)}.{cure}")
    return grid.filter(~rows)
