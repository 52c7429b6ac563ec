"""Give each column its type. What one column leaves open, the others may settle."""

from collections.abc import Collection
from functools import cached_property

import polars as pl

from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.errors import DataError
from polars_cred.numerics.arrays import Vector
from polars_cred.reading.dates import read_date
from polars_cred.reading.grid import NATIVE
from polars_cred.reading.numbers import MARKS, is_missing, plain_whole, read_numbers

cell, digits = pl.col("cell"), pl.col("digits")

_ORDERS = ("day_first", "month_first")
# Among labels, "NA" may be North America and "None" a kind of cover. These can only be gaps.
_NO_LABEL = r"^(?:#.*|[Nn]/[Aa]|NULL|null|NaN|nan|<NA>|\\N)$"
# Leading zeros, or more digits than any amount has.
_IDENTIFIER = r"^(?:0[0-9][0-9.,]*|[0-9]{19,})$"
_MONTH = r"^(?:[1-9]|1[0-2])\.(?:19|20)[0-9]{2}$"
_DURATION = r"^\x00(-?[0-9]+) ms$"
_QUESTIONS = {
    MARKS: ('the decimal mark is "." or ","', 'decimal="." or decimal=","'),
    _ORDERS: ("the day or the month comes first", "day_first=True or day_first=False"),
}


class Column:
    """A column's distinct cells, read in each of two `ways` if they are numbers or dates."""

    def __init__(self, cells: pl.Series, lines: pl.Series) -> None:
        self.name, self.cells, self.lines = "", cells, lines
        self.ways: tuple[str, str] | None = None
        # Set where no convention can matter.
        self.known = plain_whole(cells)
        self.values = self.gaps = cells.clear()
        if self.known is None:
            distinct = cells.to_frame("cell").lazy().drop_nulls().unique(maintain_order=True)
            found = distinct.collect(engine="streaming").with_columns(missing=is_missing(cell))
            self.values, self.gaps = (found.filter(missing=each)["cell"] for each in (False, True))
        self.readings = read_numbers(self.values)
        self.words = self.readings.filter(pl.coalesce(list(MARKS)).is_null())["cell"]

    def figures(self) -> Vector | None:
        """If it is mostly numbers. Where that is open, a mark is taken to group thousands."""
        if self.known is not None:
            return self.known.cast(pl.Float64).to_numpy()
        mark = max(MARKS, key=lambda m: (self.readings[m].count(), self.readings[m].abs().sum()))
        is_numeric = 2 * self.readings[mark].count() > len(self.values)
        return self.readings[mark].gather(self._places).to_numpy() if is_numeric else None

    def find_kind(self) -> None:
        if len(self.values) and self.values.str.contains(_DURATION).all():
            self.known = self.cells.str.extract(_DURATION).cast(pl.Int64).cast(pl.Duration("ms"))
        elif self.known is None and not self._as_numbers():
            self._as_dates()

    def _as_numbers(self) -> bool:
        are_months = len(self.values) and self.values.str.contains(_MONTH).all()
        if are_months or self.values.str.contains(_IDENTIFIER).any():
            return False
        self._warn_of_strays(self.words, "number")
        self.ways = MARKS if self.words.is_empty() else None
        return self.words.is_empty()

    def _as_dates(self) -> None:
        # A column of dates shows in its first values. Trying every label would be slow.
        if not any(map(read_date, self.values.head(5))):
            return
        found = {text: read_date(text) for text in self.values}
        if odd := [text for text, readings in found.items() if readings is None]:
            self._warn_of_strays(pl.Series(odd), "date")
            return
        rows = [(text, *readings) for text, readings in found.items() if readings]
        schema = {"cell": pl.String, **dict.fromkeys(_ORDERS, pl.Datetime), "short": pl.Boolean}
        self.ways, self.readings = _ORDERS, pl.DataFrame(rows, schema=schema, orient="row")

    def _warn_of_strays(self, odd: pl.Series, kind: str) -> None:
        if 0 < len(odd) < len(self.values) and (
            self.cells.is_in(odd.implode()).sum()
            < self.cells.is_in(self.values.implode()).sum() / 2
        ):
            self._warn(odd[0], f", which is not a {kind}, so the column is kept as text.")

    def _warn(self, text: str, problem: str) -> None:
        warn(Diagnostic(self.at(text) + problem))

    def possible(self) -> list[str]:
        return [way for way in self.ways or () if not self.readings[way].has_nulls()]

    def at(self, text: str) -> str:
        line = self.lines.filter(self.cells == text)[0]
        return f"Column {self.name!r} has {text.removeprefix(NATIVE)!r} in line {line:,}"

    def typed(self, given: str | None, elsewhere: set[str]) -> pl.Series:
        if self.known is not None:
            return self.known
        if self.ways is None:
            return self._text()
        way = self._way(self.ways, given, elsewhere)
        values = self._numbers(way) if self.ways == MARKS else self._dates(way)
        return values.gather(self._places)

    @cached_property
    def _places(self) -> pl.Series:
        """Each row's place among the `values`."""
        table = self.values.to_frame("cell").lazy().with_row_index()
        rows = self.cells.to_frame("cell").lazy()
        joined = rows.join(table, on="cell", how="left", maintain_order="left")
        return joined.select("index").collect(engine="streaming").to_series()

    def _way(self, ways: tuple[str, str], given: str | None, elsewhere: set[str]) -> str:
        possible, (question, cure) = self.possible(), _QUESTIONS[ways]
        if (never := self.readings.filter(pl.coalesce(list(ways)).is_null())["cell"]).len():
            raise DataError(
                f"{self.at(never[0])}, which is no date. Correct it, or name the column in "
                "`text_columns`."
            )
        if not possible or (given and given not in possible):
            # The way that reads most cells is the column's own, and the cell it fails on is odd.
            way = given or min(ways, key=lambda way: self.readings[way].null_count())
            odd = self.readings.filter(pl.col(way).is_null())["cell"][0]
            raise DataError(
                f"{self.at(odd)}, which does not fit {'what you passed' if given else 'the rest'} "
                f"as to whether {question}. Correct it, or name the column in `text_columns`."
            )
        if given or len(possible) == 1:
            return given or possible[0]
        open_ = self.readings.filter(pl.col(ways[0]) != pl.col(ways[1]))["cell"]
        if open_.is_empty():
            return ways[0]
        settled = elsewhere.intersection(ways)
        if len(settled) != 1 or (ways == MARKS and self._looks_grouped(open_, *settled)):
            raise DataError(
                f"{self.at(open_[0])}, and nothing settles whether {question}. Pass {cure}."
            )
        return settled.pop()

    def _looks_grouped(self, open_: pl.Series, mark: str) -> bool:
        """Beside 980, 1.250 is hardly one and a quarter, whatever a column of codes suggests."""
        bare = self.readings.filter(digits.str.contains("^[1-9][0-9]*$"))[mark].abs()
        as_decimals = open_.filter(open_.str.contains(mark, literal=True))
        padded = as_decimals.str.contains(r"0\D*$").any()
        return len(as_decimals) > 0 and len(bare) > 0 and bool(padded or (bare >= 100).any())

    def _numbers(self, mark: str) -> pl.Series:
        readings, unit = self.readings, pl.col("unit").fill_null("")
        units = readings.filter(pl.col(mark) != 0).select(cell, unit)
        units = units.unique("unit", keep="first", maintain_order=True)
        shares = units["unit"].is_in(["%", "‰"]).any()
        if (units := units if shares else units.filter(unit != "")).height > 1:
            raise DataError(
                f"{self.at(units['cell'][1])}, but elsewhere "
                f"{units['cell'][0].removeprefix(NATIVE)!r}. "
                "Write it in one unit, or name the column in `text_columns`."
            )
        marked = readings.filter(digits.str.contains(mark, literal=True), cell == digits)
        if marked[mark].n_unique() < marked.height:
            twins = marked.filter(pl.col(mark).is_duplicated())["cell"]
            cure = "If they are codes, name the column in `text_columns`."
            self._warn(twins[0], f", and the same number spelt otherwise. {cure}")
        values = readings[mark]
        is_float = readings["digits"].str.contains(f"[{mark}eE]") | (values % 1 != 0)
        if shares or values.is_empty() or (is_float | (values.abs() > 9e18)).any():
            return values
        # From the digits, since a long identifier does not survive a float.
        whole = readings["digits"].str.replace_all("[^0-9]", "").cast(pl.Int64)
        return whole * values.sign().cast(pl.Int64)

    def _dates(self, order: str) -> pl.Series:
        if (short := self.readings.filter("short")).height:
            self._warn(short["cell"][0], ". Two-digit years are read as 1969 to 2068.")
        moments = self.readings[order]
        return moments.dt.date() if (moments == moments.dt.truncate("1d")).all() else moments

    def as_written(self) -> pl.Series:
        spans = self.values.str.extract(_DURATION).cast(pl.Int64).cast(pl.Duration("ms"))
        text = spans.dt.to_string("polars").fill_null(self.values).str.strip_prefix(NATIVE)
        # ="007" is how exports keep Excel from dropping the zeros.
        text = text.str.replace(r'^="(.*)"$', "${1}")
        if (text == self.values).all():
            return self.cells
        return text.gather(self._places).fill_null(self.cells)

    def _text(self) -> pl.Series:
        if self.values.str.contains("^(?i-u:true|false)$").all():
            return (self.values.str.to_lowercase() == "true").gather(self._places)
        sure = self.gaps.str.contains(_NO_LABEL)
        if (kept := self.gaps.filter(~sure)).len():
            self._warn(kept[0], ". It is kept as a label; if it is a gap, make it null.")
        text = self.as_written()
        return text.replace(self.gaps.filter(sure), None) if sure.any() else text


def type_columns(
    columns: dict[str, Column],
    decimal: str | None,
    day_first: bool | None,
    text_columns: Collection[str],
) -> pl.DataFrame:
    for name, column in columns.items():
        column.name = name
        if name in text_columns:
            column.known = column.as_written()
        else:
            column.find_kind()
    settled = {ways[0] for column in columns.values() if len(ways := column.possible()) == 1}
    order = None if day_first is None else _ORDERS[not day_first]
    return pl.DataFrame(
        {n: c.typed(decimal if c.ways == MARKS else order, settled) for n, c in columns.items()}
    )
