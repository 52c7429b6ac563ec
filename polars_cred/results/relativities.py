"""A tariff as it is filed: a base premium, and each level's relativity to a base level."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.errors import DataError
from polars_cred.experience.layout import is_text
from polars_cred.experience.rows import as_number
from polars_cred.results.effects import Effects, Slope, portfolios
from polars_cred.results.labels import as_text
from polars_cred.results.record import Record, weighted_by_exposure

Base = Mapping[str, Any] | None
COLUMNS = ["factor", "level", "weight", "observed", "z", "relativity", "std_error", "base_premium"]
# A date's slope is for a day, and its relativity for a year.
DAYS_A_YEAR = 365.25


def multiplies(record: Record) -> bool:
    return record.predictor.combine == "product"


def has_relativities(record: Record) -> bool:
    if record.parts:
        return all(has_relativities(part) and multiplies(part) for part in record.parts)
    return any(term.factor is not None for term in record.predictor.terms)


def relativities(record: Record, base: Base) -> pl.DataFrame:
    """The `by` keys by position and COLUMNS; then a regressor's base `origin` and its `unit`, and
    whether a level `is_base`.
    """
    if not has_relativities(record):
        raise ValueError(
            "Relativities are for `multiplicative`, `additive` and `marginal_totals`, and for "
            "multiplicative ones combined. This fit's results are in fit.table."
        )
    if not isinstance(base, Mapping | None):
        raise TypeError(f"`base` takes a mapping from factors to levels, not {base!r}.")
    first = weighted_by_exposure(record.parts or (record,))
    parts = sorted(record.parts or (record,), key=lambda part: part is not first)
    _require_same_kinds(parts)
    names = [
        name
        for part in parts
        for term in part.predictor.terms
        for name in (term.factor, term.times)
        if name is not None
    ]
    for name in base or {}:
        arguments.choice("a key of base", name, list(dict.fromkeys(names)))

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
                table = _table([each[1] for each in found if each], base or {}, multiplies(record))
            except ValueError as error:
                where = ", ".join(f"{name}={text}" for name, text in by.items())
                raise ValueError(f"For {where}: {error}" if by else str(error)) from None
            tables.append(keys[[0] * table.height].hstack(table) if record.by else table)
    if not tables:
        raise DataError("The fits have no portfolio in common.")
    return pl.concat(tables)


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


def _table(parts: list[Effects], base: Mapping[str, Any], multiply: bool) -> pl.DataFrame:
    """Relativities multiply across the parts, and their errors add up as independent ones."""
    join, remove, neutral = (
        (np.multiply, np.divide, 1.0) if multiply else (np.add, np.subtract, 0.0)
    )
    factors = list(dict.fromkeys(name for part in parts for name in part.levels))
    everywhere = [name for name in factors if all(name in part.levels for part in parts)]
    levels = {
        name: _all_levels([part.levels[name] for part in parts if name in part.levels])
        for name in factors
    }
    bases = {name: _base_level(name, levels[name], base.get(name), multiply) for name in factors}

    variances: dict[str, Any] = {}
    for part in parts:
        padded = {name: _padded(own, levels[name]["level"]) for name, own in part.levels.items()}
        places = {
            name: own["level"].index_of(levels[name]["level"][bases[name]]) or 0
            for name, own in padded.items()
        }
        for name, variance in replace(part, levels=padded).variances(places).items():
            if name in padded:
                variance = variance[
                    levels[name]["level"].replace_strict(
                        padded[name]["level"], range(len(variance))
                    )
                ]
            variances[name] = variances.get(name, 0) + variance

    premium, rows = join.reduce([part.collective for part in parts]), []
    for name, level in levels.items():
        effects = level["effect"].to_numpy()
        premium, variances[name][bases[name]] = join(premium, effects[bases[name]]), 0
        rows.append(
            level.select(
                pl.lit(name).alias("factor"),
                "level",
                "weight",
                pl.when(name in everywhere).then("observed"),
                "z",
                relativity=remove(effects, effects[bases[name]])
                if effects[bases[name]] or not multiply
                else effects + neutral,
                std_error=np.sqrt(variances[name]),
                is_base=pl.int_range(pl.len()) == bases[name],
            )
        )
    for name in dict.fromkeys(name for part in parts for name in part.slopes):
        having = [part for part in parts if name in part.slopes]
        slopes = [part.slopes[name] for part in having]
        origin, text = _base_value(name, having[0], base.get(name))
        unit = DAYS_A_YEAR if slopes[0].is_date else 1.0
        at_origin, change = (
            sum(s.value * (origin - s.barycentre) for s in slopes),
            unit * sum(s.value for s in slopes),
        )
        premium = join(premium, np.exp(at_origin) if multiply else at_origin)
        row = {
            "factor": name,
            "level": f"per {'year' if slopes[0].is_date else 'unit'} from {text}",
            "weight": having[0].weight.sum(),
            "z": 1.0,
            "relativity": np.exp(change) if multiply else change,
            "std_error": unit * np.sqrt(variances[name][0]),
        }
        rows.append(pl.DataFrame(row | {"is_base": False, "origin": origin, "unit": unit}))
    shape = pl.DataFrame(schema=dict.fromkeys(["origin", "unit"], pl.Float64))
    table = pl.concat([*rows, shape], how="diagonal").with_columns(base_premium=float(premium))
    return table.select(*COLUMNS, "origin", "unit", "is_base").fill_nan(None)


def _all_levels(tables: list[pl.DataFrame]) -> pl.DataFrame:
    """A part that has not seen a level prices it with a neutral effect."""
    if len(tables) == 1:
        return tables[0]
    stacked = pl.concat(table.with_columns(part=index) for index, table in enumerate(tables))
    observed = pl.col("observed")
    return stacked.group_by("level", maintain_order=True).agg(
        pl.col("weight").filter(part=0).sum(),
        pl.when((observed.count() == len(tables)) | (observed == 0).any()).then(observed.product()),
        pl.min("z") * (pl.len() == len(tables)),
        pl.col("effect").product(),
    )


def _padded(own: pl.DataFrame, levels: pl.Series) -> pl.DataFrame:
    unseen = levels.filter(~levels.is_in(own["level"].implode())).to_frame().with_columns(z=0.0)
    return pl.concat([own, unseen], how="diagonal")


def _base_level(name: str, levels: pl.DataFrame, wanted: Any, multiply: bool) -> int:
    usable = (levels["effect"] > 0) | (not multiply)
    if wanted is None:
        return (levels["weight"] * usable).arg_max() or 0
    values: Sequence[Any] = wanted if isinstance(wanted, tuple | list) else [wanted]
    text = ":".join(as_text(pl.Series([value])).item() for value in values)
    index = levels["level"].index_of(text)
    if index is None and isinstance(wanted, int | float):
        index = levels["level"].cast(pl.Float64, strict=False).index_of(float(wanted))
    if index is None:
        nearest = arguments.nearest(text, levels["level"].head(5_000))
        raise ValueError(f"The factor {name!r} has no level {wanted!r} to be the base.{nearest}")
    if not usable[index]:
        raise ValueError(
            f"The level {wanted!r} of {name!r} is priced at 0, so it cannot be the base."
        )
    return index


def _base_value(name: str, part: Effects, wanted: Any) -> tuple[float, str]:
    slope: Slope = part.slopes[name]
    if wanted is None:
        values, places = np.unique(slope.cells.round(9), return_inverse=True)
        origin = values[np.bincount(places, part.weight).argmax()] if len(values) else 0.0
    else:
        if isinstance(wanted, datetime.date) != slope.is_date:
            raise TypeError(f"The base of {name!r} must be of its own kind, not {wanted!r}.")
        given = pl.Series([wanted])
        origin = pl.select(as_number(pl.lit(given), given.dtype, repr(name), dates=True)).item()
    if not slope.is_date:
        return float(origin), f"{origin:.12g}"
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(days=origin)
    return float(origin), str(moment).removesuffix(" 00:00:00")
