"""Which columns a model reads, and what it needs kept of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from polars_cred.errors import show

Column = str | pl.Expr
# The names of a layout's `extras`: Σw², Σw·loss, Σloss², and Σw² over claim-free observations.
EXTRAS = ("w_w", "w_loss", "loss_loss", "free_w_w")


@dataclass(frozen=True, eq=False)
class Rule:
    """One way in which data can be invalid."""

    broken: pl.Expr
    cause: str
    cure: str
    # Saved experience records a model's own rules by these names, so they must not change.
    name: str = ""


@dataclass(frozen=True, eq=False)
class Layout:
    """A model's demands on the rows.

    Inside the library the user's keys go by position (`by_0`, `key_0`, `period`), so no name
    of theirs can clash with one of ours.
    """

    key_names: tuple[str, ...]
    by_names: tuple[str, ...]
    value: Column
    is_ratio: bool
    weight: Column | None
    period: str | None
    drop_invalid: bool
    # Further inputs, under our names: averaged by weight into an observation, or summed.
    covariates: Mapping[str, Column] = field(default_factory=dict)
    totals: Mapping[str, Column] = field(default_factory=dict)
    # The model's own rules, on a row and on an observation (a period's sums).
    row_rules: tuple[Rule, ...] = ()
    observation_rules: tuple[Rule, ...] = ()
    # What a cell holds besides `n`, `weight`, `loss` and the totals: Σw(X − mean)², and sums
    # over its rows and over its observations.
    squares: bool = True
    row_sums: Mapping[str, pl.Expr] = field(default_factory=dict)
    sums: Mapping[str, pl.Expr] = field(default_factory=dict)
    # A tariff's sums for short exposures, by the names in EXTRAS. Older experience lacks them.
    extras: Mapping[str, pl.Expr] = field(default_factory=dict)
    # Those of the covariates that may be dates. A cell is kept for each of their values.
    regressors: tuple[str, ...] = ()
    # Whether they also split a period's rows, as keys do. If not, the period has their mean.
    split_periods: bool = False
    # The column that multiplies every prediction, and whether a one-way model's cells are made
    # relative to it.
    base_rate: str | None = None
    modifies: bool = False
    # The keys that a tariff fits a curve to, for which no label is just a label.
    ordered: tuple[str, ...] = ()
    # A cell for each observation, where sums are not enough.
    keep_observations: bool = False
    # Any constant inside the rules or the sums, such as a cap. Experience records it, so that cells
    # made with another value are refused.
    variant: str = ""

    @property
    def summed(self) -> bool:
        """Whether reducing sums the rows at all."""
        return self.period is not None or not self.keep_observations

    @property
    def by(self) -> list[str]:
        return [f"by_{index}" for index in range(len(self.by_names))]

    @property
    def keys(self) -> list[str]:
        return [f"key_{index}" for index in range(len(self.key_names))]

    @property
    def row_totals(self) -> list[str]:
        return [*self.totals, *self.row_sums]

    @property
    def averaged(self) -> list[str]:
        """The covariates that a period holds as a weighted mean."""
        splitting = self.regressors if self.split_periods else ()
        return [ours for ours in self.covariates if ours not in splitting]

    @property
    def path(self) -> list[str]:
        return self.by + self.keys

    @property
    def path_names(self) -> dict[str, str]:
        """The user's name for each of `path`."""
        return dict(zip(self.path, self.by_names + self.key_names, strict=True))

    @property
    def labels(self) -> dict[str, str]:
        """The user's name for each of `path` and for the period."""
        return self.path_names | ({} if self.period is None else {"period": self.period})

    def dates(self, schema: pl.Schema) -> tuple[str, ...]:
        """The regressors that are dates."""
        names = (str(self.covariates[ours]) for ours in self.regressors)
        return tuple(name for name in names if schema[name].is_temporal())

    def locate(self, row: Mapping[str, Any]) -> str:
        """A row's keys in the user's words, for a message."""
        keys = (f"{name}={show(row[ours])}" for ours, name in self.labels.items() if ours in row)
        return ", ".join(keys) or "the only risk"


def describe(column: Column) -> str:
    return repr(column) if isinstance(column, str) else str(column)


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def is_band(dtype: pl.DataType) -> bool:
    """How Polars 1 holds pandas' intervals. It does not keep which end is closed."""
    return isinstance(dtype, pl.Struct) and [each.name for each in dtype.fields] == [
        "left",
        "right",
    ]
