"""Match the user's table of selections with the rows of a fit's relativities."""

from typing import NoReturn

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.errors import DataError
from polars_cred.results.keys.labels import as_text
from polars_cred.results.keys.matching import plain_number
from polars_cred.results.record import Record
from polars_cred.results.relativities.table import PortfolioRelativities

# A spreadsheet keeps 15 digits, so a relativity this close to the fit's was not edited.
_SAME = 1e-12
_SELECTED = pl.col("selected")


def edited_rows(
    record: Record, portfolios: list[PortfolioRelativities], selected: pl.DataFrame
) -> list[pl.DataFrame]:
    """For each portfolio, the rows of its table that get a new relativity, as `selected`."""
    arguments.require_columns(["factor", "level", "relativity"], selected.columns)
    if not ((dtype := selected["relativity"].dtype).is_numeric() or dtype == pl.Null):
        raise DataError(f"`relativity` is {dtype}, where numbers are needed.")
    by = {f"by_{index}": name for index, name in enumerate(record.by) if name in selected}
    asked = pl.DataFrame(
        {ours: as_text(selected[name]) for ours, name in by.items()}
        | {name: as_text(selected[name]) for name in ("factor", "level")}
        | {"selected": selected["relativity"].cast(pl.Float64)}
    ).with_row_index("asked")
    is_matched, edited = np.zeros(asked.height, dtype=bool), []
    # The base level of each factor, among the portfolios that the same selections hold for.
    base_levels: dict[tuple[str, ...], str] = {}
    for portfolio in portfolios:
        keys = {ours: as_text(portfolio.keys[ours]).item() for ours in by}
        rows = _matched(asked.filter(pl.lit(True), **keys).drop(list(by)), portfolio.table)
        is_matched[rows["asked"]] = True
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


def _matched(asked: pl.DataFrame, table: pl.DataFrame) -> pl.DataFrame:
    table = table.with_row_index("row")
    exact = asked.join(table, on=["factor", "level"])
    # A spreadsheet turns the level 007, or 7.0, into the number 7.
    number = plain_number(pl.col("level")).alias("number")
    distinct = table.with_columns(number).unique(["factor", "number"], keep="none")
    rest = asked.join(exact, on="asked", how="anti").with_columns(number).drop("level")
    return pl.concat([exact, rest.join(distinct, on=["factor", "number"])], how="diagonal")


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
