"""From shards of experience to the cells of a tariff: checked, with numbers in place of the keys.

Beside the solver's columns (`cells.py`), a shard then has these:

    weight, loss, capped   in the user's units; `capped` is the loss below any cap
    base                   the mean base rate if there is one, and NaN where that is unknown
    regressor_<i>          as the user gave it
    w_w, w_loss, …         the sums for short exposures, unless the experience is too old
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import polars as pl

from polars_cred.common.frames import in_memory
from polars_cred.diagnostics import Diagnostic
from polars_cred.experience.checked import (
    assign_status,
    drop_invalid,
    portfolio_numbers,
    sort_cells,
)
from polars_cred.experience.digest import digest
from polars_cred.experience.input_report import report_input
from polars_cred.experience.layout import EXTRAS, Layout
from polars_cred.experience.numbering import Numbers, combined, in_order, numbered, text_as_enums
from polars_cred.models.tariffs.cells import short_exposures
from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Cells, Factor
from polars_cred.models.tariffs.cells.numbering import own_numbers, share_numbers
from polars_cred.models.tariffs.cells.tariff_cells import TariffCells
from polars_cred.numerics.arrays import Array
from polars_cred.numerics.segments import ratio
from polars_cred.shards.batches import Batch, add_columns, sums_by
from polars_cred.shards.regrouping import FRAME
from polars_cred.shards.store import Shard, Shards

Prepare = Callable[[pl.LazyFrame], pl.LazyFrame]
_DIGEST = "digest"


def coded(
    shards: Shards,
    layout: Layout,
    factors: Sequence[tuple[Sequence[str], bool]],
    prepare: Prepare,
    diagnostics: list[Diagnostic],
) -> TariffCells:
    """`factors` has each one's columns, and whether it `is_joint`.

    `prepare` adds `w`, `x`, `capped` and any `base`.
    """
    ours = {name: key for key, name in layout.path_names.items()}
    keys = [[ours[name] for name in columns] for columns, _ in factors]
    shards.update(partial(_checked, layout=layout, factors=keys, prepare=prepare))
    few = shards.total(lambda s: s[_DIGEST], lambda *both: digest(pl.concat(both), layout))
    report_input(layout, few, diagnostics)
    shards.update(lambda shard: {name: each for name, each in shard.items() if name != _DIGEST})
    shards.drop_empty()

    names = [level_column(index) for index in range(len(keys))]
    tables = share_numbers(shards, [*names, *["portfolio"] * bool(layout.by)])
    portfolios = tables["portfolio"].height if layout.by else 1
    barycentre, deviation = _add_design(shards, layout.regressors, portfolios)
    cells = Cells.of(
        shards,
        np.arange(portfolios),
        [
            Factor.of(portfolio_numbers(tables[name], layout.by), is_joint)
            for name, (_, is_joint) in zip(names, factors, strict=True)
        ],
        len(layout.regressors),
        short_exposures.add_reweighted(shards, portfolios),
    )
    by = tables.get("portfolio", pl.DataFrame())
    return TariffCells(layout, cells, by, [tables[n] for n in names], barycentre, deviation, few)


def _checked(shard: Shard, layout: Layout, factors: list[list[str]], prepare: Prepare) -> Shard:
    dtypes = pl.Schema({key: shard[FRAME].schema[key] for key in layout.path})
    with_status = assign_status(text_as_enums(shard[FRAME], layout.path), layout)
    few = digest(with_status, layout).cast(dtypes)
    frame = in_memory(prepare(sort_cells(drop_invalid(with_status, layout), layout)))
    if frame.is_empty():
        return {"n": np.empty(0), _DIGEST: few}
    frame = in_order(frame, layout.path) if layout.regressors else frame

    names = ["n", "w", "x", "squares", "weight", "loss", "capped", *layout.regressors]
    names += [name for name in EXTRAS if name in frame]
    # A key's mean base rate needs these where regressors make several cells of it.
    names += ["base_plain", "base_rows"] * bool(layout.regressors and layout.base_rate)
    columns = {name: _filled(frame[name]).to_numpy() for name in names}
    columns["wx"] = columns["w"] * columns["x"]
    if layout.base_rate is not None:
        columns["base"] = frame["base"].to_numpy()

    portfolio = portfolio_numbers(frame, layout.by)
    within = [(portfolio, int(portfolio[-1]) + 1)] * bool(layout.by)
    numbers = {key: numbered(frame[key]) for key in layout.keys}

    def with_table(name: str, parts: list[Numbers], keys: list[str]) -> Shard:
        first, *others = parts
        codes = combined(parts) if others else first
        return own_numbers(name, codes, {key: frame[key] for key in keys}, dtypes)

    coded: dict[str, object] = {"portfolio": portfolio.astype(np.int8)}
    if layout.by:
        coded |= with_table("portfolio", within, layout.by)
    for index, keys in enumerate(factors):
        parts = [*within, *(numbers[key] for key in keys)]
        coded |= with_table(level_column(index), parts, [*layout.by, *keys])
    return {**columns, **coded, _DIGEST: few}


def _filled(column: pl.Series) -> pl.Series:
    return column.fill_null(0) if column.has_nulls() else column


def _add_design(shards: Shards, regressors: Sequence[str], portfolios: int) -> tuple[Array, Array]:
    """Regressors of mean 0 and variance 1. Gives each portfolio's means and deviations."""
    if not regressors:
        return np.empty((portfolios, 0)), np.empty((portfolios, 0))

    def apart(batch: Batch, centre: Array) -> Array:
        values = np.column_stack([batch[name] for name in regressors]) - batch.spread(centre)
        return np.where(batch["weight"][:, None] > 0, values, 0)

    def means(values: Callable[[Batch], Array]) -> Array:
        weight, *sums = sums_by(
            shards, "portfolio", portfolios, lambda b: [b["weight"], *(b["weight"] * values(b).T)]
        )
        return ratio(np.array(sums), weight).T

    centre = means(lambda batch: apart(batch, np.zeros((1, 1))))
    deviation = np.sqrt(means(lambda batch: apart(batch, centre) ** 2))
    deviation[deviation <= 1e-12 * np.abs(centre)] = 0
    add_columns(shards, lambda b: {"design": ratio(apart(b, centre), b.spread(deviation))})
    return centre, deviation
