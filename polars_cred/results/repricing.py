"""One tariff with other effects, slopes or level: its terms, tables and balance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.numerics.segments import ratio
from polars_cred.results.balance import balance
from polars_cred.results.effects import level_starts
from polars_cred.results.labels import portfolio_of_rows
from polars_cred.results.predict import term_values
from polars_cred.results.record import Record, Term
from polars_cred.results.relativities import multiplies

# In place of a level's row.
SLOPE = -1


class Change(NamedTuple):
    name: str
    # Within its portfolio's rows of the term's table.
    row: int
    value: float


def changed(record: Record, changes: dict[tuple[str, int, int], float]) -> Record:
    """With these values, by a term's name, a portfolio's place and a row."""
    terms, levels = list(record.predictor.terms), dict(record.levels)
    for index, term in enumerate(terms):
        own = {key[1:]: value for key, value in changes.items() if key[0] == term.name}
        if not own:
            continue
        name, (places, rows) = str(term.name), np.transpose(list(own))
        if term.has_levels:
            effect = levels[name]["effect"].to_numpy(writable=True)
            effect[level_starts(record, levels[name])[places] + rows] = list(own.values())
            terms[index], levels[name] = _with_effects(
                term, levels[name], effect, multiplies(record)
            )
        else:
            slopes = _slopes(term).copy()
            slopes[places] = list(own.values())
            lookup = _with_values((term.lookups or (term.along["growth"],))[0], slopes)
            along = term.along if term.lookups else term.along | {"growth": lookup}
            terms[index] = replace(term, lookups=(lookup,) * len(term.lookups), along=along)
            record = _with_parameter(record, "slope", name, slopes)
    return _repriced(replace(record, levels=levels), terms) if changes else record


def moved(record: Record, now: pl.DataFrame, target: pl.Series) -> Record:
    """With its level moved in each portfolio, so that the balance `now` gets this premium."""
    premium, weight = (now[name].fill_null(0).to_numpy() for name in ("premium", "weight"))
    wanted, (first, *others) = target.fill_null(0).to_numpy(), record.predictor.terms
    join: np.ufunc
    if multiplies(record):
        join, move = np.multiply, np.where(premium > 0, ratio(wanted, premium), 1)
    else:
        join, move = np.add, ratio(wanted - premium, weight)
    collective = record.parameters.filter(record.parameters["parameter"] == "collective")["value"]
    record = _with_parameter(record, "collective", None, join(collective.to_numpy(), move))
    level = _with_values(first.lookups[0], join(first.lookups[0][:, -1].to_numpy(), move))
    return _repriced(record, [replace(first, lookups=(level,)), *others])


def _slopes(term: Term) -> Vector:
    return (term.lookups or (term.along["growth"],))[0][:, -1].to_numpy()


def _with_values(lookup: pl.DataFrame, values: Array) -> pl.DataFrame:
    *keys, old = lookup.get_columns()
    return side_by_side([*keys, pl.Series(old.name, values, nan_to_null=True)])


def _with_parameter(record: Record, name: str, term: str | None, values: Array) -> Record:
    table = record.parameters
    rows = ((table["parameter"] == name) & table["term"].eq_missing(term)).arg_true()
    found = table["value"].clone().scatter(rows, pl.Series(values, nan_to_null=True))
    return replace(record, parameters=table.with_columns(found))


def _with_effects(
    term: Term, level: pl.DataFrame, effect: Vector, multiply: bool
) -> tuple[Term, pl.DataFrame]:
    old, keys = level["effect"].to_numpy(), level.get_columns()[: level.columns.index("n")]
    level = level.with_columns(effect=effect)
    if "effects" in term.tables:
        return replace(term, tables=term.tables | {"effects": level.select("effect")}), level
    # A level without weight is priced as unseen, unless it was selected or has a curve.
    listed = (
        (level["weight"] > 0) | pl.Series(effect != float(multiply)) | ("portfolios" in term.prior)
    )
    term = replace(term, lookups=(side_by_side([*keys, level["effect"]]).filter(listed),))
    if not term.is_ordered:
        return term, level
    # The curve moves with the selection, so that unseen levels follow it.
    curve = level["complement"].to_numpy()
    level = level.with_columns(
        complement=curve * effect / old if multiply else curve + effect - old
    )
    table = side_by_side([*keys, level["effect"], level["complement"]]).filter(level["weight"] > 0)
    return replace(term, tables={"curve": table}), level


def _repriced(record: Record, terms: list[Term]) -> Record:
    """The table and the balance under these terms."""
    multiply, table, width = multiplies(record), record.table, len(record.by + record.keys)
    join, keys = np.multiply if multiply else np.add, side_by_side(table.get_columns()[:width])

    effects: dict[str, Vector] = {}
    for term in (term for term in terms if term.has_levels):
        column = "interactions_effect" if "effects" in term.tables else f"{term.name}_effect"
        effects[column] = join(
            effects.get(column, float(multiply)), term_values(record, term, keys)
        )
    if slopes := [term for term in terms if term.kind == "slope"]:
        effects["regressors_effect"] = _mean_of_slopes(record, slopes)
    estimate = join.reduce([term_values(record, terms[0], keys), *effects.values()])
    if record.predictor.base_rate is not None:
        estimate = estimate * table["base_rate"].to_numpy()
    table = table.with_columns(pl.DataFrame(effects | {"estimate": estimate}).fill_nan(None))
    by, weight = [table[name] for name in record.by], table["weight"]
    return replace(
        record,
        table=table,
        predictor=replace(record.predictor, terms=tuple(terms)),
        balance=balance(by, weight, weight * table["observed"], weight * table["estimate"]),
    )


def _mean_of_slopes(record: Record, terms: list[Term]) -> Vector:
    """Their effect on each row of the table: its cells' mean, by their expected weight."""
    assert record.design is not None
    cells, size = record.design, record.table.height
    rows = cells["row"].to_numpy()
    portfolio = portfolio_of_rows(record.table, len(record.by)).to_numpy()[rows]
    line = sum(
        _slopes(term)[portfolio]
        * (
            cells[f"regressor_{place}"].to_numpy()
            - term.along["origin"][:, -1].to_numpy()[portfolio]
        )
        for place, term in enumerate(terms)
    )
    weight = (cells["weight"] * cells.get_column("base", default=1)).to_numpy()
    total = np.bincount(rows, weight, size)
    effect = np.bincount(rows, weight * (np.exp(line) if multiplies(record) else line), size)
    return np.where(total > 0, ratio(effect, total), record.table["regressors_effect"].to_numpy())
