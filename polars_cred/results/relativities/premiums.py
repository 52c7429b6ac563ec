"""Move a selection's collective, so that its premium is kept or reached."""

import numpy as np
import polars as pl

from polars_cred.common.frames import named
from polars_cred.diagnostics import Diagnostic, Examples
from polars_cred.errors import DataError, counted
from polars_cred.experience.inputs import Inputs, is_bad
from polars_cred.experience.layout import Column
from polars_cred.numerics.arrays import Vector
from polars_cred.results.keys.matching import matched_rows
from polars_cred.results.prediction.predict import predict
from polars_cred.results.record import Record
from polars_cred.results.relativities.repricing import rebalanced


def on_fitted_data(
    old: Record, new: Record, parts: list[Record], total: float | None
) -> list[Record]:
    """The new fit's `each_part`, at each portfolio's old premium, or its share of a `total`."""
    if not old.keeps_cells:
        raise ValueError(
            "This fit keeps no cells, so its premium cannot be worked out again. Pass `rows` and "
            "`weight`: the policies on which the premium is to be kept, and their exposure."
        )
    if old.balance["premium"].count():
        finest = _finest(parts, old)
        wanted = _scaled(_of_balance(old, "premium", parts[finest]), total)
        premium, weight = (_of_balance(new, name, parts[finest]) for name in ("premium", "weight"))
        return _with(parts, finest, rebalanced(parts[finest], premium, wanted, weight))
    if total is not None:
        raise ValueError(
            "This product's premium is not known, so it cannot be set. Pass `rows` and `weight`: "
            "the policies on which it is to be reached, and their exposure."
        )
    # Each part keeps its own total instead.
    moved = []
    for part, before in zip(parts, old.each_part, strict=True):
        premium, weight = (_of_balance(part, name, part) for name in ("premium", "weight"))
        moved.append(rebalanced(part, premium, _of_balance(before, "premium", part), weight))
    return moved


def on_rows(
    old: Record,
    new: Record,
    parts: list[Record],
    total: float | None,
    rows: pl.LazyFrame,
    weight: Column | None,
) -> tuple[list[Record], list[Diagnostic]]:
    """The same on the user's policies, which are read once."""
    finest = _finest(parts, old)
    keys, sums = parts[finest].portfolio_keys, _premiums(old, new, rows, weight)
    place = matched_rows(keys, sums.get_columns()[: len(keys)]).to_numpy().astype(np.intp)
    before, after, exposure = (
        np.bincount(place, sums[name].to_numpy(), parts[finest].balance.height).astype(float)
        for name in ("old", "new", "weight")
    )
    diagnostics = []
    if not exposure.all():
        absent = Examples.of(keys, exposure == 0)
        problem = "`rows` has no weight there, so the selection changes its premium."
        diagnostics.append(Diagnostic(problem, "Add its policies.", portfolios=absent))
    moved = rebalanced(parts[finest], after, _scaled(before, total), exposure)
    return _with(parts, finest, moved), diagnostics


def _premiums(old: Record, new: Record, rows: pl.LazyFrame, weight: Column | None) -> pl.DataFrame:
    """For each of the rows' portfolios: its keys, its `weight`, and its `old` and `new` premium."""
    exposures = 1.0 if weight is None else weight
    # First, so that an error lists only the user's own columns.
    Inputs(old.by, weight=exposures).select(rows)
    prefix = "_".join(["rate", *rows.collect_schema()])
    for name, record in [("old", old), ("new", new)]:
        rows = predict(
            record, rows, f"{prefix} {name}", "warn" if record is old else "ignore", warns=False
        )
    rates = {name: named(f"{prefix} {name}") for name in ("old", "new")}
    inputs = Inputs(old.by, weight=exposures, **rates)
    exposure, invalid = pl.col("weight"), is_bad("weight", at_least=0)
    totals = {
        "invalid": invalid.sum(),
        "example": exposure.filter(invalid).first(),
        "unpriced": ((exposure > 0) & (is_bad("old") | is_bad("new"))).sum(),
        **{name: (exposure * pl.col(name)).sum() for name in rates},
        "weight": exposure.sum(),
    }
    priced = inputs.select(rows)
    sums = (
        priced.group_by(inputs.by).agg(**totals) if inputs.by else priced.select(**totals)
    ).collect()
    if count := int(sums["invalid"].sum()):
        inputs.refuse(
            "weight",
            count,
            sums.filter(pl.col("invalid") > 0)["example"][0],
            "Correct or filter them.",
        )
    if count := int(sums["unpriced"].sum()):
        raise DataError(
            f"The fit cannot price {counted(count, 'row')} of `rows`: their `by` portfolio has no "
            "fit, or a number that the prediction needs is missing. `predict` shows which."
        )
    if not sums["weight"].sum() > 0:
        raise DataError("`rows` has no weight, so there is no premium to keep or to reach.")
    return sums.filter(exposure > 0)


def _finest(parts: list[Record], record: Record) -> int:
    """The place of a part that has all the `by` columns, and so a collective for each portfolio."""
    return [part.by for part in parts].index(record.by)


def _of_balance(fit: Record, column: str, part: Record) -> Vector:
    """A column of the fit's balance, for each of the part's portfolios."""
    rows = matched_rows(fit.portfolio_keys, part.portfolio_keys)
    return fit.balance[column].gather(rows).fill_null(0).to_numpy()


def _scaled(premiums: Vector, total: float | None) -> Vector:
    if total is None:
        return premiums
    if not premiums.sum() > 0:
        raise DataError("The fit's total premium is not positive, so it cannot be scaled.")
    return np.asarray(premiums * total / premiums.sum())


def _with(parts: list[Record], place: int, part: Record) -> list[Record]:
    return [*parts[:place], part, *parts[place + 1 :]]
