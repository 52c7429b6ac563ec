"""One portfolio's table of relativities: its base levels, and the rows for each kind of term."""

import datetime
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.experience.rows import as_number
from polars_cred.numerics.arrays import Index
from polars_cred.results.effects import Effects, Factor, Slope
from polars_cred.results.errors import variances
from polars_cred.results.labels import as_text
from polars_cred.results.matching import plain_number

COLUMNS = ["factor", "level", "weight", "observed", "z", "relativity", "std_error", "base_premium"]
# A date's slope is for a day, and its relativity for a year.
DAYS_A_YEAR = 365.25
# Past this slope on the log scale, the relativity is for less than one unit, or it could overflow.
_STEEPEST = 100
# What the charts and the workbook need beyond COLUMNS. The last four are a regressor's.
_MORE: dict[str, Any] = {
    "is_base": pl.Boolean,
    "kind": pl.String,
    "down": pl.String,
    "across": pl.String,
    "sides": pl.List(pl.String),
    "position": pl.Float64,
    "complement": pl.Float64,
    "comparable": pl.Float64,
    "origin": pl.Float64,
    "slope": pl.Float64,
    "unit": pl.Float64,
    "is_date": pl.Boolean,
}


def relativity_table(
    parts: list[Effects], base: Mapping[str, Any], multiply: bool, with_errors: bool
) -> tuple[pl.DataFrame, list[Effects], list[dict[str, int]]]:
    """Relativities multiply across the parts, and their errors add up as independent ones."""
    join, remove, neutral = (
        (np.multiply, np.divide, 1.0) if multiply else (np.add, np.subtract, 0.0)
    )
    names = list(dict.fromkeys(name for part in parts for name in part.factors))
    listed = {name: _all_levels(name, parts) for name in names}
    parts, places = list(parts), [dict[str, Any]() for _ in parts]
    for index, part in enumerate(parts):
        placed = {name: each.on(listed[name], neutral) for name, each in part.factors.items()}
        parts[index] = replace(part, factors={name: each[0] for name, each in placed.items()})
        places[index] = {name: each[1] for name, each in placed.items()}
    rows = {
        name: [
            p.factors[name].table[at[name]]
            for p, at in zip(parts, places, strict=True)
            if name in at
        ]
        for name in names
    }
    levels = {name: _joined(rows[name], len(parts), join) for name in names}
    bases = {name: _base_level(name, levels[name], base.get(name), multiply) for name in names}
    for name, factor in (each for part in parts for each in part.factors.items()):
        if factor.sides:
            # The cell of the base risk, unless this part has not seen its levels.
            first, second = (levels[side.name][bases[side.name]] for side in factor.sides)
            cell = sum(int(each[0]) for each in factor.cells_of(first, second))
            bases[name] = cell if cell >= 0 else bases[name]
    own_bases = [{name: int(at[name][bases[name]]) for name in at} for at in places]
    errors = [
        variances(part, each) if with_errors else ({}, np.full(len(part.slopes), np.nan))
        for part, each in zip(parts, own_bases, strict=True)
    ]

    premium, tables = join.reduce([part.collective for part in parts]), []
    for name, level in levels.items():
        effects = level["effect"].to_numpy()
        at_base = effects[bases[name]]
        known = [
            own[name][at[name]] for at, (own, _) in zip(places, errors, strict=True) if name in own
        ]
        variance = np.sum(known, axis=0) if known else np.full(len(effects), np.nan)
        premium, variance[bases[name]] = join(premium, at_base), 0
        tables.append(
            level.with_columns(
                factor=pl.lit(name),
                relativity=remove(effects, at_base) if at_base or not multiply else effects + 1,
                complement=remove(level["complement"].to_numpy(), at_base or neutral),
                kind=pl.lit(_kind([part.factors[name] for part in parts if name in part.factors])),
                std_error=np.sqrt(variance),
                is_base=pl.int_range(pl.len()) == bases[name],
            ).with_columns(
                column
                for index, part in enumerate(parts)
                if name in places[index]
                for column in _of_part(
                    index, part.factors[name], places[index][name], bases[name], multiply
                )
            )
        )
    for name in dict.fromkeys(name for part in parts for name in part.slopes):
        having = [part for part in parts if name in part.slopes]
        variance = sum(
            own[list(part.slopes).index(name)]
            for part, (_, own) in zip(parts, errors, strict=True)
            if name in part.slopes
        )
        row, at_origin = _slope_row(name, having, variance, base.get(name), multiply)
        premium = join(premium, at_origin)
        tables.append(row)
    each = (
        f"{name}_{index}" for index in range(len(parts)) for name in ("relativity", "z", "loss")
    )
    more = _MORE | dict.fromkeys(each, pl.Float64())
    table = pl.concat([*tables, pl.DataFrame(schema=more)], how="diagonal")
    table = table.with_columns(base_premium=float(premium)).select(*COLUMNS, *more)
    return table.fill_nan(None), parts, own_bases


def _of_part(
    index: int, factor: Factor, rows: Index, base: int, multiply: bool
) -> Iterator[pl.Series]:
    own = factor.table[rows]
    effect, at_base = own["effect"], own["effect"][base]
    yield (effect / (at_base or 1) if multiply else effect - at_base).alias(f"relativity_{index}")
    yield own["z"].alias(f"z_{index}")
    yield (own["weight"] * own["observed"]).alias(f"loss_{index}")
    if factor.sides:
        yield from own.select("down", "across")
        yield pl.Series("sides", [[side.name for side in factor.sides]] * own.height)


def _kind(factors: list[Factor]) -> str:
    if any(each.term.is_ordered for each in factors):
        return "ordered"
    return "interaction" if factors[0].sides else "plain"


def _all_levels(name: str, parts: list[Effects]) -> pl.DataFrame:
    factors = [part.factors[name] for part in parts if name in part.factors]
    stacked = pl.concat(each.table.select("level", "position") for each in factors)
    levels = stacked.group_by("level", maintain_order=True).agg(pl.max("position"))
    ordered = len(factors) > 1 and not levels["position"].has_nulls()
    return levels.sort("position", maintain_order=True) if ordered else levels


def _joined(rows: list[pl.DataFrame], parts: int, join: Any) -> pl.DataFrame:
    """A factor's table, from the same rows of each part that has it."""
    first, everywhere = rows[0], len(rows) == parts

    def product(values: list[pl.Series]) -> pl.Series:
        # No claims have no sizes, and cost nothing.
        none = np.any([each.to_numpy() == 0 for each in values], axis=0)
        found = np.where(none, 0.0, np.prod([each.to_numpy() for each in values], axis=0))
        return pl.Series(found, nan_to_null=True)

    return first.select(
        "level",
        "position",
        "weight",
        observed=pl.when(everywhere).then(product([each["observed"] for each in rows])),
        comparable=product([each["observed"] / each["base"] for each in rows]),
        # A product has a credibility only where its parts agree.
        z=pl.when(pl.all_horizontal(each["z"] == first["z"] for each in rows)).then("z"),
        effect=pl.Series(join.reduce([each["effect"].to_numpy() for each in rows])),
        complement=pl.Series(
            join.reduce([each["complement"].fill_null(each["effect"]).to_numpy() for each in rows])
        ),
    )


def _slope_row(
    name: str, parts: list[Effects], variance: float, wanted: Any, multiply: bool
) -> tuple[pl.DataFrame, float]:
    """A regressor's row, and its effect at its base value."""
    slopes = [part.slopes[name] for part in parts]
    origin, text = _base_value(name, parts[0], wanted)
    slope, is_date = sum(each.value for each in slopes), slopes[0].is_date
    unit, per = (DAYS_A_YEAR, "year") if is_date else (1.0, "unit")
    if multiply and abs(slope * unit) > _STEEPEST:
        unit = 10.0 ** -math.ceil(math.log10(abs(slope)))
        per = f"{unit:g}" + " days" * is_date
    at_origin = sum(each.value * (origin - each.barycentre) for each in slopes)
    row = {
        "factor": name,
        "level": f"per {per} from {text}",
        "weight": parts[0].weight.sum(),
        "z": 1.0,
        "relativity": np.exp(unit * slope) if multiply else unit * slope,
        "std_error": unit * np.sqrt(variance),
        "is_base": False,
        "origin": origin,
        "slope": slope,
        "unit": unit,
        "is_date": is_date,
    }
    return pl.DataFrame(row), np.exp(at_origin) if multiply else at_origin


def _base_level(name: str, levels: pl.DataFrame, wanted: Any, multiply: bool) -> int:
    usable = (levels["effect"] > 0) | (not multiply)
    if wanted is None:
        return (levels["weight"] * usable).arg_max() or 0
    values: Sequence[Any] = wanted if isinstance(wanted, tuple | list) else [wanted]
    text = ":".join(as_text(pl.Series([value])).item() for value in values)
    index = levels["level"].index_of(text)
    if index is None and isinstance(wanted, int | float):
        found = levels.select(plain_number(pl.col("level")) == plain_number(pl.lit(text)))
        index = found.to_series().index_of(True)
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
