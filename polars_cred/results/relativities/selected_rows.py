"""Match the user's table of selections with the rows of a fit's relativities."""

import re
from datetime import datetime
from typing import Any, NoReturn

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.diagnostics import Diagnostic
from polars_cred.errors import DataError
from polars_cred.results.keys.labels import as_text
from polars_cred.results.keys.matching import plain_number
from polars_cred.results.record import Record
from polars_cred.results.relativities.table import PortfolioRelativities

# A spreadsheet keeps 15 digits, so a relativity this close to the fit's was not edited.
_SAME = 1e-12
_SELECTED = pl.col("selected")
# The workbook's column with the level that a row's relativity is measured against, or no text.
BASE_COLUMN = "base_level"


def marked_base(record: Record, selected: pl.DataFrame) -> dict[str, Any]:
    """The base that a table from the workbook shows, where all its portfolios agree."""
    if BASE_COLUMN not in selected:
        return {}
    slopes = {term.name: term for part in record.each_part for term in part.predictor.slopes}
    is_slope = pl.col("factor").is_in(list(slopes))
    asked = _asked(selected, {})
    empty_labels = asked.filter(level="")["factor"].to_list()
    shown = asked.with_columns(level=pl.when(is_slope).then("level").otherwise("against"))
    shown = shown.filter((pl.col("level") != "") | pl.col("factor").is_in(empty_labels))
    base: dict[str, Any] = {}
    for name, (level, *others) in shown.group_by("factor").agg(pl.col("level").unique()).rows():
        if not others and name not in slopes:
            base[name] = level
        elif not others and (value := re.fullmatch(r"per .* from ([-\d].*)", level)):
            base[name] = (datetime.fromisoformat if slopes[name].is_date else float)(value[1])
    return base


def edited_rows(
    record: Record, portfolios: list[PortfolioRelativities], selected: pl.DataFrame
) -> list[pl.DataFrame]:
    """For each portfolio, the rows of its table that get a new relativity, as `selected`."""
    by = {f"by_{index}": name for index, name in enumerate(record.by) if name in selected}
    asked = _asked(selected, by)
    is_matched, edited = np.zeros(asked.height, dtype=bool), []
    # The base level of each factor, among the portfolios that the same selections hold for.
    base_levels: dict[tuple[str, ...], str] = {}
    for portfolio in portfolios:
        keys = {ours: as_text(portfolio.keys[ours]).item() for ours in by}
        rows = _matched(asked.filter(pl.lit(True), **keys).drop(list(by)), portfolio.table)
        is_matched[rows["asked"]] = True
        _require_own_base(rows, portfolio.table)
        for name, level in portfolio.table.filter("is_base").select("factor", "level").rows():
            if (
                name in rows["factor"]
                and base_levels.setdefault((name, *keys.values()), level) != level
            ):
                raise DataError(
                    f"The portfolios have different base levels of {name!r}, so one relativity "
                    f"would mean different things. Pass base={{{name!r}: {level!r}}}, or give "
                    "the `by` columns."
                )
        edited.append(_edited(rows, record.predictor.multiplies))
    if not is_matched.all():
        _refuse_unknown(asked.filter(~is_matched), portfolios, " in that portfolio" if by else "")
    return edited


def _asked(selected: pl.DataFrame, by: dict[str, str]) -> pl.DataFrame:
    arguments.require_columns(["factor", "level", "relativity"], selected.columns)
    if not ((dtype := selected["relativity"].dtype).is_numeric() or dtype == pl.Null):
        text = as_text(selected["relativity"]).drop_nulls()
        words = text.filter(text.cast(pl.Float64, strict=False).is_null())
        example = f" It has {words[0]!r}." if len(words) else ""
        raise DataError(f"`relativity` is {dtype}, where numbers are needed.{example}")
    against = selected.get_column(BASE_COLUMN, default=selected["level"].clear(selected.height))
    return pl.DataFrame(
        {ours: as_text(selected[name]) for ours, name in by.items()}
        | {name: as_text(selected[name]) for name in ("factor", "level")}
        | {"selected": selected["relativity"].cast(pl.Float64)}
        | {"against": as_text(against)}
    ).with_row_index("asked")


def _matched(asked: pl.DataFrame, table: pl.DataFrame) -> pl.DataFrame:
    table, level = table.with_row_index("row"), pl.col("level")
    exact = asked.join(table, on=["factor", "level"])
    # A spreadsheet turns the level 007 into the number 7, and a midnight into a date.
    moment = level.str.replace(r"(:\d\d)\.0+$", "${1}").str.strip_suffix(" 00:00:00")
    plain = pl.coalesce(plain_number(level), moment).alias("plain")
    distinct = table.with_columns(plain).unique(["factor", "plain"], keep="none")
    rest = asked.join(exact, on="asked", how="anti").with_columns(plain).drop("level")
    return pl.concat([exact, rest.join(distinct, on=["factor", "plain"])], how="diagonal")


def _require_own_base(rows: pl.DataFrame, table: pl.DataFrame) -> None:
    """An empty cell says nothing of the base, unless a level's label is empty too."""
    bases = table.filter("is_base").select("factor", own="level")
    said = (pl.col("against") != "") | pl.col("factor").is_in(
        table.filter(level="")["factor"].to_list()
    )
    other = rows.join(bases, on="factor").filter(said, pl.col("against") != pl.col("own"))
    _refuse(other, "has another base level in the sheet. Pass the `base` that it was written with")


def _edited(rows: pl.DataFrame, multiplies: bool) -> pl.DataFrame:
    twice = _SELECTED.n_unique().over("row") > 1
    _refuse(rows.filter(twice), "is selected twice, with other values")
    differs = ~_SELECTED.is_close(pl.col("relativity"), rel_tol=_SAME).fill_null(False)
    rows = rows.unique("row").filter(differs).sort("row")
    valid = (_SELECTED.is_finite() & ((_SELECTED > 0) | (not multiplies))).fill_null(False)
    _refuse(rows.filter(~valid), f"needs a {'positive' if multiplies else 'finite'} relativity")
    return rows


def _refuse(rows: pl.DataFrame, what: str) -> None:
    if rows.height:
        factor, level, value = rows.select("factor", "level", "selected").row(0)
        raise DataError(f"The level {level!r} of {factor!r} {what}. It has {value}.")


def _refuse_unknown(
    rows: pl.DataFrame, portfolios: list[PortfolioRelativities], where: str
) -> NoReturn:
    factor, level = rows.select("factor", "level").row(0)
    table = pl.concat(each.table.select("factor", "level") for each in portfolios)
    arguments.choice("factor", factor, table["factor"].unique(maintain_order=True).to_list())
    nearest = arguments.nearest(str(level), table.filter(factor=factor)["level"].head(5_000))
    raise DataError(f"The factor {factor!r} has no level {level!r}{where}.{nearest}")


def ignored_edits(
    record: Record, selected: pl.DataFrame, before_and_after: list[PortfolioRelativities]
) -> list[Diagnostic]:
    """For the other columns of the workbook that a user might edit, and expect to count."""
    parts = enumerate(record.each_part if record.parts else ())
    columns = {f"{record.name_of(part)} relativity": f"relativity_{i}" for i, part in parts}
    found = []
    for name, column in (columns | {"base_premium": "base_premium", "slope": "slope"}).items():
        own = pl.concat(each.table[column] for each in before_and_after).drop_nulls().sort()
        typed = selected.get_column(name, default=own).cast(pl.Float64, strict=False).drop_nulls()
        nearest = own.search_sorted(typed - 1e-9 * typed.abs()).clip(0, max(len(own) - 1, 0))
        if len(own) and not np.allclose(typed, own.gather(nearest), rtol=1e-8, atol=0):
            problem = f"The sheet's `{name}` is not the fit's, and only `relativity` is adopted."
            cure = "Pass `premium`." if name == "base_premium" else "Edit that column instead."
            found.append(Diagnostic(problem, cure))
    return found
