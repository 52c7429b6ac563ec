"""The relativities of all of a fit's portfolios, with the parts of a product matched by key."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from polars_cred.common import arguments
from polars_cred.diagnostics import each_once, warn
from polars_cred.errors import DataError
from polars_cred.experience.layout import is_text
from polars_cred.results.keys.labels import as_text
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolio_tariff import PortfolioTariff, TariffSums
from polars_cred.results.relativities.table import (
    COLUMNS,
    PortfolioRelativities,
    portfolio_relativities,
)

# The user's base level by factor, and base value by regressor.
Base = Mapping[str, Any] | None


def public_columns(record: Record) -> list[str]:
    return COLUMNS if record.indicated is None else [*COLUMNS, "indicated"]


def stacked(
    portfolios: Sequence[PortfolioRelativities], tables: Sequence[pl.DataFrame] | None = None
) -> pl.DataFrame:
    """The portfolios' own tables, or these, as one table that starts with the `by` keys."""
    return pl.concat(
        each.keys[[0] * table.height].hstack(table) if each.keys.width else table
        for each, table in zip(portfolios, tables or [p.table for p in portfolios], strict=True)
    )


def relativities(
    record: Record, base: Base, *, with_errors: bool = True
) -> list[PortfolioRelativities]:
    """For each portfolio that all the parts have. It warns where the errors are approximate."""
    _check_arguments(record, base)
    parts, portfolios = record.each_part, []
    tariffs = [
        dict(zip(_labels(part), TariffSums(part).portfolios(), strict=True)) for part in parts
    ]
    finest = next(part for part in parts if part.by == record.by)
    for place, labels in enumerate(_labels(finest)):
        by = dict(zip(record.by, labels, strict=True))
        wanted = [tuple(by[name] for name in part.by) for part in parts]
        own = [each[key] for each, key in zip(tariffs, wanted, strict=True) if key in each]
        if len(own) < len(parts):
            continue
        keys = finest.balance[place, : len(by)] if by else pl.DataFrame()
        try:
            portfolios.append(
                portfolio_relativities(
                    _with_distinct_names(own, record),
                    keys,
                    base or {},
                    record.predictor.link,
                    with_errors=with_errors,
                )
            )
        except ValueError as error:
            where = ", ".join(f"{name}={label}" for name, label in by.items())
            raise ValueError(f"For {where}: {error}" if by else str(error)) from None
    if not portfolios:
        raise DataError("The fits have no portfolio in common.")
    warn(*each_once(diagnostic for each in portfolios for diagnostic in each.diagnostics))
    if record.indicated is None:
        return portfolios
    # A selection changes no row, and no weight by which a base level is chosen.
    before = relativities(record.indicated, base, with_errors=False)
    indicated = [old.table.select(r"^relativity_\d+$", indicated="relativity") for old in before]
    return [
        replace(each, table=each.table.with_columns(columns))
        for each, columns in zip(portfolios, indicated, strict=True)
    ]


def _check_arguments(record: Record, base: Base) -> None:
    if not record.has_relativities:
        raise ValueError(
            "Relativities are for `multiplicative`, `additive` and `marginal_totals`, and for "
            "multiplicative ones combined. This fit's results are in fit.table."
        )
    if not isinstance(base, Mapping | None):
        raise TypeError(
            f"`base` takes a mapping from factors to levels, not {arguments.brief(base)}."
        )
    _require_like_dtypes(record.each_part)
    predictors = [part.predictor for part in record.each_part]
    names = [term.name for each in predictors for term in each.factors if not term.has_own_bands]
    names += [term.name for each in predictors for term in each.slopes]
    for name in base or {}:
        arguments.choice("a key of base", name, list(dict.fromkeys(names)))


def _require_like_dtypes(parts: Sequence[Record]) -> None:
    """Levels are matched by their text, in which 1 and 1.0 differ."""
    seen: dict[str, pl.DataType] = {}
    for part in parts:
        for name in part.by + part.keys:
            both = (dtype := part.table.schema[name], seen.setdefault(name, dtype))
            if dtype != seen[name] and not (
                all(map(is_text, both)) or all(each.is_integer() for each in both)
            ):
                raise DataError(
                    f"Column {name!r} is {seen[name]} in one fit and {dtype} in another, so their "
                    "levels cannot be listed together. Cast it before fitting."
                )


def _labels(part: Record) -> list[tuple[str, ...]]:
    """Each portfolio's `by` keys as text."""
    return list(zip(*map(as_text, part.portfolio_keys), strict=True)) or [()]


def _with_distinct_names(tariffs: list[PortfolioTariff], record: Record) -> list[PortfolioTariff]:
    """Two parts cut a pair of factors into bands of their own, so each table is listed apart."""
    names = [name for tariff in tariffs for name in tariff.factors]
    renamed = []
    for tariff, part in zip(tariffs, record.each_part, strict=True):
        factors = {}
        for name, factor in tariff.factors.items():
            clashes = factor.term.has_own_bands and names.count(name) > 1
            factors[f"{name} ({record.name_of(part)})" if clashes else name] = factor
        renamed.append(replace(tariff, factors=factors))
    return renamed
