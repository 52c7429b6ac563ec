"""A tariff's regressor, which has one slope for all of a portfolio's rows."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from polars_cred.experience.rows import as_number
from polars_cred.numerics.arrays import Vector
from polars_cred.results.prediction.rows import PricedRows
from polars_cred.results.terms.term import TariffTerm, TermShape, with_values

# The table's column for all the regressors together.
REGRESSORS_EFFECT = "regressors_effect"
# A date's slope is for a day, and its relativity for a year.
_DAYS_A_YEAR = 365.25
# Past this slope on the log scale, the relativity is for less than one unit, or it could overflow.
_STEEPEST = 100


@dataclass(frozen=True, eq=False)
class FittedSlope(TariffTerm):
    """The slope times the regressor's distance from its barycentre, or the exponential of that."""

    is_date: bool
    # Lookups by portfolio.
    slope: pl.DataFrame
    barycentre: pl.DataFrame

    kind, shape, reads_a_number = "slope", TermShape.SLOPE, True

    @property
    def slopes(self) -> Vector:
        return self.slope[:, -1].to_numpy()

    @property
    def barycentres(self) -> Vector:
        return self.barycentre[:, -1].to_numpy()

    def value(self, rows: PricedRows) -> pl.Expr:
        distance = rows.number(self.name, is_date=self.is_date) - rows.look_up(self.barycentre)
        line = rows.look_up(self.slope) * distance
        return line.exp() if self.multiplies else line

    def with_slopes(self, slopes: Vector) -> Self:
        return replace(self, slope=with_values(self.slope, slopes))


@dataclass(frozen=True)
class PortfolioSlope:
    """One portfolio's slope of a regressor, as the relativities need it."""

    term: FittedSlope
    slope: float
    barycentre: float
    # The regressor's value of most weight, and the portfolio's weight.
    usual: float
    weight: float

    def base_value(self, wanted: Any) -> float:
        """The value that the user asks for as a number, or else the value of most weight."""
        if wanted is None:
            return self.usual
        name = self.term.name
        if isinstance(wanted, datetime.date) != self.term.is_date:
            raise TypeError(f"The base of {name!r} must be of its own kind, not {wanted!r}.")
        given = pl.Series([wanted])
        return float(
            pl.select(as_number(pl.lit(given), given.dtype, repr(name), dates=True)).item()
        )


def relativity_row(
    parts: Sequence[PortfolioSlope], variance: float, wanted_base: Any
) -> tuple[pl.DataFrame, float]:
    """A regressor's row of the relativities, and its effect at its base value.

    `parts` are its slopes in each part of a product that has it, which add up.
    """
    term, base = parts[0].term, parts[0].base_value(wanted_base)
    slope = sum(each.slope for each in parts)
    unit, per = (_DAYS_A_YEAR, "year") if term.is_date else (1.0, "unit")
    if term.multiplies and abs(slope * unit) > _STEEPEST:
        unit = 10.0 ** -math.ceil(math.log10(abs(slope)))
        per = f"{unit:g} days" if term.is_date else f"{unit:g}"
    shown = f"{base:.12g}"
    if term.is_date:
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(days=base)
        shown = str(moment).removesuffix(" 00:00:00")
    row = {
        "factor": term.name,
        "level": f"per {per} from {shown}",
        "weight": parts[0].weight,
        "z": 1.0,
        "relativity": np.exp(unit * slope) if term.multiplies else unit * slope,
        "std_error": unit * np.sqrt(variance),
        "is_base": False,
        "shape": term.shape.value,
        "base_value": base,
        "slope": slope,
        "unit": unit,
        "is_date": term.is_date,
    }
    at_base = sum(each.slope * (base - each.barycentre) for each in parts)
    return pl.DataFrame(row), np.exp(at_base) if term.multiplies else at_base
