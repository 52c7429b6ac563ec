"""A tariff as it is filed: a base premium, and each level's relativity to a base level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_cred.common import arguments
from polars_cred.errors import DataError
from polars_cred.experience.layout import is_text
from polars_cred.results.effects import Effects, portfolios
from polars_cred.results.labels import as_text
from polars_cred.results.record import Record, part_names, weighted_by_exposure
from polars_cred.results.relativity_table import COLUMNS, relativity_table

Base = Mapping[str, Any] | None


@dataclass(frozen=True)
class Filing:
    """One portfolio."""

    # Its `by` keys, named by position.
    keys: pl.DataFrame
    table: pl.DataFrame
    # Each part, with all of the table's levels; and the row of its base level for each factor.
    parts: list[Effects]
    bases: list[dict[str, int]]


def multiplies(record: Record) -> bool:
    return record.predictor.combine == "product"


def has_relativities(record: Record) -> bool:
    if record.parts:
        return all(has_relativities(part) and multiplies(part) for part in record.parts)
    return any(term.has_levels for term in record.predictor.terms)


def public_columns(record: Record) -> list[str]:
    return [*COLUMNS, *["indicated"] * (record.indicated is not None)]


def frequency_first(record: Record) -> list[Record]:
    first = weighted_by_exposure(record.parts or (record,))
    return sorted(record.parts or (record,), key=lambda part: part is not first)


def relativities(record: Record, base: Base) -> pl.DataFrame:
    """The `by` keys by position, the public columns, and more for the charts and the workbook."""
    found = filings(record, base)
    return stacked(found, [each.table for each in found])


def stacked(filings: list[Filing], tables: list[pl.DataFrame]) -> pl.DataFrame:
    """A table for each portfolio, after its keys."""
    return pl.concat(
        each.keys[[0] * table.height].hstack(table) if each.keys.width else table
        for each, table in zip(filings, tables, strict=True)
    )


def filings(record: Record, base: Base, *, with_errors: bool = True) -> list[Filing]:
    if not has_relativities(record):
        raise ValueError(
            "Relativities are for `multiplicative`, `additive` and `marginal_totals`, and for "
            "multiplicative ones combined. This fit's results are in fit.table."
        )
    if not isinstance(base, Mapping | None):
        raise TypeError(
            f"`base` takes a mapping from factors to levels, not {arguments.brief(base)}."
        )
    parts = frequency_first(record)
    _require_same_kinds(parts)
    names = [
        str(term.name)
        for part in parts
        for term in part.predictor.terms
        if term.kind not in (None, "interaction")
    ]
    for name in base or {}:
        arguments.choice("a key of base", name, list(dict.fromkeys(names)))

    labels = part_names(record, parts)
    own = [{_texts(keys): (keys, effects) for keys, effects in portfolios(part)} for part in parts]
    tables = []
    for texts, (keys, _) in own[[part.by for part in parts].index(record.by)].items():
        by = dict(zip(record.by, texts, strict=True))
        found = [
            each.get(tuple(by[name] for name in part.by))
            for each, part in zip(own, parts, strict=True)
        ]
        if None not in found:
            try:
                chosen = _told_apart([each[1] for each in found if each], labels)
                filed = relativity_table(chosen, base or {}, multiplies(record), with_errors)
            except ValueError as error:
                where = ", ".join(f"{name}={text}" for name, text in by.items())
                raise ValueError(f"For {where}: {error}" if by else str(error)) from None
            tables.append(Filing(keys, *filed))
    if not tables:
        raise DataError("The fits have no portfolio in common.")
    if record.indicated is None:
        return tables
    # A selection changes no row, and no weight by which a base level is chosen.
    before = filings(record.indicated, base, with_errors=False)
    of_parts = pl.col(r"^relativity_\d+$")
    return [
        replace(
            each, table=each.table.with_columns(old.table.select(of_parts, indicated="relativity"))
        )
        for each, old in zip(tables, before, strict=True)
    ]


def _require_same_kinds(parts: Sequence[Record]) -> None:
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


def _texts(keys: pl.DataFrame) -> tuple[str, ...]:
    return tuple(as_text(key).item() for key in keys)


def _told_apart(parts: list[Effects], labels: list[str]) -> list[Effects]:
    """Two parts cut a pair of factors into bands of their own, so each table is listed apart."""
    names = [name for part in parts for name in part.factors]
    return [
        replace(
            part,
            factors={
                f"{name} ({label})" if each.sides and names.count(name) > 1 else name: each
                for name, each in part.factors.items()
            },
        )
        for part, label in zip(parts, labels, strict=True)
    ]
