"""One portfolio's table of relativities.

In a product, the parts' relativities multiply, and their errors add up as independent ones.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.diagnostics import Diagnostic
from polars_cred.numerics.arrays import Index
from polars_cred.results.keys.labels import as_text, rows_in
from polars_cred.results.keys.matching import plain_number
from polars_cred.results.relativities.portfolio_tariff import PortfolioTariff
from polars_cred.results.relativities.standard_errors import ErrorVariances, error_variances
from polars_cred.results.terms.factors import PortfolioFactor
from polars_cred.results.terms.slope import relativity_row
from polars_cred.results.terms.term import Link, TermShape

COLUMNS = ["factor", "level", "weight", "observed", "z", "relativity", "std_error", "base_premium"]
# What the charts and the workbook need beyond COLUMNS. Each part i also has its own
# `relativity_<i>`, `z_<i>` and `loss_<i>`.
_MORE: dict[str, Any] = {
    "is_base": pl.Boolean,
    "shape": pl.String,
    # The level's place on its scale, its curve, and its observed mean over its base rate.
    "position": pl.Float64,
    "complement": pl.Float64,
    "observed_modifier": pl.Float64,
    # An interaction's two bands, and the names of their factors.
    "down": pl.String,
    "across": pl.String,
    "sides": pl.List(pl.String),
    # A regressor's. Its relativity is for `unit` more than the base value.
    "base_value": pl.Float64,
    "slope": pl.Float64,
    "unit": pl.Float64,
    "is_date": pl.Boolean,
}


@dataclass(frozen=True)
class PortfolioRelativities:
    table: pl.DataFrame
    # The parts, with the frequency first. Their factors have all of the table's levels.
    parts: list[PortfolioTariff]
    # For each part, the row of each factor's base level.
    bases: list[dict[str, int]]
    diagnostics: list[Diagnostic]
    # The portfolio's `by` keys, named by position.
    keys: pl.DataFrame


@dataclass(frozen=True)
class _SharedFactor:
    """A factor in all the parts that have it."""

    # By the part's place: its own factor, and its row for each of `levels`.
    parts: dict[int, PortfolioFactor]
    rows: dict[int, Index]
    # The levels of all the parts, with the parts' effects joined.
    levels: pl.DataFrame

    @classmethod
    def of(cls, name: str, tariffs: Sequence[PortfolioTariff], link: Link) -> "_SharedFactor":
        parts = {i: each.factors[name] for i, each in enumerate(tariffs) if name in each.factors}
        stacked = pl.concat(each.table.select("level", "position") for each in parts.values())
        levels = stacked.group_by("level", maintain_order=True).agg(pl.max("position"))
        if len(parts) > 1 and not levels["position"].has_nulls():
            levels = levels.sort("position", maintain_order=True)
        parts = {index: each.with_levels(levels) for index, each in parts.items()}
        rows = {index: rows_in([each.table["level"]], levels) for index, each in parts.items()}
        tables = [each.table[rows[index]] for index, each in parts.items()]
        return cls(parts, rows, _joined(tables, len(parts) == len(tariffs), link))

    @property
    def shape(self) -> TermShape:
        """A factor that is smooth in one part and plain in another is priced between levels."""
        shapes = [each.term.shape for each in self.parts.values()]
        return TermShape.ORDERED if TermShape.ORDERED in shapes else shapes[0]


def portfolio_relativities(
    tariffs: list[PortfolioTariff],
    keys: pl.DataFrame,
    base: Mapping[str, Any],
    link: Link,
    *,
    with_errors: bool,
) -> PortfolioRelativities:
    names = dict.fromkeys(name for tariff in tariffs for name in tariff.factors)
    factors = {name: _SharedFactor.of(name, tariffs, link) for name in names}
    bases = _base_rows(factors, base, link)
    parts = [
        replace(tariff, factors={name: factors[name].parts[index] for name in tariff.factors})
        for index, tariff in enumerate(tariffs)
    ]
    own_bases = [
        {name: int(factors[name].rows[index][bases[name]]) for name in part.factors}
        for index, part in enumerate(parts)
    ]
    errors = [
        error_variances(part, rows) if with_errors else ErrorVariances.unknown(part)
        for part, rows in zip(parts, own_bases, strict=True)
    ]

    tables = [_factor_rows(name, factors[name], bases[name], errors, link) for name in factors]
    at_base = [part.collective for part in parts]
    at_base += [factors[name].levels["effect"].to_numpy()[row] for name, row in bases.items()]
    for name in dict.fromkeys(name for part in parts for name in part.slopes):
        slopes = [part.slopes[name] for part in parts if name in part.slopes]
        variance = sum(each.slopes.get(name, 0) for each in errors)
        row, effect = relativity_row(slopes, variance, base.get(name))
        tables.append(row)
        at_base.append(effect)

    of_parts = (f"{name}_{i}" for i in range(len(parts)) for name in ("relativity", "z", "loss"))
    more = _MORE | dict.fromkeys(of_parts, pl.Float64())
    table = pl.concat([*tables, pl.DataFrame(schema=more)], how="diagonal")
    table = table.with_columns(base_premium=float(link.join.reduce(at_base)))
    diagnostics = [diagnostic for each in errors for diagnostic in each.diagnostics]
    table = table.select(*COLUMNS, *more).fill_nan(None)
    return PortfolioRelativities(table, parts, own_bases, diagnostics, keys)


def _joined(tables: list[pl.DataFrame], in_every_part: bool, link: Link) -> pl.DataFrame:
    """One table of a factor's levels, from the same rows of each part that has it."""

    def product(values: list[pl.Series]) -> pl.Series:
        # A level without claims has no claim sizes, and its observed cost is 0.
        is_zero = np.any([each.to_numpy() == 0 for each in values], axis=0)
        whole = np.prod([each.to_numpy() for each in values], axis=0)
        return pl.Series(np.where(is_zero, 0.0, whole), nan_to_null=True)

    effects = [each["effect"].to_numpy() for each in tables]
    curves = [each["complement"].fill_null(each["effect"]).to_numpy() for each in tables]
    return tables[0].with_columns(
        observed=pl.when(in_every_part).then(product([each["observed"] for each in tables])),
        observed_modifier=product([each["observed"] / each["base"] for each in tables]),
        # A product has a credibility only where its parts agree.
        z=pl.when(pl.all_horizontal(each["z"] == tables[0]["z"] for each in tables)).then("z"),
        effect=pl.Series(link.join.reduce(effects)),
        complement=pl.Series(link.join.reduce(curves)),
    )


def _factor_rows(
    name: str, factor: _SharedFactor, base: int, errors: list[ErrorVariances], link: Link
) -> pl.DataFrame:
    levels, effects = factor.levels, factor.levels["effect"].to_numpy()
    known = [
        errors[i].levels[name][rows] for i, rows in factor.rows.items() if name in errors[i].levels
    ]
    variance = np.sum(known, axis=0) if known else np.full(len(effects), np.nan)
    variance[base] = 0
    # If every level is priced at 0, they are all alike.
    all_zero = link.multiplies and effects[base] == 0
    return levels.with_columns(
        *(column for index in factor.parts for column in _of_part(factor, index, base, link)),
        factor=pl.lit(name),
        shape=pl.lit(factor.shape.value),
        relativity=effects + 1 if all_zero else link.remove(effects, effects[base]),
        complement=link.remove(levels["complement"].to_numpy(), effects[base] or link.neutral),
        std_error=np.sqrt(variance),
        is_base=pl.int_range(pl.len()) == base,
    )


def _of_part(factor: _SharedFactor, index: int, base: int, link: Link) -> Iterator[pl.Series]:
    own = factor.parts[index].table[factor.rows[index]]
    effects = own["effect"].to_numpy()
    yield pl.Series(f"relativity_{index}", link.remove(effects, effects[base] or link.neutral))
    yield own["z"].alias(f"z_{index}")
    yield (own["weight"] * own["observed"]).alias(f"loss_{index}")


def _base_rows(
    factors: Mapping[str, _SharedFactor], wanted: Mapping[str, Any], link: Link
) -> dict[str, int]:
    """The row of each factor's base level."""
    rows = {
        name: _base_row(name, each.levels, wanted.get(name), link) for name, each in factors.items()
    }
    base_levels = {name: factors[name].levels[row] for name, row in rows.items()}
    for name, factor in factors.items():
        for part in factor.parts.values():
            if (implied := part.term.base_row(part, base_levels)) is not None:
                rows[name] = implied
    return rows


def _base_row(name: str, levels: pl.DataFrame, wanted: Any, link: Link) -> int:
    usable = (levels["effect"] > 0) | (not link.multiplies)
    if wanted is None:
        return (levels["weight"] * usable).arg_max() or 0
    values: Sequence[Any] = wanted if isinstance(wanted, tuple | list) else [wanted]
    text = ":".join(as_text(pl.Series([value])).item() for value in values)
    row = levels["level"].index_of(text)
    if row is None and isinstance(wanted, int | float):
        same_number = levels.select(plain_number(pl.col("level")) == plain_number(pl.lit(text)))
        row = same_number.to_series().index_of(True)
    if row is None:
        nearest = arguments.nearest(text, levels["level"].head(5_000))
        raise ValueError(f"The factor {name!r} has no level {wanted!r} to be the base.{nearest}")
    if not usable[row]:
        raise ValueError(
            f"The level {wanted!r} of {name!r} is priced at 0, so it cannot be the base."
        )
    return row
