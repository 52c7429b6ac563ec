"""Actual against expected losses, by any columns or as a lift table."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.arguments import Names
from polars_cred.common.expressions import quotient
from polars_cred.common.frames import Frame
from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.experience.inputs import Inputs, is_bad, named_estimates
from polars_cred.experience.layout import Column
from polars_cred.numerics.segments import ratio
from polars_cred.results.lift import SUMS, in_bands

actual, expected = pl.col("actual"), pl.col("expected")
# Further sums for an interval. Bands share the squares by the square of their share of a row.
_MORE = {"rows": (actual != 0) | (expected != 0), "fractions": actual % 1 != 0}
_SQUARES = {"aa": actual**2, "ae": actual * expected, "ee": expected**2}
# A group's dispersion is shrunk towards the whole table's, which counts as this many claims.
_PRIOR_CLAIMS = 12
# A typical group's squared error over its mean, which is about 1 for Poisson counts.
_MOST_SURPRISE = 25


@arguments.suggesting
def actual_to_expected(
    frame: Frame,
    estimate: Column | Sequence[Column],
    *,
    loss: Column,
    weight: Column | None = None,
    by: Names | None = None,
    bands: int | None = None,
    order: Column | None = None,
    interval: float | None = None,
) -> Frame:
    """The total `weight`, `actual` loss and `expected` loss, and the `ratio` of actual to expected.

    Args:
        estimate: The rate for a unit of weight, as from `fit.predict` or `held_out`. A list gives
            rows for each, named in `estimate`.
        by: Give a row for each value of these columns.
        bands: Give a row for each `band` of equal weight, from the lowest estimates to the highest.
            With `by`, each of its values has its own bands.
        order: What the bands are cut by instead. The ratio of two prices gives a double lift.
        interval: Such as 0.95, to add the `lower` and `upper` ends of the ratio's interval.

    >>> rows = pl.DataFrame({"rate": [1, 3, 1, 3], "claims": [0, 4, 1, 5]})
    >>> actual_to_expected(rows, "rate", loss="claims", bands=2).rows()
    [(1, 2.0, 1.0, 2.0, 0.5), (2, 2.0, 9.0, 6.0, 1.5)]
    """
    if bands is not None:
        arguments.count("bands", bands)
    elif order is not None:
        raise ValueError("`order` says how the bands are cut, so it needs `bands`.")
    arguments.number("interval", interval, above=0, below=1, optional=True)
    prices, source = named_estimates(estimate), frames.lazy(frame)
    ours = [f"estimate {index}" for index in range(len(prices))]
    numbers = dict(zip(ours, prices.values(), strict=True)) | (
        {} if order is None else {"order": order}
    )
    inputs: Inputs = Inputs(by, loss=loss, weight=1.0 if weight is None else weight, **numbers)
    w, rows = pl.col("weight"), inputs.select(source)
    # A row without weight expects nothing, so it needs an estimate only to find its band.
    placed = (w != 0) | ((pl.col("loss") != 0) & (bands is not None))
    broken = {"weight": is_bad("weight", 0), "loss": is_bad("loss")}
    broken |= {name: is_bad(name) & (placed if order is None else w != 0) for name in ours}
    if order is not None:
        broken["order"] = pl.col("order").fill_nan(None).is_null() & placed
    rows = rows.with_columns(
        fault=pl.coalesce(pl.when(holds).then(pl.lit(name)) for name, holds in broken.items()),
        example=pl.coalesce(pl.when(holds).then(name) for name, holds in broken.items()),
    )
    more = (_MORE | _SQUARES) if interval else {}
    keys = [*inputs.by, "estimate", *["order"] * bool(bands)]
    sums = pl.concat(
        rows.with_columns(
            estimate=pl.lit(index),
            order=name if order is None else "order",
            expected=pl.when(w != 0).then(w * pl.col(name)).otherwise(0.0),
            actual="loss",
        )
        .with_columns(each.cast(pl.Float64).alias(key) for key, each in more.items())
        .group_by(*keys, "fault")
        .agg(pl.sum(*SUMS, *more), pl.first("example"), pl.len())
        for index, name in enumerate(ours)
    )

    def table(cells: pl.DataFrame) -> pl.DataFrame:
        faults = cells.filter(estimate=0).drop_nulls("fault").sort("fault")
        for (fault,), bad in faults.group_by("fault", maintain_order=True):
            count, example = int(bad["len"].sum()), bad["example"][0]
            inputs.refuse(str(fault), count, example, "Correct or filter them.")
        groups = [*inputs.by, "estimate"]
        cells = cells.select(*keys, *SUMS, *more)
        cells = in_bands(cells, groups, bands, _SQUARES) if bands else cells.sort(groups)
        cells = cells.with_columns(ratio=quotient(actual, expected))
        if interval:
            cells = _with_interval(cells, interval).drop(*more)
        names = pl.lit(pl.Series(list(prices))).gather(pl.col("estimate")).alias("estimate")
        several = not isinstance(estimate, Column)
        cells = cells.with_columns(names) if several else cells.drop("estimate")
        return frames.with_names(cells, inputs.by_names)

    schema = table(pl.DataFrame(schema=sums.collect_schema())).schema
    return frames.transform(frame, lambda _: sums.map_batches(table, schema=schema))


def _with_interval(cells: pl.DataFrame, level: float) -> pl.DataFrame:
    """Poisson's interval, for as many claims as would make the loss as uncertain as it is.

    The dispersion is the variance of the loss over its mean. It is measured about each row's own
    ratio, and shrunk towards that of the whole table.
    """
    from scipy.special import gammaincinv

    own, rows = pl.col("ratio").fill_null(0), pl.col("rows")
    squares = (pl.col("aa") - 2 * own * pl.col("ae") + own**2 * pl.col("ee")).clip(lower_bound=0)
    # Estimating the group's own ratio uses one degree of freedom.
    basis = actual.abs() * (1 - quotient(pl.col("ee"), expected**2).fill_null(1)) * (rows > 1)
    overall = quotient(squares.sum().over("estimate"), basis.sum().over("estimate"))
    # Without any scatter to measure, whole numbers are taken for Poisson counts.
    unmeasured = overall.is_null() & (pl.sum("fractions") == 0)
    surprise = quotient((actual - expected) ** 2, expected).median()
    if cells.select((unmeasured & (surprise > _MOST_SURPRISE)).any()).item():
        warn(
            Diagnostic(
                "No group has rows to measure the noise on, so the intervals take the losses for "
                "claim counts, and they differ far more than counts would.",
                "For amounts, give rows by policy.",
            )
        )
    overall = pl.when(unmeasured).then(1.0).otherwise(overall)
    claims = pl.min_horizontal(quotient(basis**2, squares).fill_null(0), rows - 1).clip(
        lower_bound=0
    )
    blended = claims * quotient(squares, basis).fill_null(0) + _PRIOR_CLAIMS * overall
    dispersion = cells.select(blended / (claims + _PRIOR_CLAIMS)).to_series().to_numpy()
    losses, mean = cells["actual"].to_numpy(), cells["expected"].to_numpy()
    known = (losses >= 0) & (mean > 0) & (dispersion >= 0)
    count = np.where(known, ratio(losses, dispersion), np.nan)
    ends = {}
    for name, tail in {"lower": (1 - level) / 2, "upper": (1 + level) / 2}.items():
        end = np.where(dispersion == 0, losses, gammaincinv(count + 0.5, tail) * dispersion)
        ends[name] = ratio(np.where(known, end, np.nan), mean)
    ends["lower"][known & (losses == 0)] = 0
    return cells.hstack(pl.DataFrame(ends).fill_nan(None))
