"""One tariff with other effects, slopes or collective: its terms, its table and its balance."""

from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import ratio
from polars_cred.results.balance import balance
from polars_cred.results.effects import factor_effects
from polars_cred.results.keys.labels import portfolio_of_rows
from polars_cred.results.record import Record
from polars_cred.results.terms.lookups import Lookup
from polars_cred.results.terms.slope import REGRESSORS_EFFECT
from polars_cred.results.terms.term import FittedTerm, with_values


@dataclass
class Changes:
    """New values for one tariff, by the term's name."""

    # By the row of the factor's `levels`.
    effects: dict[str, dict[int, float]] = field(default_factory=dict)
    # By the portfolio's place.
    slopes: dict[str, dict[int, float]] = field(default_factory=dict)


def with_changes(record: Record, changes: Changes) -> Record:
    new: dict[FittedTerm, FittedTerm] = {}
    for factor in record.predictor.factors:
        if factor.name in changes.effects:
            effects = _updated(factor.levels["effect"].to_numpy(), changes.effects[factor.name])
            new[factor] = factor.with_effects(effects)
    for line in record.predictor.slopes:
        if line.name in changes.slopes:
            slopes = _updated(line.slopes, changes.slopes[line.name])
            new[line] = line.with_slopes(slopes)
            record = record.with_parameter("slope", line.name, slopes)
    return _repriced(record, new) if new else record


def rebalanced(record: Record, premium: Vector, wanted: Vector, weight: Vector) -> Record:
    """With each portfolio's collective moved, so that its `premium` becomes the `wanted` one."""
    predictor, join = record.predictor, record.predictor.link.join
    if predictor.multiplies:
        move = np.where(premium > 0, ratio(wanted, premium), 1)
    else:
        move = ratio(wanted - premium, weight)
    record = record.with_parameter("collective", None, join(record.parameter("collective"), move))
    collective = with_values(predictor.collective, join(predictor.collectives, move))
    return _repriced(record, {predictor.terms[0]: Lookup((collective,))})


def with_unknown_premium(record: Record) -> Record:
    """For a fit without cells, whose new prices cannot be summed over the fitted data."""
    unknown = dict.fromkeys(["premium", "ratio"], pl.lit(None, pl.Float64))
    return replace(record, balance=record.balance.with_columns(**unknown), lift=None)


def _updated(values: Vector, changes: dict[int, float]) -> Vector:
    values = values.copy()
    values[list(changes)] = list(changes.values())
    return values


def _repriced(record: Record, new: dict[FittedTerm, FittedTerm]) -> Record:
    """With these terms in place of its own, and the table and the balance that they give."""
    terms = tuple(new.get(term, term) for term in record.predictor.terms)
    record = replace(record, predictor=replace(record.predictor, terms=terms))
    if not record.keeps_cells:
        return with_unknown_premium(record)
    predictor, link, table = record.predictor, record.predictor.link, record.table
    effects = factor_effects(record)
    if predictor.slopes:
        effects[REGRESSORS_EFFECT] = _mean_effect_of_slopes(record)
    collective = predictor.collectives[portfolio_of_rows(table, len(record.by)).to_numpy()]
    estimate = reduce(link.join, effects.values(), collective)
    if predictor.base_rate is not None:
        estimate = estimate * table["base_rate"].to_numpy()
    kept = {name: effect for name, effect in effects.items() if name in table}
    table = table.with_columns(pl.DataFrame(kept | {"estimate": estimate}).fill_nan(None))
    by, weight = [table[name] for name in record.by], table["weight"]
    totals = balance(by, weight, weight * table["observed"], weight * table["estimate"])
    return replace(record, table=table, balance=totals)


def _mean_effect_of_slopes(record: Record) -> Vector:
    """On each row of the table: the mean over its cells, by their weight times their base rate."""
    cells, size = record.tariff_cells, record.table.height
    rows = cells["row"].to_numpy()
    portfolio = portfolio_of_rows(record.table, len(record.by)).to_numpy()[rows]
    line = sum(
        term.slopes[portfolio]
        * (cells[f"regressor_{place}"].to_numpy() - term.barycentres[portfolio])
        for place, term in enumerate(record.predictor.slopes)
    )
    weight = (cells["weight"] * cells.get_column("base", default=1)).to_numpy()
    total = np.bincount(rows, weight, size)
    effect = np.bincount(
        rows, weight * (np.exp(line) if record.predictor.multiplies else line), size
    )
    return np.where(total > 0, ratio(effect, total), record.table[REGRESSORS_EFFECT].to_numpy())
