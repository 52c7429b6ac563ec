"""Score models on folds that they have not seen. See docs/validation.md."""

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.frames import Frame, named
from polars_cred.diagnostics import warning_afterwards
from polars_cred.estimation import driver
from polars_cred.estimation.model import Model
from polars_cred.experience.batching import reduce_in_batches
from polars_cred.experience.checked import assign_status
from polars_cred.experience.layout import Column, Layout
from polars_cred.experience.rows import resolve, select_together
from polars_cred.experience.rules import OBSERVED, status, weight
from polars_cred.validation.baselines import BASELINES, scores_by_period, with_baselines
from polars_cred.validation.held_out import (
    check_folds,
    fold_labels,
    held_out_estimates,
    observation_keys,
)
from polars_cred.validation.measures import SCORES
from polars_cred.validation.splits import Models, named_models, require_comparable


@arguments.suggesting
def cross_validate(
    frame: Frame, models: Models, folds: int | Column = 5, seed: int = 0, power: float = 1
) -> Frame:
    """For each fold, fit the models on the others and score their predictions.

    The table is `backtest`'s, by `fold` (null for all together), and with the Gini index.

    Args:
        models: A model, a list, or a mapping from names. They must share their `ratio` or `loss`
            and their `weight`. The first one's keys define the two baselines.
        folds: Their number, or a column that names each row's fold.
        seed: For dealing the rows into a number of folds.
        power: The deviance's: 1 for Poisson, 2 for gamma, or Tweedie between.

    >>> import polars_cred as cred
    >>> model = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
    >>> scores = cross_validate(cred.datasets.hachemeister(), model)
    >>> scores.filter(pl.col("fold").is_null())["model"].to_list()
    ['buhlmann_straub', 'own_mean', 'collective_mean']
    """
    chosen: dict[str, Model] = named_models(models)
    source = frames.lazy(frame)
    arguments.number("power", power, at_least=1, at_most=2)
    dtypes = source.collect_schema()
    require_comparable(chosen.values())
    layouts = [layout for model in chosen.values() for layout in driver.layouts_of(model)]
    select_together(source, layouts)
    check_folds(folds, seed, dtypes)
    label = resolve(folds, dtypes)[1] if isinstance(folds, Column) else pl.Int64()
    schema = pl.Schema(
        {"model": pl.String(), "fold": label, **dict.fromkeys([*SCORES, "gini"], pl.Float64())}
    )

    def scores() -> pl.DataFrame:
        rows = source.collect()
        with warning_afterwards() as diagnostics:
            labels = fold_labels(rows, folds, seed, layouts)
            prices = held_out_estimates(rows, chosen, labels, diagnostics, is_scored=True)
            actual = _observations(rows, layouts, labels, prices)
        table = scores_by_period(actual, [*chosen, *BASELINES], power, gini=True)
        return table.rename({"period": "fold"}).cast(schema)

    return frames.deferred(frame, source, scores, schema)


def _observations(
    rows: pl.DataFrame, layouts: list[Layout], labels: pl.Series, prices: list[pl.Series]
) -> pl.DataFrame:
    """What is scored, with the prediction of model i as column `str(i)`, and with the baselines."""
    first, prefix = layouts[0], "_".join(["ours", *rows.columns])
    rows = rows.hstack(
        [
            labels.alias(f"{prefix} fold"),
            *(each.alias(f"{prefix}{i}") for i, each in enumerate(prices)),
        ]
    )
    keys = observation_keys(layouts)
    if not keys:
        rows, keys = rows.with_row_index(prefix), [*first.path_names.values(), prefix]
    w = (
        pl.lit(1.0)
        if first.weight is None
        else resolve(first.weight, rows.schema)[0].cast(pl.Float64)
    )
    rates = {str(index): named(f"{prefix}{index}") for index in range(len(prices))}
    target = Layout(
        key_names=tuple(keys),
        by_names=(),
        value=first.value,
        is_ratio=first.is_ratio,
        weight=first.weight,
        period=f"{prefix} fold",
        drop_invalid=True,
        # One row without a prediction leaves its observation without one.
        totals={
            name: pl.when(w != 0).then(w * rate.fill_null(float("nan"))).otherwise(0.0)
            for name, rate in rates.items()
        },
    )
    (cells,) = reduce_in_batches(select_together(rows.lazy(), [target]), [target])
    # Every invalid row was in some fit, which has reported it.
    actual = (
        assign_status(cells, target)
        .filter(status == OBSERVED)
        .with_columns((pl.col(list(rates)) / weight).fill_nan(None))
    )
    return with_baselines(actual, target, first, in_time=False)
