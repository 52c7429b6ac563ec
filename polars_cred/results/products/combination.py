"""The record of a product: its table, its balance and its parameters.

The parts' tables may have other rows, in another order. So they are only ever matched by key.
"""

import datetime
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from polars_cred.common.frames import side_by_side, with_names
from polars_cred.diagnostics import Diagnostic
from polars_cred.errors import DataError
from polars_cred.results.balance import balance
from polars_cred.results.keys.matching import matched_rows
from polars_cred.results.prediction.predict import estimates
from polars_cred.results.products.roles import counts_agree
from polars_cred.results.record import Predictor, Record, Roles, part_names
from polars_cred.version import __version__

# Where no fit has all the factors, the table has their combinations, up to so many.
_MOST_CELLS = 1_000_000


def combination(
    parts: Sequence[Record], roles: Roles, joint_cells: pl.DataFrame | None = None
) -> Record:
    """`joint_cells` has a row for each combination of the keys, if the parts were fitted as one.

    Its `n` and `weight` are the frequency's, and its `observed` is the cost for a unit of weight.
    """
    by = max((part.by for part in parts), key=len)
    if any(not set(part.by) <= set(by) for part in parts):
        raise ValueError(
            f"One fit must have all the `by` columns, and they have {[part.by for part in parts]}."
        )
    keys = list(dict.fromkeys(key for part in parts for key in part.keys if key not in by))
    table = table_of(parts, roles, by + keys, joint_cells)
    counts = parts[roles.frequency].cell_counts
    if counts is None and not has_all(parts[roles.frequency], by + keys):
        counts = next((part.cell_counts for part in parts if part.cell_counts), None)
    return Record(
        model="combine",
        title="Combined rates",
        arguments={},
        assumptions=[],
        by=by,
        keys=keys,
        data=parts[roles.frequency].data,
        diagnostics=_diagnostics(parts, roles),
        origin=parts[0].origin
        | {"version": __version__, "date": datetime.date.today().isoformat()},
        never_negative=all(part.never_negative for part in parts),
        estimates_rates=all(part.estimates_rates for part in parts),
        balance=_balance(parts, roles, table, by, keys),
        table=table,
        parameters=_parameters(parts, by),
        predictor=Predictor((), multiplies=True),
        other_levels={},
        parts=tuple(parts),
        roles=roles,
        cell_counts=counts,
    )


def has_all(part: Record, names: Sequence[str]) -> bool:
    return {*part.by, *part.keys} == set(names)


def table_of(
    parts: Sequence[Record], roles: Roles, names: list[str], joint_cells: pl.DataFrame | None
) -> pl.DataFrame:
    frequency = parts[roles.frequency]
    if has_all(frequency, names):
        cells = frequency.table
        if frequency.by + frequency.keys != names:
            cells = cells[_order(cells, names)]
    else:
        cells = _combinations(parts, names) if joint_cells is None else joint_cells
    keys = [cells[name] for name in names]
    unknown = pl.repeat(None, cells.height, dtype=pl.Float64, eager=True)

    estimate, observed = unknown.fill_null(1.0), unknown
    for part in parts:
        estimate *= _estimates(part, cells)
    if joint_cells is not None:
        observed = _looked_up(joint_cells, names, "observed", cells)
    elif roles.severity is not None:
        severity = parts[roles.severity]
        same_cells = has_all(frequency, names) and has_all(severity, names)
        if same_cells and counts_agree(frequency, severity):
            counts, sizes = cells["observed"], _looked_up(severity.table, names, "observed", cells)
            observed = counts * sizes.zip_with(counts != 0, counts)
    has_weights = joint_cells is not None or has_all(frequency, names)
    values = {name: cells[name] if has_weights else unknown for name in ("n", "weight")}
    values |= {"observed": observed, "estimate": estimate}
    return side_by_side([*keys, *pl.DataFrame(values)])


def _order(table: pl.DataFrame, names: Sequence[str]) -> pl.Series:
    keys = pl.DataFrame({str(index): table[name] for index, name in enumerate(names)})
    return keys.select(pl.arg_sort_by(keys.columns)).to_series()


def _combinations(parts: Sequence[Record], names: list[str]) -> pl.DataFrame:
    """Every combination of the parts' cells that agree in their common keys, in order."""
    cells, *others = (
        pl.DataFrame({str(names.index(key)): part.table[key] for key in part.by + part.keys})
        for part in parts
    )
    for other in others:
        shared = [key for key in other.columns if key in cells]
        try:
            joined = (
                cells.lazy().join(other.lazy(), on=shared)
                if shared
                else cells.lazy().join(other.lazy(), how="cross")
            )
            cells = joined.head(_MOST_CELLS + 1).collect(engine="streaming")
        except pl.exceptions.SchemaError as error:
            raise DataError(
                f"A key has another dtype in each fit. Cast it before fitting. ({error})"
            ) from error
        cells = cells.clear() if cells.height > _MOST_CELLS else cells
    ordered = [str(index) for index in range(len(names))]
    return with_names(cells.select(ordered).sort(ordered), names)


def _looked_up(
    table: pl.DataFrame, keys: Sequence[str], column: str, cells: pl.DataFrame
) -> pl.Series:
    """The table's column for each of the cells, or null where it has no row with their keys."""
    if not keys:
        return table[column].new_from_index(0, cells.height)
    rows = matched_rows([table[name] for name in keys], [cells[name] for name in keys])
    return table[column].gather(rows)


def _estimates(part: Record, cells: pl.DataFrame) -> pl.Series:
    """From the part's table, or else its prediction where the keys are enough for one."""
    listed, predictor = (
        _looked_up(part.table, part.by + part.keys, "estimate", cells),
        part.predictor,
    )
    needs_numbers = any(
        term.reads_a_number and not term.is_neutral_on_average for term in predictor.terms
    )
    if not listed.has_nulls() or predictor.base_rate is not None or needs_numbers:
        return listed
    by_keys = tuple(term for term in predictor.terms if not term.reads_a_number)
    return listed.fill_null(
        estimates(replace(part, predictor=replace(predictor, terms=by_keys)), cells)
    )


def premiums(
    parts: Sequence[Record], roles: Roles, table: pl.DataFrame, names: Sequence[str]
) -> pl.Series:
    """On each row of the product's table, whose keys are `names`. Null if they are not known."""
    frequency = parts[roles.frequency]
    # A rate that varies within a cell gives an exact premium only if it is the frequency's, and
    # the frequency has every key.
    is_exact = not any(
        part.predictor.varies_in_cells and not (part is frequency and has_all(part, names))
        for part in parts
    )
    return table["weight"] * table["estimate"] if is_exact else table["weight"].clear(table.height)


def _balance(
    parts: Sequence[Record], roles: Roles, table: pl.DataFrame, by: list[str], keys: list[str]
) -> pl.DataFrame:
    weight, premium = table["weight"], premiums(parts, roles, table, by + keys)
    totals = balance([table[name] for name in by], weight, weight.clear(table.height), premium)
    if table.is_empty():
        finest = next(part for part in parts if part.by == by)
        totals = finest.balance.with_columns(
            **dict.fromkeys(["weight", "loss", "premium"], pl.lit(None, pl.Float64))
        )
    elif not weight.count():
        totals = totals.with_columns(weight=pl.lit(None, pl.Float64))
    return with_losses(totals, parts, roles, by)


def with_losses(
    totals: pl.DataFrame, parts: Sequence[Record], roles: Roles, by: list[str]
) -> pl.DataFrame:
    """A product's balance with the severity's losses, if it has those of each portfolio."""
    loss = totals["loss"].clear(totals.height)
    if roles.severity is not None and set((severity := parts[roles.severity]).by) == set(by):
        portfolios = [key.alias(name) for key, name in zip(totals, by, strict=False)]
        own = [severity.portfolio_keys[severity.by.index(name)] for name in by]
        loss = severity.balance["loss"].gather(matched_rows(own, portfolios))
    ratio = (pl.col("premium") / pl.col("loss")).fill_nan(None)
    return totals.with_columns(loss=loss).with_columns(ratio=ratio)


def _diagnostics(parts: Sequence[Record], roles: Roles) -> list[Diagnostic] | None:
    """Those of the parts, each with the name of its part."""
    if all(part.diagnostics is None for part in parts):
        return None
    names: dict[Diagnostic, list[str]] = {}
    for part, name in zip(parts, part_names(parts, roles), strict=True):
        for diagnostic in part.diagnostics or ():
            names.setdefault(diagnostic, []).append(name)
    return [replace(diagnostic, parts=tuple(its)) for diagnostic, its in names.items()]


def _parameters(parts: Sequence[Record], by: list[str]) -> pl.DataFrame:
    tables = []
    for number, part in enumerate(parts, 1):
        own = with_names(part.parameters, [f"by_{by.index(name)}" for name in part.by])
        name = pl.lit(part.name or f"fit {number}")
        tables.append(
            own.with_columns(term=pl.concat_str(name, "term", separator=": ", ignore_nulls=True))
        )
    keys = [f"by_{index}" for index in range(len(by))]
    return with_names(
        pl.concat(tables, how="diagonal_relaxed").select(*keys, "parameter", "term", "value"), by
    )
