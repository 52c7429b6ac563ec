"""A file's cells as text, before anything is known of their meaning."""

from dataclasses import dataclass

import polars as pl

from polars_cred.errors import DataError

MOST_CELLS, MOST_COLUMNS = 20_000_000, 2_000
LIMITS = (
    f"The limits are {MOST_CELLS:,} cells and {MOST_COLUMNS:,} columns. Use pl.scan_csv or Parquet."
)
# Starts a cell that the workbook itself holds as a number or a duration, so that no convention
# applies to it. No text file can contain it.
NATIVE = "\0"
INVISIBLE = ["\u200b", "\ufeff"]


def fits(rows: int, columns: int) -> bool:
    return columns <= MOST_COLUMNS and rows * columns <= MOST_CELLS


def require_size(rows: int, columns: int) -> None:
    if not fits(rows, columns):
        raise DataError(f"The table has at least {rows:,} rows of {columns:,} columns. {LIMITS}")


@dataclass(frozen=True)
class Grid:
    """Trimmed cells, null where empty; each row's line in the file; and its number of fields."""

    cells: pl.DataFrame
    lines: pl.Series
    widths: pl.Series

    def trimmed(self, *, invisible: bool = True) -> "Grid":
        text = pl.all().str.replace_many(INVISIBLE, [""]) if invisible else pl.all()
        cells = self.cells.select(text.str.strip_chars())
        blank = cells.select((pl.all().str.len_bytes() == 0).any()).row(0)
        some = pl.col([name for name, has in zip(cells.columns, blank, strict=True) if has])
        grid = Grid(cells.with_columns(pl.when(some != "").then(some)), self.lines, self.widths)
        return grid.filter(grid.cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series())

    def under(self, index: int) -> "Grid":
        return Grid(self.cells[index + 1 :], self.lines[index + 1 :], self.widths[index + 1 :])

    def after_gap(self) -> pl.Series:
        return (self.lines.diff() > 1).fill_null(False)

    def filled(self) -> pl.Series:
        return self.cells.select(pl.sum_horizontal(pl.all().is_not_null())).to_series()

    def filter(self, keep: pl.Series) -> "Grid":
        if keep.all():
            return self
        return Grid(self.cells.filter(keep), self.lines.filter(keep), self.widths.filter(keep))

    def some(self, rows: pl.Series) -> str:
        return ", ".join([*map(self.show, rows.arg_true().head(3)), *"…" * (rows.sum() > 3)])

    def show(self, row: int) -> str:
        cells = [cell.removeprefix(NATIVE) for cell in self.cells.row(row) if cell is not None]
        return f"line {self.lines[row]:,} ({' | '.join(cells)[:80]!r})"
