"""Score models on periods that they have not seen. See docs/validation.md."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.frames import Frame
from polars_cred.diagnostics import Diagnostic, warning_afterwards
from polars_cred.errors import DataError, TooLittleData, show
from polars_cred.estimation import driver
from polars_cred.estimation.model import Model
from polars_cred.experience.batching import reduce_in_batches
from polars_cred.experience.checked import assign_status
from polars_cred.experience.input_report import report_input
from polars_cred.experience.layout import Layout
from polars_cred.experience.rows import MICROSECONDS_A_DAY, select_together
from polars_cred.experience.rules import OBSERVED, row_by_row, status, weight
from polars_cred.validation.baselines import (
    BASELINES,
    period_column,
    scores_by_period,
    with_baselines,
    with_is_new,
)
from polars_cred.validation.measures import SCORES
from polars_cred.validation.splits import (
    Models,
    Splits,
    add_diagnostics,
    all_keys,
    in_time_order,
    named_models,
    require_comparable,
    split_by,
)

# A backtest warns if it leaves out more than this share of the weight.
_MOST_UNSCORED = 1 / 3


@arguments.suggesting
def backtest(
    frame: Frame,
    models: Models,
    period: str,
    *,
    start: Any = None,
    new_risks: bool = False,
    power: float = 1,
) -> Frame:
    """For each period, fit the models on the earlier ones and score their predictions.

    There is a row for each model and period, and one with a null period for all periods together.
    Two baselines are always included: `own_mean` and `collective_mean`.

    Args:
        models: A model, a list, or a mapping from names. They must share their `ratio` or `loss`
            and their `weight`. The first one's keys define the two baselines.
        period: The column to step through.
        start: The first period to predict. Left out: the first for which all can be fitted.
        new_risks: Also score the rows whose risk, or level of a tariff's factor, had no weight
            before.
        power: The deviance's: 1 for Poisson, 2 for gamma, or Tweedie between.

    >>> import polars_cred as cred
    >>> model = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
    >>> scores = backtest(cred.datasets.hachemeister(), model, "quarter")
    >>> scores.filter(pl.col("quarter").is_null())["model"].to_list()
    ['buhlmann_straub', 'own_mean', 'collective_mean']
    """
    named: dict[str, Model] = named_models(models)
    arguments.column_name("period", period)
    arguments.number("power", power, at_least=1, at_most=2)
    if period in ("model", *SCORES):
        raise ValueError(f"Column {period!r} is named like a column of the result. Rename it.")
    source = frames.lazy(frame)
    require_comparable(named.values())
    every: list[Layout] = [
        layout for model in named.values() for layout in driver.layouts_of(model)
    ]
    target = _target(every, period)
    layouts: list[Layout] = [target, *(split_by(each, period) for each in every)]
    rows, dtypes = select_together(source, layouts), source.collect_schema()
    schema = pl.Schema(
        {"model": pl.String(), period: dtypes[period], **dict.fromkeys(SCORES, pl.Float64())}
    )

    def scores(diagnostics: list[Diagnostic]) -> pl.DataFrame:
        actual, *reduced = reduce_in_batches(rows, layouts)
        report_input(target, actual := assign_status(actual, target), diagnostics)
        actual = with_baselines(actual.filter(status == OBSERVED), target, every[0], in_time=True)
        units = dict.fromkeys(unit for model in named.values() for unit in model._rated_units())
        actual = with_is_new(actual, target, units)
        splits = Splits.of(named, reduced, dtypes, in_time=True, is_scored=True)
        predicted = _predictions(splits, actual, target, start, dtypes)
        add_diagnostics(splits, diagnostics)
        if not new_risks:
            # A row is scored only if it has every prediction.
            predicted = predicted.with_columns(
                pl.when(~pl.col("is_new")).then(pl.col(BASELINES[0]))
            )
        diagnostics.extend(_much_unscored(predicted, len(named), new_risks))
        table = scores_by_period(predicted, [*named, *BASELINES], power)
        table.columns = schema.names()
        return table

    def compute() -> pl.DataFrame:
        with warning_afterwards() as diagnostics:
            return scores(diagnostics)

    return frames.deferred(frame, rows, compute, schema)


def _much_unscored(predicted: pl.DataFrame, models: int, new_risks: bool) -> Iterator[Diagnostic]:
    def share(rows: pl.Expr) -> float:
        return float(predicted.select(weight.filter(rows).sum() / weight.sum()).item())

    unpriced = pl.any_horizontal(pl.col(str(index)).is_null() for index in range(models))
    new = pl.col("is_new") & ~unpriced & (not new_risks)
    if (unscored := share(unpriced | new)) <= _MOST_UNSCORED:
        return
    problem = f"{unscored:.0%} of the weight is not scored, mostly because"
    if share(new) > share(unpriced):
        yield Diagnostic(
            f"{problem} its risks or levels are new.", "Pass new_risks=True to score it."
        )
    else:
        cure = "Check for new `by` portfolios, or start later."
        yield Diagnostic(f"{problem} a model cannot price it.", cure)


def _target(layouts: list[Layout], period: str) -> Layout:
    """What is scored: a sum for each period and each combination of all the models' keys."""
    regressors = [
        each.covariates[ours] for each in layouts if each.split_periods for ours in each.regressors
    ]
    keys = dict.fromkeys(
        [*all_keys(layouts, period), *(str(name) for name in regressors if name != period)]
    )
    inputs = (
        name for layout in layouts for name in layout.covariates.values() if isinstance(name, str)
    )
    needed = {
        f"input_{index}": name
        for index, name in enumerate(dict.fromkeys(inputs))
        if name != period and name not in keys
    }
    target = Layout(
        key_names=tuple(keys),
        by_names=(),
        value=layouts[0].value,
        is_ratio=layouts[0].is_ratio,
        weight=layouts[0].weight,
        period=period,
        drop_invalid=any(layout.drop_invalid for layout in layouts),
        covariates=needed,
        regressors=tuple(needed),
    )
    # A row that every model refuses must not be netted against its period's others, and scored.
    return target if any(layout.period for layout in layouts) else row_by_row(target)


def _predictions(
    splits: list[Splits], actual: pl.DataFrame, target: Layout, start: Any, dtypes: pl.Schema
) -> pl.DataFrame:
    """The scored periods' observations, with the prediction of model i as column `str(i)`."""
    periods = in_time_order(actual["period"], str(target.period))
    if start is not None and start not in periods[1:].to_list():
        raise DataError(
            f"`start` is {start!r}, and the later periods are {periods[1:6].to_list()}, …."
        )
    parts: list[pl.DataFrame] = []
    failure = DataError("A backtest needs at least two periods with weight.")
    for index, histories in enumerate(
        zip(*(each.experiences(periods) for each in splits), strict=True)
    ):
        if not index or (not parts and start is not None and periods[index] != start):
            continue
        rows, columns = actual.filter(period_column == periods.slice(index, 1)), []
        inputs = _as_the_user_had_them(rows, target, dtypes)
        try:
            for model, history in zip(splits, histories, strict=True):
                columns.append(model.fit_and_predict(history, inputs, periods[index]))
        except DataError as error:
            failure = DataError(f"Fitting {model.name} before {show(periods[index])}: {error}")
            if parts or start is not None or not isinstance(error, TooLittleData):
                raise failure from error
            # This period is not scored, so what its other fits gave does not matter.
            for each in splits:
                each.diagnostics.clear()
            continue
        parts.append(rows.hstack([values.alias(str(i)) for i, values in enumerate(columns)]))
    if not parts:
        raise failure
    return pl.concat(parts)


def _as_the_user_had_them(rows: pl.DataFrame, target: Layout, dtypes: pl.Schema) -> pl.DataFrame:
    columns = [pl.col(ours).alias(name) for ours, name in target.labels.items()]
    for ours, name in target.covariates.items():
        as_date = (pl.col(ours) * MICROSECONDS_A_DAY).round().cast(pl.Int64).cast(pl.Datetime("us"))
        columns.append(
            (as_date if dtypes[str(name)].is_temporal() else pl.col(ours)).alias(str(name))
        )
    return rows.select(columns)
