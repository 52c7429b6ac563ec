"""A tariff's terms, portfolio by portfolio."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.ordering import Order
from polars_cred.numerics.segments import ratio
from polars_cred.results.labels import as_text, joined_text, portfolio_of_rows, position_of, rows_in
from polars_cred.results.record import SIDES, Record, Term


@dataclass(frozen=True)
class Slope:
    value: float
    barycentre: float
    is_date: bool
    # The regressor in each cell.
    cells: Vector


@dataclass(frozen=True)
class Side:
    """One of an interaction's two factors."""

    name: str
    ordered: bool
    # Each band's first `level` and its `position`. The band of all other levels has nulls.
    firsts: pl.DataFrame

    @property
    def count(self) -> int:
        return self.firsts.height

    def bands(self, levels: pl.DataFrame) -> Index:
        """Each level's band, or −1."""
        if self.ordered:
            position = levels["position"].to_numpy()
            band = np.searchsorted(self.firsts["position"].to_numpy(), position, "right") - 1
            return np.where(np.isnan(position), -1, np.maximum(band, 0))
        band = rows_in([self.firsts["level"]], levels)
        return np.where((band < 0) & self.firsts["level"].has_nulls(), self.count - 1, band)


@dataclass(frozen=True)
class Factor:
    term: Term
    # Each `level` as text, its `position` in any order, its `weight`, `observed`, mean `base` rate,
    # `z`, `effect` and `complement`, and the `variance` and `pull` of a prior for each level.
    table: pl.DataFrame
    # The level of each cell with weight.
    codes: Index
    # The variances of a prior that ties levels together, and an interaction's two factors.
    variances: dict[str, float] = field(default_factory=dict)
    sides: tuple[Side, ...] = ()
    # How many of the table's rows are the fit's own.
    fitted: int = 0

    def on(self, levels: pl.DataFrame, neutral: float) -> tuple["Factor", Index]:
        """The factor with any of these levels that it has not seen, and where they all are."""
        unseen = levels.filter(~pl.col("level").is_in(self.table["level"].implode()))
        variance = self.table["variance"].median()
        added = unseen.with_columns(weight=0.0, z=0.0, pull=0.0, effect=neutral, variance=variance)
        if self.term.is_ordered and unseen.height:
            if isinstance(dtype := self.term.lookups[0].dtypes[-2], pl.Enum):
                added = added.with_columns(
                    position=position_of(unseen["level"].cast(dtype, strict=False))
                )
            effect = self.between(added["position"].to_numpy(), neutral)
            added = added.with_columns(effect=effect, complement=effect)
        table = pl.concat([self.table, added], how="diagonal")
        return replace(self, table=table), rows_in([table["level"]], levels)

    def between(self, x: Vector, neutral: float) -> Vector:
        """The effects of an ordered factor at positions that it has not seen."""
        seen = self.table.filter(pl.col("weight") > 0)
        if seen.is_empty():
            return np.full(len(x), neutral)
        position, effect, curve = (
            seen[name].to_numpy() for name in ("position", "effect", "complement")
        )
        order = Order(np.zeros(seen.height, dtype=np.intp), position)
        found = order.priced(effect, curve, np.zeros(len(x), dtype=np.intp), x)
        return np.where(np.isnan(x), neutral, found)

    def cells_of(self, first: pl.DataFrame, second: pl.DataFrame) -> tuple[Index, Index]:
        """An interaction's row is the sum of these, for levels of its two factors. Or it is < 0."""
        one, other = (
            side.bands(each) for side, each in zip(self.sides, (first, second), strict=True)
        )
        none = -self.table.height
        return np.where(one < 0, none, one * self.sides[1].count), np.where(other < 0, none, other)


@dataclass(frozen=True)
class Effects:
    """One portfolio of one tariff."""

    collective: float
    factors: dict[str, Factor]
    slopes: dict[str, Slope]
    # For each cell with weight.
    weight: Vector
    working: Vector
    dispersion: float


def portfolios(record: Record) -> Iterator[tuple[pl.DataFrame, Effects]]:
    """Each portfolio's `by` keys, named by position, and its effects."""
    assert record.design is not None
    cells, width, count = record.design, len(record.by), record.balance.height
    rows, terms = cells["row"].to_numpy(), record.predictor.terms
    portfolio = portfolio_of_rows(record.table, width).to_numpy()
    cell_edges = np.searchsorted(portfolio[rows], np.arange(count + 1))

    def parameter(name: str, term: str | None = None) -> Vector:
        found = record.parameters
        wanted = (found["parameter"] == name) & found["term"].eq_missing(term)
        return found["value"].filter(wanted).to_numpy()

    lines = {
        str(term.name): (term, parameter("slope", term.name), parameter("barycentre", term.name))
        for term in terms
        if term.kind == "slope"
    }
    factors = {str(term.name): _factor(record, term) for term in terms if term.has_levels}
    collective = terms[0].lookups[0][:, -1].to_numpy()
    rates = None
    if record.predictor.base_rate is not None:
        rates = (cells["base"] if "base" in cells else record.table["base_rate"][rows]).to_numpy()
    for index in range(count):
        own = slice(*cell_edges[index : index + 2])
        slopes = {
            name: Slope(
                values[index],
                centres[index],
                term.times_is_date,
                cells[f"regressor_{place}"][own].to_numpy(),
            )
            for place, (name, (term, values, centres)) in enumerate(lines.items())
        }
        parts: dict[str, Factor] = {}
        for name, (factor, edges) in factors.items():
            table = factor.table[slice(*edges[index : index + 2])]
            prior = factor.term.prior.get("portfolios")
            variances = {} if prior is None else prior.row(index, named=True)
            part = replace(factor, table=table, variances=variances, fitted=table.height)
            if "effects" not in factor.term.tables:
                parts[name] = replace(part, codes=factor.codes[rows[own]] - edges[index])
            elif table.height:
                parts[name] = _interaction(part, record, parts, edges[index])
        weight, working, noise = (
            cells[name][own].to_numpy() for name in ("weight", "working", "dispersion")
        )
        base = None if rates is None else rates[own]
        parts = {name: _with_base(part, weight, base) for name, part in parts.items()}
        yield (
            record.balance[index, :width] if width else pl.DataFrame(),
            Effects(
                collective[index],
                parts,
                slopes,
                weight,
                working,
                noise[0] if len(noise) else np.nan,
            ),
        )


def _factor(record: Record, term: Term) -> tuple[Factor, Index]:
    """For all portfolios and the table's rows; and where each portfolio's levels start."""
    level, width, rows = record.levels[str(term.name)], len(record.by), record.table
    keys = level.get_columns()[: level.columns.index("n")]
    position = position_of(keys[-1]) if len(keys) == width + 1 else None
    table = pl.DataFrame(
        {"level": joined_text(keys[width:], ":")}
        | {name: level[name] for name in ("weight", "observed", "z", "effect")}
    ).with_columns(
        position=pl.lit(None, pl.Float64) if position is None else position,
        complement=level[:, -1] if "portfolios" in term.prior else pl.lit(None, pl.Float64),
        variance=np.inf,
        pull=0.0,
    )
    if "effects" in term.tables:
        table = table.with_columns(down=keys[-2], across=keys[-1])
    if "levels" in term.prior:
        table = table.with_columns(term.prior["levels"])
    codes = np.empty(0, dtype=np.intp) if "effects" in term.tables else rows_in(keys, rows)
    return Factor(term, table, codes), level_starts(record, level)


def level_starts(record: Record, level: pl.DataFrame) -> Index:
    """Where each portfolio's rows of one of `levels` start, and where the last ones end."""
    if not record.by:
        return np.array([0, level.height])
    keys = [key.alias(name) for key, name in zip(record.balance, record.by, strict=False)]
    return np.searchsorted(rows_in(keys, level), np.arange(record.balance.height + 1))


def _interaction(part: Factor, record: Record, others: dict[str, Factor], start: int) -> Factor:
    """With its sides and its codes, in the portfolio whose rows of the table begin at `start`."""
    first, second = (part.term.tables[role] for role in SIDES)
    own = first.filter(first[:, -1].is_between(start, start + part.table.height - 1))
    if record.by:
        by = [key.head(1) for key in own.get_columns()[:-2]]
        second = second.filter(rows_in(by, second) == 0)
    sides = []
    for key in (own[:, -2], second[:, -2]):
        factor = others[key.name]
        position = position_of(key) if factor.term.is_ordered else np.full(len(key), np.nan)
        firsts = pl.DataFrame({"level": as_text(key), "position": position})
        sides.append(Side(key.name, factor.term.is_ordered, firsts))
    part, (one, other) = replace(part, sides=tuple(sides)), (others[side.name] for side in sides)
    rows, columns = part.cells_of(one.table, other.table)
    return replace(part, codes=rows[one.codes] + columns[other.codes])


def _with_base(factor: Factor, weight: Vector, base: Vector | None) -> Factor:
    """With each level's mean base rate, from those of the cells."""
    if base is None:
        return replace(factor, table=factor.table.with_columns(base=1.0))
    size = factor.table.height
    total, expected = (np.bincount(factor.codes, each, size) for each in (weight, weight * base))
    return replace(
        factor, table=factor.table.with_columns(base=ratio(expected, total.astype(float)))
    )
