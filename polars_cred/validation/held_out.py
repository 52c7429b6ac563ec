"""Each row's estimate from a fit that has not seen it. See docs/validation.md."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.frames import Frame, named
from polars_cred.diagnostics import Diagnostic, warning_afterwards
from polars_cred.errors import DataError, TooLittleData, counted
from polars_cred.estimation import driver
from polars_cred.estimation.model import Model
from polars_cred.experience.batching import reduce_in_batches
from polars_cred.experience.layout import Column, Layout, describe
from polars_cred.experience.rows import resolve, select_together
from polars_cred.validation.splits import (
    Splits,
    add_diagnostics,
    all_keys,
    in_time_order,
    named_models,
    split_by,
)


@arguments.suggesting
def held_out(
    frame: Frame,
    model: Model,
    period: str | None = None,
    folds: int | Column | None = None,
    seed: int = 0,
    name: str = "estimate",
) -> Frame:
    """`frame` with each row's estimate from a fit that has not seen it: a feature without a leak.

    The estimate is null where nothing can be fitted yet, as in the first period.

    Args:
        period: Fit on the earlier periods of this column.
        folds: Or fit on the other folds: their number, or a column that names each row's fold.
        seed: For dealing the rows into a number of folds.

    >>> import polars_cred as cred
    >>> model = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
    >>> rows = held_out(cred.datasets.hachemeister(), model, period="quarter")
    >>> rows["estimate"].head(4).round().to_list()
    [None, None, 1683.0, 1715.0]
    """
    if (period is None) == (folds is None):
        raise ValueError("Give exactly one of `period` and `folds`.")
    arguments.column_name("period", period)
    if not isinstance(model, Model):
        raise TypeError(
            f"One model is needed, such as BuhlmannStraub(...), not {arguments.brief(model)}."
        )
    source, models, layouts = frames.lazy(frame), named_models(model), driver.layouts_of(model)
    all_keys(layouts, period)
    select_together(source, layouts)
    split = period if folds is None else folds
    assert split is not None
    check_folds(split, seed, source.collect_schema())
    schema = frames.with_column(source.collect_schema(), name)

    def with_estimates(rows: pl.DataFrame) -> pl.DataFrame:
        with warning_afterwards() as diagnostics:
            labels = fold_labels(rows, split, seed, layouts, in_time=folds is None)
            (prices,) = held_out_estimates(
                rows, models, labels, diagnostics, period, is_scored=False
            )
        return rows.hstack([prices.alias(name)])

    return frames.deferred(frame, source, lambda: with_estimates(source.collect()), schema)


def check_folds(folds: int | Column, seed: int, schema: pl.Schema) -> None:
    arguments.count("seed", seed, at_least=0)
    if isinstance(folds, Column):
        resolve(folds, schema)
    else:
        arguments.count("folds", folds, at_least=2)


def observation_keys(layouts: Sequence[Layout]) -> list[str]:
    """The columns whose rows sum to one observation; none where each row is one."""
    periods = [layout.period for layout in layouts if layout.period is not None]
    return list(dict.fromkeys([*all_keys(layouts), *periods])) if periods else []


def fold_labels(
    rows: pl.DataFrame,
    folds: int | Column,
    seed: int,
    layouts: Sequence[Layout],
    *,
    in_time: bool = False,
) -> pl.Series:
    if isinstance(folds, Column):
        labels = rows.select(resolve(folds, rows.schema)[0].alias("fold")).to_series()
        labels = labels.fill_nan(None) if labels.dtype.is_float() else labels
        if labels.has_nulls():
            raise DataError(f"{describe(folds)} is null in {counted(labels.null_count(), 'row')}.")
        count, units = labels.n_unique(), rows.height
    else:
        # The rows of one observation stay together, or a claim would lose its exposure.
        unit = pl.int_range(rows.height, eager=True)
        if keys := observation_keys(layouts):
            keyed = rows.select(named(key).alias(str(i)) for i, key in enumerate(keys))
            first = keyed.with_row_index().select(pl.first("index").over(keyed.columns))
            unit = first.to_series().rank("dense") - 1
        count, units = folds, unit.n_unique()
        labels = pl.Series(
            "fold", np.random.default_rng(seed).permutation(units) % folds + 1
        ).gather(unit)
    if not in_time and (count < 2 or 2 * count > units):
        raise DataError(
            f"There are {counted(count, 'fold')} for {counted(units, 'observation')}. Use two or "
            "more folds of several each: leaving one out lets a later model read a row's own loss."
        )
    return labels


def held_out_estimates(
    rows: pl.DataFrame,
    models: Mapping[str, Model],
    labels: pl.Series,
    diagnostics: list[Diagnostic],
    period: str | None = None,
    *,
    is_scored: bool,
) -> list[pl.Series]:
    """Each model's estimate for every row. The labels are folds, or else values of `period`."""
    in_time = period is not None
    column = "_".join(["fold", *rows.columns])
    layouts = [
        split_by(each, column) for model in models.values() for each in driver.layouts_of(model)
    ]
    reduced = reduce_in_batches(
        select_together(rows.hstack([labels.alias(column)]).lazy(), layouts), layouts
    )
    distinct = in_time_order(labels, period) if period is not None else labels.unique().sort()
    every = Splits.of(models, reduced, rows.schema, in_time=in_time, is_scored=is_scored)
    prices = []
    for splits in every:
        values = np.full(rows.height, np.nan)
        for index, experience in enumerate(splits.experiences(distinct)):
            own, label = labels == distinct.slice(index, 1), distinct[index]
            try:
                values[own.to_numpy()] = splits.fit_and_predict(
                    experience, rows.filter(own), label
                ).to_numpy()
            except TooLittleData as error:
                if not in_time or np.isfinite(values).any() or index + 1 == len(distinct):
                    splits.note(Diagnostic(f"Those rows are null. {error}", topic="null"), label)
        prices.append(pl.Series(values, nan_to_null=True))
    add_diagnostics(every, diagnostics)
    return prices
