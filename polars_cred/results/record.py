"""Everything that a fit holds, as plain data. No model class or expression is part of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from polars_cred.diagnostics import Diagnostic
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.results.cell_sums import CellSums
from polars_cred.results.terms.factors import FittedFactor
from polars_cred.results.terms.lookups import Lookup
from polars_cred.results.terms.slope import FittedSlope
from polars_cred.results.terms.term import FittedTerm, Link, link_of


@dataclass(frozen=True, eq=False)
class Predictor:
    """A prediction is the sum or the product of the terms. A tariff's first is its collective."""

    terms: tuple[FittedTerm, ...]
    multiplies: bool = False
    # A column that multiplies the result.
    base_rate: str | None = None

    @property
    def link(self) -> Link:
        return link_of(self.multiplies)

    @property
    def collective(self) -> pl.DataFrame:
        """A tariff's lookup of each portfolio's rate where every effect is neutral."""
        first = self.terms[0]
        assert isinstance(first, Lookup)
        return first.lookups[0]

    @property
    def collectives(self) -> Vector:
        return self.collective[:, -1].to_numpy()

    @property
    def factors(self) -> list[FittedFactor]:
        """A tariff's terms that have an effect for each level. Other models have none."""
        return [term for term in self.terms if isinstance(term, FittedFactor)]

    @property
    def slopes(self) -> list[FittedSlope]:
        """A tariff's regressors."""
        return [term for term in self.terms if isinstance(term, FittedSlope)]

    @property
    def varies_in_cells(self) -> bool:
        """Whether rows with the same keys can get different predictions."""
        return self.base_rate is not None or any(term.reads_a_number for term in self.terms)


class Roles(NamedTuple):
    """What the parts of a product are, by their place. See `products/roles.py`."""

    # The part whose weight is the exposure.
    frequency: int = 0
    # The other of two parts, if its weight is the claims that the frequency counts.
    severity: int | None = None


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
    diagnostics: list[Diagnostic] | None
    # The "version" and the "date" of the fit, and the "periods" that it covers, where known.
    origin: dict[str, str]
    # Whether no observed loss was negative.
    never_negative: bool
    # False if the estimates are not on the scale of the observations, as a tail shape is not.
    estimates_rates: bool
    # A row for each portfolio, in order. Its `by` keys are named by position.
    balance: pl.DataFrame
    # Without the factors' effects, unless it is from an earlier release. See `effects.py`.
    table: pl.DataFrame
    parameters: pl.DataFrame
    predictor: Predictor
    # The tables of `levels` that belong to no term, such as a hierarchy's.
    other_levels: dict[str, pl.DataFrame]
    # The last columns of a tariff's table, as the user gets it.
    effect_columns: Sequence[str] = ()
    # For a tariff's standard errors: the cells, by their `row` in the table, with their `weight`,
    # the GLM's `working` weight, the `dispersion`, each `regressor_<i>` and any `base` rate.
    cells: pl.DataFrame | None = None
    # A tariff without cells has an empty table. In their place it has their sums, unless it is a
    # product; the table's `counts`; and narrow bands of its estimates, for the lift chart.
    cell_sums: CellSums | None = None
    cell_counts: dict[str, float] | None = None
    lift: pl.DataFrame | None = None
    # For a trend's chart: the largest risks, by their `row` in the table, with their `weight` and
    # `observed` mean at values `x` of the first regressor.
    observed_points: pl.DataFrame | None = None
    # The fits whose product this is.
    parts: tuple["Record", ...] = ()
    roles: Roles = Roles()
    # What a part is called in its product, if the user gave it a name.
    name: str | None = None
    # The fit before any of its relativities was selected.
    indicated: "Record | None" = None

    @property
    def levels(self) -> dict[str, pl.DataFrame]:
        return self.other_levels | {term.name: term.levels for term in self.predictor.factors}

    @property
    def keeps_cells(self) -> bool:
        return self.cell_counts is None

    @property
    def counts(self) -> dict[str, float]:
        """How many "observations" and "estimates" the whole table has."""
        return self.cell_counts or {
            "observations": float(self.table["n"].sum()),
            "estimates": self.table.height,
        }

    @property
    def tariff_cells(self) -> pl.DataFrame:
        assert self.cells is not None
        return self.cells

    @property
    def portfolio_keys(self) -> list[pl.Series]:
        """The `by` columns under the user's names, with a row for each portfolio."""
        return [key.alias(name) for key, name in zip(self.balance, self.by, strict=False)]

    @property
    def each_part(self) -> tuple["Record", ...]:
        """The parts of a product, with the frequency first. Any other fit is its own only part."""
        return tuple(self.parts[place] for place in self.part_order) or (self,)

    @property
    def part_order(self) -> list[int]:
        """The places in `parts` of `each_part`."""
        return sorted(range(len(self.parts)), key=lambda place: place != self.roles.frequency)

    @property
    def key_dtypes(self) -> dict[str, pl.DataType]:
        return {name: part.table.schema[name] for part in self.each_part for name in part.keys}

    @property
    def has_relativities(self) -> bool:
        if self.parts:
            return all(part.has_relativities and part.predictor.multiplies for part in self.parts)
        return bool(self.predictor.factors)

    def name_of(self, part: "Record") -> str:
        """What one of its parts is called."""
        place = [each is part for each in self.parts or (self,)].index(True)
        return part_names(self.parts or (self,), self.roles)[place]

    def parameter(self, name: str, term: str | None = None) -> Vector:
        """Its value in each portfolio."""
        return self.parameters["value"].filter(self._is_parameter(name, term)).to_numpy()

    def with_parameter(self, name: str, term: str | None, values: Array) -> "Record":
        rows = self._is_parameter(name, term).arg_true()
        column = self.parameters["value"].clone().scatter(rows, pl.Series(values, nan_to_null=True))
        return replace(self, parameters=self.parameters.with_columns(column))

    def _is_parameter(self, name: str, term: str | None) -> pl.Series:
        return (self.parameters["parameter"] == name) & self.parameters["term"].eq_missing(term)


def part_names(parts: Sequence[Record], roles: Roles) -> list[str]:
    """Each part's own name, or else its role, or else its number."""
    by_role = {roles.frequency: "frequency", roles.severity: "severity"}
    return [
        part.name or (f"fit {place + 1}" if roles.severity is None else by_role[place])
        for place, part in enumerate(parts)
    ]
