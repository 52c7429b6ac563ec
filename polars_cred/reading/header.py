"""Find the row of column names. Where two rows could be it, ask."""

from itertools import pairwise

import polars as pl

from polars_cred.errors import DataError
from polars_cred.reading.dates import read_date
from polars_cred.reading.grid import Grid
from polars_cred.reading.numbers import is_missing, numbers_in

_MOST_TITLE_ROWS = 50
_YEARS = range(1900, 2200)
# £000, '000, %, (years), [EUR], and column numbers such as (1).
_UNIT = r"^(?:\W*(?:[A-Z]{3}\W*)?000s?\W*|[(\[].*[)\]]|[\p{Sc}%]+[km]?)$"


class _Row:
    def __init__(self, grid: Grid, index: int, numbers: list[float | None]) -> None:
        self.index, self.cells = index, grid.cells.row(index)
        self.filled = sum(cell is not None for cell in self.cells)
        self.numbers = numbers
        self.values = [number for number in self.numbers if number is not None]
        self.after_gap = index > 0 and grid.lines[index] > grid.lines[index - 1] + 1

    def names_columns_of(self, below: "_Row") -> bool:
        """Whether it has words where the row below has numbers, and no number or date itself."""
        if self.values:
            return False
        cells = pl.Series(self.cells, dtype=pl.String).to_frame("cell")
        said = cells.select(~is_missing(pl.col("cell"))).to_series()
        over_numbers = any(s and n is not None for s, n in zip(said, below.numbers, strict=True))
        return over_numbers and not any(c and read_date(c) for c in self.cells)

    def could_be_header(self, below: "_Row") -> bool:
        """Its only numbers are a wide table's periods: years, or 1, 2, 3, or 12, 24, 36."""
        if len(self.values) == 1:
            under = below.numbers[self.numbers.index(self.values[0])]
            return self.values[0] in _YEARS and under not in _YEARS
        steps = {after - before for before, after in pairwise(self.values)}
        years = all(value in _YEARS for value in self.values) and 0 not in steps
        regular = len(steps) == 1 and min(steps) > 0 and (len(self.values) > 2 or steps == {1})
        return years or regular


def find_header(grid: Grid, line: int | None) -> int:
    if line is not None:
        index = grid.lines.index_of(line)
        if index is None:
            raise DataError(
                f"`header_row` counts from 1, and line {line} is empty or past the end."
            )
        return index

    filled = [
        sum(cell is not None for cell in row)
        for row in grid.cells.head(_MOST_TITLE_ROWS).iter_rows()
    ]
    # Most titles are narrower than the table.
    numbers = numbers_in(grid.cells.head(len(filled)).unpivot()["value"])
    wide = [
        _Row(grid, index, numbers.gather_every(len(filled), index).to_list())
        for index, count in enumerate(filled)
        if count > max(filled) / 2
    ]
    first, *later = wide
    corner = min(row.cells.index(next(filter(None, row.cells))) for row in wide)
    if first.cells[corner] is None and first.filled == max(filled) - 1:
        return first.index

    numbers_above = False
    for row, below in pairwise(later):
        set_apart = row.after_gap or row.filled > first.filled
        rival = row.names_columns_of(below) and row.filled >= first.filled
        rival |= row.after_gap and row.filled > first.filled and row.could_be_header(below)
        if rival and row.cells != first.cells and not is_units(grid, row.index):
            if set_apart and not numbers_above:
                return row.index
            if row.after_gap or not numbers_above:
                raise DataError(
                    f"Both {grid.show(first.index)} and {grid.show(row.index)} could be the "
                    "header. Pass `header_row`, and keep one table to a sheet."
                )
        numbers_above |= bool(row.values)
    if not first.could_be_header(later[0] if later else first):
        raise DataError(
            f"No header was found: the table starts with numbers at {grid.show(first.index)}. "
            "If the file has none, pass has_header=False. If that row is it, pass `header_row`."
        )
    return first.index


def is_units(grid: Grid, index: int) -> bool:
    """Whether a row gives the units of the numbers under it, and no label of its own."""
    if index + 1 >= grid.cells.height:
        return False
    cells = pl.Series("cell", grid.cells.row(index), dtype=pl.String)
    numeric_below = numbers_in(pl.Series(grid.cells.row(index + 1), dtype=pl.String)).is_not_null()
    cell, number = pl.col("cell"), pl.lit(numbers_in(cells)).is_not_null()
    said = cell.is_not_null() & ~is_missing(cell)
    # A bracketed number is a negative amount, unless all the cells count 1, 2, 3.
    counting = cells.drop_nulls().to_list() == [f"({n + 1})" for n in range(cells.count())]
    unit = cell.str.contains(_UNIT) & (~number | cell.str.contains(r"^\D*000\D*$") | counting)
    fits = ~said | unit | (pl.lit(numeric_below) & ~number)
    return bool(cells.to_frame().select(fits.all() & (said & pl.lit(numeric_below)).any()).item())
