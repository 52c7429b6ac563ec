"""From a model's solved rows to its table, and to the record of a fit."""

from dataclasses import replace
from datetime import date

import polars as pl

from polars_cred.common import arguments
from polars_cred.estimation import tables
from polars_cred.estimation.contract import Estimator, FitContents
from polars_cred.estimation.run import Run
from polars_cred.experience.base_rate import in_users_units
from polars_cred.experience.input_report import totals
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import EMPTY, OBSERVED, loss, status
from polars_cred.results.balance import balance
from polars_cred.results.record import Record
from polars_cred.version import __version__

_COMMON_COLUMNS = ("n", "weight", "observed", "estimate")


def result_columns(model: Estimator) -> list[str]:
    """The table's columns after the keys."""
    effects = model._effect_columns()
    return [name for name in _solved_columns(model).values() if name not in effects] + effects


def _solved_columns(model: Estimator) -> dict[str, str]:
    """The public name of each solved column that is in the table."""
    columns = [
        *_COMMON_COLUMNS,
        *model._columns(),
        *(("base_rate", "modifier") if model._layout().modifies else ()),
    ]
    return dict((column, column) if isinstance(column, str) else column for column in columns)


def table(model: Estimator, solved: pl.DataFrame) -> pl.DataFrame:
    return in_users_units(solved).select(
        *(pl.col(ours).alias(name) for ours, name in model._layout().path_names.items()),
        *(pl.col(ours).cast(pl.Float64).alias(n) for ours, n in _solved_columns(model).items()),
    )


def record(
    model: Estimator,
    with_status: pl.DataFrame,
    solved: pl.DataFrame,
    contents: FitContents,
    run: Run,
) -> Record:
    layout = model._layout()
    parts = {"used": status == OBSERVED, "empty": status == EMPTY, "left_out": status > EMPTY}
    sums = with_status.select("status", "rows", "weight", "loss")
    used = with_status.lazy().filter(parts["used"])
    charged = model._premium() if model._estimates_rates() else pl.lit(None, pl.Float64)
    premium = solved.with_columns(premium=charged)["premium"]
    shown = table(model, solved)
    modifier = [
        f"the model and its parameters are for a modifier of {layout.base_rate!r}"
    ] * layout.modifies
    return Record(
        model=type(model).__name__,
        title=model._title,
        arguments=arguments.given(model),
        assumptions=model._assumptions() + modifier,
        by=list(layout.by_names),
        keys=list(layout.key_names),
        data={name: totals(sums.filter(part)) for name, part in parts.items()},
        diagnostics=list(run.diagnostics),
        origin={"version": __version__, "date": date.today().isoformat()} | _periods(used, layout),
        never_negative=not used.select((loss < 0).any()).collect().item(),
        balance=balance(
            [solved[key] for key in layout.by], shown["weight"], solved["loss"], premium
        ),
        table=shown,
        parameters=_parameters(contents, layout),
        effect_columns=model._effect_columns(),
        other_levels=contents.levels,
        cells=contents.cells,
        observed_points=contents.observed_points,
        estimates_rates=model._estimates_rates(),
        predictor=replace(contents.predictor, base_rate=layout.base_rate),
    )


def _periods(cells: pl.LazyFrame, layout: Layout) -> dict[str, str]:
    if layout.period is None:
        return {}
    periods = cells.select(pl.col("period").unique().sort()).collect().to_series()
    if periods.is_empty():
        return {}
    return {"periods": f"{len(periods):,} of {layout.period!r}, from {periods[0]} to {periods[-1]}"}


def _parameters(contents: FitContents, layout: Layout) -> pl.DataFrame:
    stacked = pl.concat(
        contents.portfolios.select(
            *layout.by,
            parameter=pl.lit(name),
            term=pl.lit(term, pl.String),
            value=pl.col(column or name).cast(pl.Float64),
        )
        for name, term, column in contents.parameters
    )
    ordered = stacked.sort(layout.by, maintain_order=True) if layout.by else stacked
    return tables.named(ordered, layout)
