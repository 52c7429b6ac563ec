"""What every kind of fitted term supplies."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar, NamedTuple, Self

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.numerics.arrays import Array
from polars_cred.results.prediction.rows import PricedRows


class Link(NamedTuple):
    """How effects combine: they add up, or they multiply."""

    multiplies: bool
    # The effect that changes nothing.
    neutral: float
    join: np.ufunc
    remove: np.ufunc


def link_of(multiplies: bool) -> Link:
    if multiplies:
        return Link(True, 1.0, np.multiply, np.divide)
    return Link(False, 0.0, np.add, np.subtract)


class TermShape(StrEnum):
    """How a tariff's term is shown. The workbook and the charts each have a table of these."""

    # A list of levels.
    PLAIN = "plain"
    # Levels on a scale, with a price for any value between them.
    ORDERED = "ordered"
    # A table over the bands of two factors.
    INTERACTION = "interaction"
    SLOPE = "slope"


@dataclass(frozen=True, eq=False)
class FittedTerm(ABC):
    """One summand or factor of a prediction.

    A saved fit holds the term's `kind` and its fields, which are frames or plain values. So the
    kinds and the fields' names are part of the file format.
    """

    kind: ClassVar[str]
    # Whether its value depends on a numeric column of the row, and not on the keys alone.
    reads_a_number: ClassVar[bool] = False
    # Whether the other terms give the price of an average row without it.
    is_neutral_on_average: ClassVar[bool] = True

    @abstractmethod
    def value(self, rows: PricedRows) -> pl.Expr:
        """The term on each of these rows."""

    @property
    def drifts(self) -> bool:
        """Whether its value fades with time."""
        return False

    def at_next_period(self) -> Self:
        """The term that prices every row one period after the fit's last."""
        return self


@dataclass(frozen=True, eq=False)
class TariffTerm(FittedTerm):
    """A term that has rows in the table of relativities."""

    name: str
    multiplies: bool

    shape: ClassVar[TermShape]

    @property
    def link(self) -> Link:
        return link_of(self.multiplies)


def with_values(lookup: pl.DataFrame, values: Array) -> pl.DataFrame:
    """The same keys with other values."""
    *keys, old = lookup.get_columns()
    return side_by_side([*keys, pl.Series(old.name, values, nan_to_null=True)])
