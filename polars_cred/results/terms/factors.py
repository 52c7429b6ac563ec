"""A tariff's terms with an effect for each level: what they share, and the two plain kinds."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.numerics.arrays import Index, Vector
from polars_cred.results.cell_sums import row_column
from polars_cred.results.keys.labels import joined_text, position_of, rows_in
from polars_cred.results.keys.matching import matched_rows
from polars_cred.results.prediction.checks import Unprotected
from polars_cred.results.prediction.rows import PricedRows
from polars_cred.results.terms.priors import EffectPrior, IndependentPrior
from polars_cred.results.terms.term import TariffTerm, TermShape
from polars_cred.shards.lookups import Axis, CodeLookup

# Where every level has a z this high, the neutral effect is no better than a guess.
_NEARLY_FIXED = 0.99


@dataclass(frozen=True)
class PortfolioFactor:
    """One portfolio's levels of a factor, as the relativities need them."""

    term: "FittedFactor"
    # The term's place among the tariff's factors.
    place: int
    # The portfolio's place in the fit, and its rows of the term's `levels`.
    portfolio: int
    rows: slice
    # Its places in the two-way tables of `CellSums`.
    entries: slice
    # Those rows of the term's `listing`, beside their `CellSums`. In a product, any levels that
    # only another part has seen follow them.
    table: pl.DataFrame
    # The rows of `table` on which the base risk lies, with its share in each.
    base: Mapping[int, float] = field(default_factory=lambda: {0: 1.0})

    @property
    def base_effect(self) -> float:
        effects, shares = self.table["effect"].to_numpy()[list(self.base)], list(self.base.values())
        return float(np.prod(effects**shares) if self.term.multiplies else effects @ shares)

    @property
    def seen_levels(self) -> int:
        """How many rows of `table` this fit has seen."""
        return int(self.rows.stop - self.rows.start)

    def level_of(self, values: Sequence[Any]) -> str | None:
        """The level that `predict` would give a risk with these values in the term's columns."""
        keys = [key.alias("key")[self.rows] for key in self.term.keys[-len(self.term.columns) :]]
        try:
            row = matched_rows(keys, [pl.Series([value]) for value in values]).item()
        except ValueError:
            return None
        return None if row is None else str(self.table["level"][row])

    def with_levels(self, levels: pl.DataFrame) -> "PortfolioFactor":
        """With a row for each of these, by `level` and `position`, that it does not have yet."""
        unseen = levels.filter(~pl.col("level").is_in(self.table["level"].implode()))
        if unseen.is_empty():
            return self
        added = self.term.priced_unseen(self, unseen).with_columns(
            weight=0.0, z=0.0, is_off_curve=False
        )
        return replace(self, table=pl.concat([self.table, added], how="diagonal"))


@dataclass(frozen=True, eq=False)
class FittedFactor(TariffTerm):
    """The defaults suit levels that have nothing to do with each other."""

    # The user's columns that make a level.
    columns: tuple[str, ...]
    # The table of `fit.levels`: the `by` keys, `columns`, `n`, `weight`, `observed`, `z`, `effect`.
    levels: pl.DataFrame
    # For each of its rows, the effect that the level's experience alone would give beside the other
    # terms. A fit from release 0.3.0 or before lacks this.
    adjusted: pl.DataFrame | None = field(default=None, kw_only=True)

    shape = TermShape.PLAIN
    # Whether a level borrows from its neighbours, and not just from the average.
    has_neighbours: ClassVar[bool] = False
    # Whether its levels are bands that each fit cuts for itself. The user cannot name a base among
    # them, and two parts of a product do not share them.
    has_own_bands: ClassVar[bool] = False
    # Whether a cell can have a share in several rows of `levels`.
    shares_cells: ClassVar[bool] = False

    @property
    def keys(self) -> list[pl.Series]:
        """The `by` keys and `columns` of `levels`."""
        return self.levels.get_columns()[: self.levels.columns.index("n")]

    @property
    def by(self) -> list[pl.Series]:
        return self.keys[: -len(self.columns)]

    @property
    def direction(self) -> str | None:
        """Whether its effects are to be "increasing" or "decreasing", or None."""
        return None

    @property
    def is_geometric(self) -> bool:
        """Whether it is the logarithm of its `curve` that is straight between two levels."""
        return False

    @property
    def effect_column(self) -> str:
        """The column of the fit's table that has its effects."""
        return f"{self.name}_effect"

    # Its relativities

    def starts(self, portfolio_keys: list[pl.Series]) -> Index:
        """Where each portfolio's rows of `levels` start, and where the last ones end."""
        if not portfolio_keys:
            return np.array([0, self.levels.height])
        places = np.arange(len(portfolio_keys[0]) + 1)
        return np.searchsorted(rows_in(portfolio_keys, self.levels), places)

    @abstractmethod
    def effects_on(self, cells: pl.DataFrame) -> Vector:
        """For each row of a frame with the fit's keys."""

    def row_axis(self, factors: Sequence["FittedFactor"], portfolio_keys: list[pl.Series]) -> Axis:
        """From a cell to its rows of `levels`. `factors` are all of the tariff's."""
        return Axis((CodeLookup(row_column(factors.index(self))),), self.starts(portfolio_keys))

    def entry_axis(self, rows: Axis) -> Axis:
        """From a cell to its places in the two-way tables: its rows, unless it has knots."""
        return rows

    def listing(self) -> pl.DataFrame:
        """`levels` with the `level` as text, its `position` on any scale, and a `complement`."""
        own_keys = self.keys[-len(self.columns) :]
        position = position_of(own_keys[0]) if len(own_keys) == 1 else None
        values = {name: self.levels[name] for name in ("weight", "observed", "z", "effect")}
        return pl.DataFrame({"level": joined_text(own_keys, ":")} | values).with_columns(
            position=pl.lit(None, pl.Float64) if position is None else position,
            complement=pl.lit(None, pl.Float64),
            adjusted=pl.lit(None, pl.Float64)
            if self.adjusted is None
            else self.adjusted.to_series(),
            is_off_curve=False,
        )

    def curve(self, factor: PortfolioFactor) -> pl.DataFrame:
        """The rows of the portfolio's table between which it prices other values, if any."""
        return factor.table.clear()

    def priced_unseen(self, factor: PortfolioFactor, unseen: pl.DataFrame) -> pl.DataFrame:
        """Levels that only another part of a product has seen, with their `effect`."""
        return unseen.with_columns(effect=self.link.neutral)

    def base_rows(
        self, factor: PortfolioFactor, bases: Mapping[str, pl.DataFrame]
    ) -> dict[int, float]:
        """Its `base`, if that follows from the other factors' base levels."""
        return {}

    @abstractmethod
    def prior(self, factor: PortfolioFactor) -> EffectPrior: ...

    # Its repricing

    def with_effects(self, effects: Vector) -> Self:
        """The term with this effect for each row of `levels`."""
        return replace(self, levels=self.levels.with_columns(effect=effects))


@dataclass(frozen=True, eq=False)
class KeyedFactor(FittedFactor):
    """A factor whose levels are values of the user's columns, and so can be looked up."""

    # The keys and the effect of each level that has a price of its own.
    lookup: pl.DataFrame

    def effects_on(self, cells: pl.DataFrame) -> Vector:
        return self.levels["effect"].to_numpy()[rows_in(self.keys, cells)]

    def value(self, rows: PricedRows) -> pl.Expr:
        effect = rows.look_up(self.lookup)
        why = f"{self.name!r} is fixed, or all its levels are almost fully credible"
        rows.check_unseen(effect, self.lookup, self._unprotected(_NEARLY_FIXED, why))
        return effect.fill_null(self.link.neutral)

    def _unprotected(self, least_z: float, why: str) -> Unprotected:
        """The portfolios in which every level with weight has at least this z."""
        by = {str(index): key for index, key in enumerate(self.by)}
        seen = pl.DataFrame(by | {"z": self.levels["z"]}).filter(self.levels["weight"] > 0)
        least = seen.group_by(list(by)).min() if by else seen.min()
        return Unprotected(least.filter(pl.col("z") >= least_z), why)

    def with_effects(self, effects: Vector) -> Self:
        term = super().with_effects(effects)
        # A level without weight is priced as unseen, unless it was selected or has neighbours.
        listed = (self.levels["weight"] > 0) | pl.Series(effects != self.link.neutral)
        lookup = side_by_side([*term.keys, term.levels["effect"]])
        return replace(term, lookup=lookup.filter(listed | self.has_neighbours))


@dataclass(frozen=True, eq=False)
class FixedFactor(KeyedFactor):
    """Each level has full credibility, which is a prior of infinite variance."""

    kind = "fixed"

    def prior(self, factor: PortfolioFactor) -> EffectPrior:
        size = factor.table.height
        return IndependentPrior.of(factor.table["z"], np.full(size, np.inf), np.zeros(size))


@dataclass(frozen=True, eq=False)
class ShrunkFactor(KeyedFactor):
    """Each level is shrunk towards the neutral effect."""

    # For each row of `levels`, on the scale on which effects add up: the prior's `variance`, and
    # the `pull`, which is how far one standard error of the between variance moves the effect.
    level_priors: pl.DataFrame

    kind = "shrunk"

    def prior(self, factor: PortfolioFactor) -> EffectPrior:
        priors, unseen = self.level_priors[factor.rows], factor.table.height - factor.seen_levels
        variance = priors["variance"].extend_constant(priors["variance"].median(), unseen)
        pull = priors["pull"].extend_constant(0.0, unseen)
        return IndependentPrior.of(factor.table["z"], variance.to_numpy(), pull.to_numpy())
