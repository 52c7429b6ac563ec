"""Score any prices against the losses. See docs/validation.md."""

from collections.abc import Sequence

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.arguments import Names
from polars_cred.common.expressions import Groups
from polars_cred.common.frames import Frame, in_memory
from polars_cred.experience.inputs import Inputs, is_bad, named_estimates
from polars_cred.experience.layout import Column
from polars_cred.experience.rules import loss, weight
from polars_cred.validation.measures import SCORES, gini_parts, measures


@arguments.suggesting
def score(
    frame: Frame,
    estimates: Column | Sequence[Column],
    *,
    loss: Column,
    weight: Column | None = None,
    power: float = 1,
    by: Names | None = None,
) -> Frame:
    """A row for each price, named in `estimate`, with the backtest's measures and Gini indices.

    All are scored on the same rows: those on which none is null.

    Args:
        estimates: Columns of rates for a unit of weight, from any source.
        power: The deviance's: 1 for Poisson, 2 for gamma, or Tweedie between.
        by: Score each value of these columns by itself.

    >>> rows = pl.DataFrame({"flat": 1, "rate": [0.5, 0.5, 1, 2], "claims": [0, 1, 0, 3]})
    >>> score(rows, ["flat", "rate"], loss="claims").select("estimate", "gini").rows()
    [('flat', 0.0), ('rate', 0.4375)]
    """
    arguments.number("power", power, at_least=1, at_most=2)
    prices = named_estimates(estimates)
    columns = {f"estimate {index}": column for index, column in enumerate(prices.values())}
    inputs = Inputs(by, loss=loss, weight=1.0 if weight is None else weight, **columns)
    selected = inputs.select(frames.lazy(frame))

    def table(rows: pl.DataFrame) -> pl.DataFrame:
        found = _scores(_checked(rows, inputs, list(columns)), inputs.by, list(columns), power)
        names = pl.col("estimate").replace_strict(dict(zip(columns, prices, strict=True)))
        return frames.with_names(found.with_columns(names), inputs.by_names)

    keys = {key: selected.collect_schema()[key] for key in inputs.by}
    values = dict.fromkeys([*SCORES, "gini", "normalised_gini"], pl.Float64())
    empty = pl.DataFrame(schema=keys | {"estimate": pl.String()} | values)
    schema = frames.with_names(empty, inputs.by_names).schema
    return frames.deferred(frame, selected, lambda: table(in_memory(selected)), schema)


def _checked(rows: pl.DataFrame, inputs: Inputs, columns: list[str]) -> pl.DataFrame:
    """The rows with weight."""
    sound = pl.all_horizontal(pl.col("loss", "weight", *columns).sum().is_finite()) & (
        weight.min() > 0
    )
    if not (rows["loss"].has_nulls() or rows["weight"].has_nulls()) and rows.select(sound).item():
        return rows
    inputs.require(rows, weight=is_bad("weight", 0), loss=is_bad("loss"))
    inputs.require(rows, "A loss needs weight to be scored.", weight=(weight == 0) & (loss != 0))
    rows = rows.filter(weight > 0)
    broken = {name: ~pl.col(name).is_finite() for name in columns}
    inputs.require(rows, "Correct them, or make them null.", **broken)
    return rows


def _scores(rows: pl.DataFrame, by: list[str], columns: list[str], power: float) -> pl.DataFrame:
    scored = pl.all_horizontal(pl.col(columns).is_not_null())
    flat = Groups(by).over(loss.filter(scored).sum() / weight.filter(scored).sum())
    if not by:
        flat = pl.lit(rows.select(flat).item(), pl.Float64)
    rows = rows.lazy().with_columns(observed=loss / weight, collective_mean=flat).collect()
    found = measures(rows, columns, by, power, gini=True)
    perfect = gini_parts(rows.drop_nulls(columns), by, "observed").rename({"area": "most"})
    found = (
        found.join(perfect, on=by, how="left", nulls_equal=True, maintain_order="left")
        if by
        else found.with_columns(most=perfect["most"].first())
    )
    normalised = pl.when(pl.col("most") > 0).then(pl.col("area") / pl.col("most"))
    found = found.select(*by, "estimate", *SCORES, "gini", normalised_gini=normalised)
    return found.sort(by, maintain_order=True) if by else found
