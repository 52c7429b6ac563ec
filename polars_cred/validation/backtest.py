"""Score models on periods that they have not seen. See docs/backtesting.md."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.frames import Frame
from polars_cred.errors import (
    CredibilityWarning,
    DataError,
    Findings,
    NothingFittedWarning,
    raising_findings,
)
from polars_cred.estimation import driver
from polars_cred.estimation.model import Model, require_model
from polars_cred.estimation.run import Run
from polars_cred.experience.checked import judge
from polars_cred.experience.experience import Experience, recipe
from polars_cred.experience.fold import fold
from polars_cred.experience.layout import Layout, show
from polars_cred.experience.report import report
from polars_cred.experience.rows import MICROSECONDS_A_DAY, select_together
from polars_cred.experience.rules import OBSERVED, status
from polars_cred.results.predict import predict
from polars_cred.validation.scores import BASELINES, SCORES, score, when, with_baselines

Models = Model | Sequence[Model] | Mapping[str, Model]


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
            and their `weight`. The first one's keys say what a risk is.
        period: The column to step through.
        start: The first period to predict. Left out: the first for which all can be fitted.
        new_risks: Also score risks that had no weight before. Their own mean is the collective.
        power: The deviance's: 1 for Poisson, 2 for gamma, or Tweedie between.

    >>> import polars_cred as cred
    >>> model = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
    >>> scores = backtest(cred.datasets.hachemeister(), model, "quarter")
    >>> scores.filter(pl.col("quarter").is_null())["model"].to_list()
    ['buhlmann_straub', 'own_mean', 'collective_mean']
    """
    named: dict[str, Model] = _named(models)
    arguments.column_name("period", period)
    arguments.number("power", power, at_least=1, at_most=2)
    if period in ("model", *SCORES):
        raise ValueError(f"Column {period!r} is named like a column of the result. Rename it.")
    source = frames.lazy(frame)
    own: list[Layout] = [driver.layout_of(model) for model in named.values()]
    target = _target(own, period)
    # With the period as their first key, one reduction serves every fit.
    layouts = [target, *(replace(each, by_names=(period, *each.by_names)) for each in own)]
    rows, dtypes = select_together(source, layouts), source.collect_schema()
    schema = pl.Schema(
        {"model": pl.String(), period: dtypes[period], **dict.fromkeys(SCORES, pl.Float64())}
    )

    def scores(findings: Findings) -> pl.DataFrame:
        cells: list[pl.DataFrame] = fold(rows, layouts)
        report(target, actual := judge(cells[0], target), findings)
        actual = with_baselines(actual.filter(status == OBSERVED), target, own[0])
        periods = _in_order(actual["period"], period)
        histories = [
            _histories(*each, periods, dtypes) for each in zip(cells[1:], own, strict=True)
        ]
        predicted = _predictions(named, histories, actual, target, periods, start, dtypes, findings)
        table = score(predicted, [*named, *BASELINES], new_risks, power)
        return table.rename({"period": period}).cast(schema)

    def compute() -> pl.DataFrame:
        with raising_findings() as findings:
            return scores(findings)

    return frames.deferred(frame, rows, compute, schema)


def _named(models: Models) -> dict[str, Model]:
    listed = list(
        models.values()
        if isinstance(models, Mapping)
        else models
        if isinstance(models, Sequence)
        else [models]
    )
    if not listed:
        raise ValueError("`models` is empty.")
    for model in listed:
        require_model(model)
    if isinstance(models, Mapping):
        if set(models) & set(BASELINES) or not all(isinstance(name, str) for name in models):
            raise ValueError(f"A model's name is any text but {BASELINES}.")
        return dict(models)
    kinds = [arguments.snake_case(type(model).__name__) for model in listed]
    names = [
        k if kinds.count(k) == 1 else f"{k}_{kinds[: i + 1].count(k)}" for i, k in enumerate(kinds)
    ]
    return dict(zip(names, listed, strict=True))


def _target(layouts: list[Layout], period: str) -> Layout:
    """What is scored: each period's sums, by all the models' keys together."""
    first, *others = recipes = [recipe(layout) for layout in layouts]
    for part in ("observation", "weight"):
        if any(other[part] != first[part] for other in others):
            found = ", ".join(each[part] for each in recipes)
            raise ValueError(f"To be compared, the models must have the same {part}, not: {found}.")
    if any("Pareto" in rule.name for layout in layouts for rule in layout.observation_rules):
        raise ValueError("A Pareto tail shape does not predict the observations.")
    keys = dict.fromkeys(name for layout in layouts for name in layout.path_names.values())
    if period in keys:
        raise ValueError(f"{period!r} is a key of a model, so no later period can be predicted.")
    inputs = dict.fromkeys(name for layout in layouts for name in layout.covariates.values())
    needed = [name for name in inputs if name != period and name not in keys]
    return Layout(
        key_names=tuple(keys),
        by_names=(),
        value=layouts[0].value,
        is_ratio=layouts[0].is_ratio,
        weight=layouts[0].weight,
        period=period,
        drop_invalid=all(layout.drop_invalid for layout in layouts),
        covariates={f"input_{index}": name for index, name in enumerate(needed)},
        regressors=tuple(f"input_{index}" for index in range(len(needed))),
    )


def _in_order(periods: pl.Series, name: str) -> pl.Series:
    periods = periods.unique().sort()
    if isinstance(periods.dtype, pl.String | pl.Categorical):
        # As text, Q10 comes before Q2, and the future would leak into the fits.
        shapes = periods.cast(pl.String).str.replace_all("[0-9]", "0")
        if shapes.n_unique() > 1 or not shapes[0].startswith("0000"):
            raise DataError(
                f"Column {name!r} is text, such as {periods[0]!r}, whose order in time is unclear. "
                "Make it a number, a date or an Enum."
            )
    return periods


def _histories(
    cells: pl.DataFrame, layout: Layout, periods: pl.Series, dtypes: pl.Schema
) -> Iterator[Experience]:
    """For each period after the first, the experience of those before it."""
    renamed = {f"by_{index + 1}": name for index, name in enumerate(layout.by)}
    history = None
    for index in range(len(periods) - 1):
        part = cells.filter(pl.col("by_0") == periods.slice(index, 1)).drop("by_0").rename(renamed)
        latest = Experience(part, recipe(layout), layout.dates(dtypes))
        history = latest if history is None else history.merge(latest)
        yield history


def _predictions(
    models: dict[str, Model],
    histories: list[Iterator[Experience]],
    actual: pl.DataFrame,
    target: Layout,
    periods: pl.Series,
    start: Any,
    dtypes: pl.Schema,
    findings: Findings,
) -> pl.DataFrame:
    """The scored periods' observations, with the prediction of model i as column `str(i)`."""
    if start is not None and start not in periods[1:].to_list():
        raise DataError(
            f"`start` is {start!r}, and the later periods are {periods[1:6].to_list()}, …."
        )
    parts: list[pl.DataFrame] = []
    doubts: dict[tuple[str, str], list[str]] = {}
    failure = DataError("A backtest needs at least two periods with weight.")
    for index, experiences in enumerate(zip(*histories, strict=True), 1):
        if not parts and start is not None and periods[index] != start:
            continue
        rows, columns = actual.filter(when == periods.slice(index, 1)), []
        inputs = _as_the_user_had_them(rows, target, dtypes)
        try:
            for name, experience in zip(models, experiences, strict=True):
                columns.append(_predict(models[name], experience, inputs))
        except DataError as error:
            failure = DataError(f"Fitting {name} before {show(periods[index])}: {error}")
            if parts or start is not None:
                raise failure from error
            continue
        for name, (_, messages) in zip(models, columns, strict=True):
            for message in messages:
                doubts.setdefault((name, message), []).append(show(periods[index]))
        parts.append(rows.hstack([values.alias(str(i)) for i, (values, _) in enumerate(columns)]))
    if not parts:
        raise failure
    for (name, message), shown in doubts.items():
        findings.append(CredibilityWarning(f"Fitting {name} before {', '.join(shown)}: {message}"))
    return pl.concat(parts)


def _as_the_user_had_them(rows: pl.DataFrame, target: Layout, dtypes: pl.Schema) -> pl.LazyFrame:
    columns = [pl.col(ours).alias(name) for ours, name in target.labels.items()]
    for ours, name in target.covariates.items():
        as_date = (pl.col(ours) * MICROSECONDS_A_DAY).round().cast(pl.Int64).cast(pl.Datetime("us"))
        columns.append((as_date if dtypes[name].is_temporal() else pl.col(ours)).alias(name))
    return rows.lazy().select(columns)


def _predict(model: Model, history: Experience, rows: pl.LazyFrame) -> tuple[pl.Series, list[str]]:
    record = driver.fit(model, history, run := Run())
    for finding in run.findings:
        if isinstance(finding, NothingFittedWarning):
            raise DataError(str(finding))
    name = "_".join(["estimate", *rows.collect_schema()])
    values = predict(record, rows, name, "ignore", say=lambda _: None).collect()[name]
    return values, list(map(str, run.findings))
