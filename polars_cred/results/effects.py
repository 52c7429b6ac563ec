"""A tariff's terms, portfolio by portfolio."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.segments import ratio
from polars_cred.results.labels import joined_text, portfolio_of_rows, rows_in
from polars_cred.results.record import Record, Term


@dataclass(frozen=True)
class Slope:
    value: float
    barycentre: float
    is_date: bool
    # The regressor in each cell.
    cells: Vector


@dataclass(frozen=True)
class Factor:
    term: Term
    # Each `level` as text, its `weight`, `observed`, mean `base` rate, `z` and `effect`, and the
    # `variance` and `pull` of its prior.
    table: pl.DataFrame
    # The level of each cell with weight.
    codes: Index

    def on(self, levels: pl.DataFrame, neutral: float) -> tuple["Factor", Index]:
        """The factor with any of these levels that it has not seen, and where they all are."""
        unseen = levels.filter(~pl.col("level").is_in(self.table["level"].implode()))
        added = unseen.select(
            "level",
            weight=0.0,
            z=0.0,
            pull=0.0,
            effect=neutral,
            variance=self.table["variance"].median(),
        )
        table = pl.concat([self.table, added], how="diagonal")
        return replace(self, table=table), rows_in([table["level"]], levels)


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
        parts = {
            name: replace(
                factor,
                table=factor.table[slice(*edges[index : index + 2])],
                codes=factor.codes[rows[own]] - edges[index],
            )
            for name, (factor, edges) in factors.items()
        }
        weight, working, noise = (
            cells[name][own].to_numpy() for name in ("weight", "working", "dispersion")
        )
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
    codes = rows_in(keys, rows)
    table = pl.DataFrame(
        {"level": joined_text(keys[width:], ":")}
        | {name: level[name] for name in ("weight", "observed", "z", "effect")}
    ).with_columns(base=1.0, variance=np.inf, pull=0.0)
    if "levels" in term.prior:
        table = table.with_columns(term.prior["levels"])
    if record.predictor.base_rate is not None:
        expected = (rows["weight"] * rows["base_rate"]).fill_null(0).to_numpy()
        total = np.bincount(codes, expected, level.height)
        table = table.with_columns(base=ratio(total, level["weight"].to_numpy()))
    owner = portfolio_of_rows(level, width).to_numpy()
    return Factor(term, table, codes), np.searchsorted(owner, np.arange(record.balance.height + 1))
