"""From a model's solved rows to its table, and to the record of a fit."""

import polars as pl

from polars_cred.common import arguments
from polars_cred.estimation import tables
from polars_cred.estimation.contract import Dates, Estimator
from polars_cred.experience.checked import starts_run
from polars_cred.experience.report import totals
from polars_cred.experience.rules import EMPTY, OBSERVED, status
from polars_cred.results.record import Record

_COMMON_COLUMNS = ("n", "weight", "observed", "estimate")


def result_columns(model: Estimator) -> dict[str, str]:
    """The table's columns after the keys: the public name of each solved column."""
    columns = [*_COMMON_COLUMNS, *model._columns()]
    return dict((column, column) if isinstance(column, str) else column for column in columns)


def table(model: Estimator, solved: pl.DataFrame) -> pl.DataFrame:
    return solved.select(
        *(pl.col(ours).alias(name) for ours, name in model._layout().path_names.items()),
        *(pl.col(ours).cast(pl.Float64).alias(n) for ours, n in result_columns(model).items()),
    )


def record(model: Estimator, judged: pl.DataFrame, solved: pl.DataFrame, dates: Dates) -> Record:
    layout = model._layout()
    parts = {"used": status == OBSERVED, "empty": status == EMPTY, "left_out": status > EMPTY}
    sums, levels = judged.select("status", "rows", "weight", "loss"), model._levels(solved)
    return Record(
        model=type(model).__name__,
        title=model._title,
        arguments=arguments.given(model),
        assumptions=model._assumptions(),
        by=list(layout.by_names),
        keys=list(layout.key_names),
        data={name: totals(sums.filter(part)) for name, part in parts.items()},
        table=table(model, solved),
        parameters=_parameters(model, solved),
        levels=levels,
        predictor=model._predictor(solved, levels, dates),
    )


def _parameters(model: Estimator, solved: pl.DataFrame) -> pl.DataFrame:
    layout = model._layout()
    portfolios = solved.filter(starts_run(layout.by)) if layout.by else solved.head(1)
    stacked = pl.concat(
        portfolios.select(
            *layout.by,
            parameter=pl.lit(name),
            term=pl.lit(term, pl.String),
            value=pl.col(column or name).cast(pl.Float64),
        )
        for name, term, column in model._parameters()
    )
    ordered = stacked.sort(layout.by, maintain_order=True) if layout.by else stacked
    return tables.named(ordered, layout)
