"""Apply a fit to new rows, by lookups that keep their order and their laziness."""

import math

import polars as pl

from polars_cred.results.prediction.checks import OnUnseen, PredictionChecks
from polars_cred.results.prediction.rows import PricedRows, evaluated
from polars_cred.results.record import Predictor, Record


def predict(
    record: Record, frame: pl.LazyFrame, name: str, on_unseen: OnUnseen, *, warns: bool = True
) -> pl.LazyFrame:
    """The frame with the estimates as the column `name`. It warns when it is collected.

    Without `warns`, only unseen keys are checked.
    """
    rows = PricedRows(frame, name, checks := PredictionChecks(name, on_unseen, warns))
    estimate = pl.col(rows.add(_estimate(record, rows)))
    return rows.with_only(checks.checked(estimate, record.never_negative), name)


def estimates(record: Record, frame: pl.DataFrame) -> pl.Series:
    """The estimates alone, without any warning."""
    return evaluated(lambda rows: _estimate(record, rows), frame)


def _estimate(record: Record, rows: PricedRows) -> pl.Expr:
    first, *others = (_of_part(part.predictor, rows) for part in record.parts or (record,))
    estimate = pl.col(rows.add(math.prod(others, start=first)))
    return pl.when(estimate.is_finite()).then(estimate)


def _of_part(predictor: Predictor, rows: PricedRows) -> pl.Expr:
    first, *others = (term.value(rows) for term in predictor.terms)
    total = math.prod(others, start=first) if predictor.multiplies else sum(others, first)
    if predictor.base_rate is None:
        return total
    # A base rate must be positive, as in the fit.
    rate = rows.number(predictor.base_rate, is_date=False)
    return pl.when(rate > 0).then(total * rate)
