"""Everything that a fit holds, as plain data. No model class or expression is part of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

# The roles of an interaction's two factors in its `tables`.
SIDES = ("first", "second")
# Two counts within this factor of each other may be meant for the same claims.
_NEAR = 3


@dataclass(frozen=True, eq=False)
class Term:
    """One part of a prediction.

    Its value comes from the first of `lookups` that knows the row's keys (a lookup is a frame of
    keys and, last, a value), or else from `default`: a number, or a column of the row. It is then
    multiplied by the row's column `times`.

    `along` has further lookups, by portfolio. With "origin", `times` is measured from it. With
    "growth" too, the factor is the exponential of that times this. With "step" too, `times` is a
    period: it may be absent, it is then one step from the origin, and it cannot lie before it.

    A tariff's term has a `kind` and a `name`. Unless it is a slope, `levels` has its table. Its
    `prior` is on the scale on which effects add up. With "levels", that is the `variance` for each
    row of the table, and its effect's `pull`: how far one standard error of that variance moves it.
    With "portfolios", it is each one's variances, and a map has its "pairs" too. Without any, the
    term is not shrunk.

    An ordered factor has the "curve" in its `tables`: its levels' keys, effects and complements.
    An interaction has "effects", and for each of SIDES the first key of each band with a number.
    The sum of a row's two numbers is its place among the effects.
    """

    lookups: tuple[pl.DataFrame, ...]
    default: float | str | None = None
    times: str | None = None
    times_is_date: bool = False
    along: dict[str, pl.DataFrame] = field(default_factory=dict)
    kind: str | None = None
    name: str | None = None
    prior: dict[str, pl.DataFrame] = field(default_factory=dict)
    # What a kind needs beyond `lookups` to find a row's value.
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)

    @property
    def has_levels(self) -> bool:
        return self.kind not in (None, "slope")

    @property
    def is_ordered(self) -> bool:
        return "curve" in self.tables


@dataclass(frozen=True, eq=False)
class Predictor:
    terms: tuple[Term, ...]
    combine: Literal["sum", "product"] = "sum"
    # A column that multiplies the result.
    base_rate: str | None = None


@dataclass(frozen=True, eq=False)
class Record:
    model: str
    title: str
    # The model's arguments as Python text, and what they mean in words.
    arguments: dict[str, str]
    assumptions: list[str]
    by: list[str]
    keys: list[str]
    # Rows, weight and loss: "used", "empty" (no observation) and "left_out" (invalid).
    data: dict[str, dict[str, float]]
    # None for a fit of format 1, which did not keep them.
    warnings: list[str] | None
    # The "version" and the "date" of the fit, and the "periods" that it covers, where known.
    origin: dict[str, str]
    never_negative: bool
    balance: pl.DataFrame
    table: pl.DataFrame
    parameters: pl.DataFrame
    levels: dict[str, pl.DataFrame]
    predictor: Predictor
    # By their `row` in the table. For a tariff's standard errors: the cells, with their `weight`,
    # the GLM's `working` weight, the `dispersion` and each `regressor_<i>`, and beside those any
    # `base` rate. For a trend's chart: the largest risks' `weight` and `observed` mean along the
    # first regressor, `x`.
    design: pl.DataFrame | None = None
    # The fits whose product this is.
    parts: tuple["Record", ...] = ()
    # What a part is called in its product, if it was given a name.
    name: str | None = None
    # The fit before any of its relativities was selected.
    indicated: "Record | None" = None


def part_names(record: Record, parts: Sequence[Record]) -> list[str]:
    """What these of its parts are called."""
    every = record.parts or (record,)
    names = {id(part): f"fit {number}" for number, part in enumerate(every, 1)}
    frequency = weighted_by_exposure(every)
    if (severity := severity_of(frequency, every)) is not None:
        names = {id(frequency): "frequency", id(severity): "severity"}
    return [part.name or names[id(part)] for part in parts]


def severity_of(frequency: Record, parts: Sequence[Record]) -> Record | None:
    """The other of two parts, if its weight is this one's loss: the same claims, or nearly."""
    others = [part for part in parts if part is not frequency]
    if len(others) != 1:
        return None
    (other,), claims = others, frequency.data["used"]["loss"]
    if (frequency.name, other.name) == ("frequency", "severity") or counts_agree(frequency, other):
        return other
    weights, losses = (
        {part.arguments.get(name, part.arguments.get(fallback)) for part in parts}
        for name, fallback in [("weight", "weight"), ("loss", "ratio")]
    )
    near = claims / _NEAR < other.data["used"]["weight"] < claims * _NEAR
    return other if near and len(weights) == len(losses) == 2 else None


def counts_agree(frequency: Record, severity: Record) -> bool:
    claims, weight = frequency.data["used"]["loss"], severity.data["used"]["weight"]
    return math.isclose(claims, weight, rel_tol=1e-9)


def weighted_by_exposure(parts: Sequence[Record]) -> Record:
    paired = [part for part in parts if severity_of(part, parts)]
    named = [part for part in parts if part.name == "frequency"]
    exact = [part for part in paired if any(counts_agree(part, o) for o in parts if o is not part)]
    return [*named, *exact, *paired, parts[0]][0]
