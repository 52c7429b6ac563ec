"""Find the row of column names. Where two rows could be it, ask."""

from collections.abc import Sequence
from itertools import compress, pairwise

import polars as pl

from polars_cred.errors import DataError
from polars_cred.reading.dates import read_date
from polars_cred.reading.grid import Grid
from polars_cred.reading.numbers import CODES, is_missing, numbers_in

Cells = Sequence[str | None]

_MOST_TITLE_ROWS = 50
_YEARS = set(range(1900, 2200))
# £000, '000, %, (years), [EUR], and column numbers such as (1).
_UNIT = r"^(?:\W*(?:[A-Z]{3}\W*)?000s?\W*|[(\[].*[)\]]|[\p{Sc}%]+[km]?)$"
_UNIT_WORD = rf"^(?:[kmT]?(?:{CODES})|years|yrs|months|days|km|kg)$"


class Row:
    """A row's cells, and which of them are numbers and which are words."""

    def __init__(self, cells: Cells, numbers: list[float | None], said: list[bool]) -> None:
        self.cells, self.numbers = cells, numbers
        self.filled = sum(cell is not None for cell in cells)
        self.values = [number for number in numbers if number is not None]
        self.is_word = [each and n is None for each, n in zip(said, numbers, strict=True)]

    def words_over_numbers(self, below: "Row") -> set[str | None]:
        places = zip(self.cells, self.is_word, below.numbers, strict=True)
        return {cell for cell, word, number in places if word and number is not None}

    def names_columns_of(self, below: "Row") -> bool:
        """Whether it has words where the row below has numbers, and no number or date itself."""
        if self.values or not self.words_over_numbers(below):
            return False
        return not any(cell and read_date(cell) for cell in self.cells)

    def could_be_header(self, below: "Row", *, contested: bool = False) -> bool:
        """Its only numbers are a wide table's periods: years, or 1, 2, 3, or 12, 24, 36.

        Where the line above may be the header instead, what data often show does not count.
        """
        words = compress(self.cells, self.is_word)
        if contested and ("NA" in self.cells or any(w and w[0].isdigit() for w in words)):
            return False
        if not self.values or self.has_years_over(below):
            return not (contested and len(self.values) == 1)
        steps = {after - before for before, after in pairwise(self.values)}
        enough = len(self.values) > 2 or (steps == {1} and not contested)
        return len(steps) == 1 and min(steps) > 0 and enough

    def has_years_over(self, below: "Row") -> bool:
        """Whether its numbers are distinct years, and those under them are not all years."""
        under = [b for own, b in zip(self.numbers, below.numbers, strict=True) if own is not None]
        return len(_YEARS & {*self.values}) == len(self.values) and not _YEARS.issuperset(under)


def judged(rows: Sequence[Cells]) -> list[Row]:
    """Rows of one width, read in one go."""
    cells, width = pl.Series("cell", [c for row in rows for c in row], pl.String), len(rows[0])
    numbers = numbers_in(cells).to_list()
    said = cells.to_frame().select(~is_missing(pl.col("cell")).fill_null(True))["cell"].to_list()
    starts = range(0, len(cells), width)
    return [
        Row(row, numbers[at : at + width], said[at : at + width])
        for row, at in zip(rows, starts, strict=True)
    ]


def find_header(grid: Grid, lines: list[int]) -> list[int]:
    """The rows of the header: those on the given lines, or else the one that it must be."""
    if not lines:
        return [_the_header(grid)]
    for line in lines:
        if line not in grid.lines:
            raise DataError(
                f"`header_row` counts from 1, and line {line} is empty or past the end."
            )
    rows = grid.lines.is_between(lines[0], lines[-1]).arg_true().to_list()
    if len(rows) > len(lines):
        raise DataError(f"`header_row` is {lines}, but other rows stand between those lines.")
    return rows


def _the_header(grid: Grid) -> int:
    rows, after_gap = judged(grid.cells.head(_MOST_TITLE_ROWS).rows()), grid.after_gap()
    # Most titles are narrower than the table.
    most = max(row.filled for row in rows)
    top, *later = wide = [index for index, row in enumerate(rows) if row.filled > most / 2]
    first = rows[top]
    corner = min(rows[i].cells.index(next(filter(None, rows[i].cells))) for i in wide)
    if first.cells[corner] is None and first.filled == most - 1:
        return top

    numbers_above = False
    for index, under in pairwise(later):
        row, below, gap = rows[index], rows[under], after_gap[index]
        periods = {b - a for a, b in pairwise(row.values)} == {1} and index == later[0]
        periods = periods and row.has_years_over(below) and _YEARS.isdisjoint(below.values)
        rival = (row.names_columns_of(below) or periods) and row.filled >= first.filled
        rival |= gap and row.filled > first.filled and row.could_be_header(below)
        if rival and row.cells != first.cells and not is_units(grid, index, known=True):
            if (gap or row.filled > first.filled) and not numbers_above:
                return index
            if gap or not numbers_above:
                raise DataError(
                    f"Both {grid.show(top)} and {grid.show(index)} could be the header. Pass "
                    "`header_row`, and keep one table to a sheet. For a header of two rows, pass "
                    f"both, as in header_row={grid.lines[top : top + 2].to_list()}."
                )
        numbers_above |= bool(row.values)
    if not first.could_be_header(rows[later[0]] if later else first):
        raise DataError(
            f"No header was found: the table starts with numbers at {grid.show(top)}. "
            "If the file has none, pass has_header=False. If that row is it, pass `header_row`."
        )
    return top


def require_one_row(grid: Grid, index: int) -> None:
    """For a header whose names repeat: the row above or below it may tell them apart."""
    own, *under = judged(grid.cells[index : index + 3].rows())
    if index and not grid.after_gap()[index] and any(grid.cells.row(index - 1)[1:]):
        lines = grid.lines[index - 1 : index + 1]
    elif len(under) == 2 and under[0].names_columns_of(under[1]) and under[0].cells != own.cells:
        lines = grid.lines[index : index + 2]
    else:
        return
    raise DataError(
        f"Names repeat in {grid.show(index)}, and the header seems to have two rows. Pass "
        f"header_row={lines.to_list()} to join them, or header_row={grid.lines[index]} if not."
    )


def second_table(body: Grid, header: Cells) -> int | None:
    """The row of another table's header, soon after a gap. This one's may come again."""
    after_gap = body.after_gap()
    if not after_gap.any():
        return None
    # Only a few rows can be judged one by one: those with a name, or a word among numbers.
    (first,), signs = judged([body.cells.row(0)]), []
    for index, (name, number) in enumerate(zip(header, first.numbers, strict=True)):
        cell = pl.nth(index)
        signs += [cell == name] if name else []
        signs += [] if number is None else [cell.str.contains(r"^\p{L}") & ~is_missing(cell)]
    near = (after_gap.cast(pl.Int32).rolling_max(6, min_samples=1) == 1).head(-1).arg_true()
    suspect = body.cells[near].select(pl.any_horizontal(signs).fill_null(False)).to_series()
    for index in near.filter(suspect).head(_MOST_TITLE_ROWS):
        above, row, below = judged(body.cells[index - 1 : index + 2].rows())
        titled = above.filled == sum(above.is_word) == 1 < row.filled
        shared = [name for name, cell in zip(header, row.cells, strict=True) if name == cell]
        # One word among numbers may be a claim that is "pending".
        count = len(row.words_over_numbers(below)) + sum(map(bool, shared)) + titled
        heads = row.could_be_header(below) or (header[0] and header[0] == row.cells[0])
        is_new = titled or row.cells != header
        if heads and count > 1 and row.filled > 1 and below.values and is_new:
            return int(index)
    return None


def is_units(grid: Grid, index: int, *, known: bool = False) -> bool:
    """Whether a row gives the units of the numbers under it, and no label of its own.

    Short column names look the same, so where the header is open, one must be a `known` unit.
    """
    if index + 1 >= grid.cells.height:
        return False
    row, below = judged(grid.cells[index : index + 2].rows())
    cells = pl.Series(row.cells, dtype=pl.String)
    word, number = pl.Series(row.is_word), pl.Series([n is not None for n in row.numbers])
    over_number = pl.Series([n is not None for n in below.numbers])
    # A bracketed number is a negative amount, unless all the cells count 1, 2, 3.
    counting = cells.drop_nulls().to_list() == [f"({n + 1})" for n in range(cells.count())]
    unit = cells.str.contains(_UNIT) & (word | cells.str.contains(r"^\D*000\D*$") | counting)
    if known and not (unit | cells.str.contains(_UNIT_WORD)).any():
        return False
    said = word | number
    return (~said | unit | (over_number & word)).all() and (said & over_number).any()
