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
    # The relativity that its experience alone would give, beside the other factors.
    "adjusted": pl.Float64,
    "is_off_curve": pl.Boolean,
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
    # The row of the base level. It is None where the base risk lies between a table's knots.
    base: int | None = None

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

    def with_base(self, base: Mapping[int, float]) -> "_SharedFactor":
        """From the base risk's shares in the rows of `levels`."""
        parts = {
            index: replace(part, base={int(self.rows[index][row]): s for row, s in base.items()})
            for index, part in self.parts.items()
        }
        return replace(self, parts=parts, base=next(iter(base)) if len(base) == 1 else None)

    @property
    def base_effect(self) -> float:
        first, *_ = parts = list(self.parts.values())
        return float(first.term.link.join.reduce([part.base_effect for part in parts]))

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
    factors = _with_bases(factors, base, link)
    parts = [
        replace(tariff, factors={name: factors[name].parts[index] for name in tariff.factors})
        for index, tariff in enumerate(tariffs)
    ]
    errors = list(map(error_variances if with_errors else ErrorVariances.unknown, parts))

    tables = [_factor_rows(name, factor, errors, link) for name, factor in factors.items()]
    at_base = [part.collective for part in parts] + [each.base_effect for each in factors.values()]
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
    return PortfolioRelativities(table, parts, diagnostics, keys)


def _joined(tables: list[pl.DataFrame], in_every_part: bool, link: Link) -> pl.DataFrame:
    """One table of a factor's levels, from the same rows of each part that has it."""

    def product(values: list[pl.Series]) -> pl.Series:
        # A level without claims has no claim sizes, and its observed cost is 0.
        is_zero = np.any([each.to_numpy() == 0 for each in values], axis=0)
        whole = np.prod([each.to_numpy() for each in values], axis=0)
        return pl.Series(np.where(is_zero, 0.0, whole), nan_to_null=True)

    effects = [each["effect"].to_numpy() for each in tables]
    curves = [each["complement"].fill_null(each["effect"]).to_numpy() for each in tables]
    adjusted = np.array([each["adjusted"].to_numpy() for each in tables])
    # A part without experience of a level counts with its effect.
    joined = link.join.reduce(np.where(np.isnan(adjusted), effects, adjusted))
    return tables[0].with_columns(
        adjusted=np.where(np.isnan(adjusted).all(axis=0), np.nan, joined),
        is_off_curve=pl.any_horizontal(each["is_off_curve"] for each in tables),
        observed=pl.when(in_every_part).then(product([each["observed"] for each in tables])),
        observed_modifier=product([each["observed"] / each["base"] for each in tables]),
        # A product has a credibility only where its parts agree.
        z=pl.when(pl.all_horizontal(each["z"] == tables[0]["z"] for each in tables)).then("z"),
        effect=pl.Series(link.join.reduce(effects)),
        complement=pl.Series(link.join.reduce(curves)),
    )


def _factor_rows(
    name: str, factor: _SharedFactor, errors: list[ErrorVariances], link: Link
) -> pl.DataFrame:
    levels, effects = factor.levels, factor.levels["effect"].to_numpy()
    known = [
        errors[i].levels[name][rows] for i, rows in factor.rows.items() if name in errors[i].levels
    ]
    variance = np.sum(known, axis=0) if known else np.full(len(effects), np.nan)
    is_base, at_base = np.arange(len(effects)) == factor.base, factor.base_effect
    # If every level is priced at 0, they are all alike.
    all_zero = link.multiplies and at_base == 0
    others = ("complement", "adjusted")
    return levels.with_columns(
        *(column for index in factor.parts for column in _of_part(factor, index, link)),
        *(pl.Series(n, link.remove(levels[n].to_numpy(), at_base or link.neutral)) for n in others),
        factor=pl.lit(name),
        shape=pl.lit(factor.shape.value),
        relativity=effects + 1 if all_zero else link.remove(effects, at_base),
        std_error=np.sqrt(np.where(is_base, 0, np.maximum(variance, 0))),
        is_base=is_base,
    )


def _of_part(factor: _SharedFactor, index: int, link: Link) -> Iterator[pl.Series]:
    part = factor.parts[index]
    own, at_base = part.table[factor.rows[index]], part.base_effect or link.neutral
    yield pl.Series(f"relativity_{index}", link.remove(own["effect"].to_numpy(), at_base))
    yield own["z"].alias(f"z_{index}")
    yield (own["weight"] * own["observed"]).alias(f"loss_{index}")


def _with_bases(
    factors: Mapping[str, _SharedFactor], wanted: Mapping[str, Any], link: Link
) -> dict[str, _SharedFactor]:
    rows = {name: _base_row(name, each, wanted.get(name), link) for name, each in factors.items()}
    levels, based = {name: factors[name].levels[row] for name, row in rows.items()}, {}
    for name, factor in factors.items():
        part = next(iter(factor.parts.values()))
        based[name] = factor.with_base(part.term.base_rows(part, levels) or {rows[name]: 1.0})
    return based


def _base_row(name: str, factor: _SharedFactor, wanted: Any, link: Link) -> int:
    levels = factor.levels
    usable = (levels["effect"] > 0) | (not link.multiplies)
    if wanted is None:
        # Rounded, so that equal weights stay equal however their sums were taken.
        weight = levels["weight"].round_sig_figs(12)
        return (weight * (usable & ~levels["is_off_curve"])).arg_max() or 0
    values: Sequence[Any] = wanted if isinstance(wanted, tuple | list) else [wanted]
    text = ":".join(as_text(pl.Series([value])).item() for value in values)
    matches = (part.level_of(values) for part in factor.parts.values())
    row = levels["level"].index_of(
        text if text in levels["level"] else next(filter(None, matches), text)
    )
    if row is None:
        nearest = arguments.nearest(text, levels["level"].head(5_000))
        raise ValueError(f"The factor {name!r} has no level {wanted!r} to be the base.{nearest}")
    if not usable[row]:
        raise ValueError(
            f"The level {wanted!r} of {name!r} is priced at 0, so it cannot be the base."
        )
    return row
