"""A file's cells as text, before anything is known of their meaning."""

from dataclasses import dataclass

import polars as pl

from polars_cred.errors import DataError

MOST_CELLS, MOST_COLUMNS = 20_000_000, 2_000
# Starts a cell that the workbook itself holds as a number, so that no convention applies to it.
# No text file can contain it.
NATIVE = "\0"


def fits(rows: int, columns: int) -> bool:
    return columns <= MOST_COLUMNS and rows * columns <= MOST_CELLS


def require_size(rows: int, columns: int) -> None:
    if not fits(rows, columns):
        raise DataError(
            f"The table has at least {rows:,} rows of {columns:,} columns. The limits are "
            f"{MOST_CELLS:,} cells and {MOST_COLUMNS:,} columns. Use pl.scan_csv or Parquet."
        )


@dataclass(frozen=True)
class Grid:
    """Trimmed cells, null where empty; each row's line in the file; and its number of fields."""

    cells: pl.DataFrame
    lines: pl.Series
    widths: pl.Series

    @classmethod
    def of(cls, cells: pl.DataFrame, lines: pl.Series, widths: pl.Series) -> "Grid":
        trimmed = pl.all().str.replace_all("[\u200b\ufeff]", "").str.strip_chars()
        grid = cls(cells.select(trimmed.replace("", None)), lines, widths)
        return grid.filter(grid.filled() > 0)

    def filled(self) -> pl.Series:
        return self.cells.select(pl.sum_horizontal(pl.all().is_not_null())).to_series()

    def filter(self, keep: pl.Series) -> "Grid":
        return Grid(self.cells.filter(keep), self.lines.filter(keep), self.widths.filter(keep))

    def show(self, row: int) -> str:
        cells = [cell.removeprefix(NATIVE) for cell in self.cells.row(row) if cell is not None]
        return f"line {self.lines[row]:,} ({' | '.join(cells)[:80]!r})"
