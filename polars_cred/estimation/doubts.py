"""What an estimate can reveal about a portfolio, and how that is reported."""

from dataclasses import dataclass
from functools import partial

import polars as pl

from polars_cred.common.expressions import Groups
from polars_cred.errors import CredibilityWarning, DataError, NothingFittedWarning, counted, warn
from polars_cred.experience.layout import Layout


@dataclass(frozen=True, eq=False)
class Doubt:
    holds: pl.Expr
    message: str


@dataclass(frozen=True, eq=False)
class Shortage(Doubt):
    """Too little data: an error, but with `by` only a warning, so that the rest are priced."""


def no_observations(holds: pl.Expr) -> Shortage:
    return Shortage(holds, "No row has weight, so there are no observations. Supply some.")


def never_twice(holds: pl.Expr, unit: str, supply: str) -> Shortage:
    return Shortage(
        holds,
        f"No {unit} is observed twice, so the within variance cannot be estimated. "
        f"Supply more periods, or give {supply}.",
    )


def only_one(holds: pl.Expr, unit: str, supply: str) -> Shortage:
    return Shortage(
        holds,
        f"Only one {unit} has weight, so the between variance cannot be estimated. "
        f"Supply more {unit}s, or give {supply}.",
    )


def negative_estimates(layout: Layout, cure: str) -> Doubt:
    unfounded = (pl.col("estimate") < 0) & (Groups(layout.by).sum(pl.col("observed") < 0) == 0)
    return Doubt(unfounded, f"Some estimates are negative, though no observed mean is. {cure}")


def any_of(shortages: list[Shortage]) -> pl.Expr:
    return pl.any_horizontal(pl.lit(False), *(shortage.holds for shortage in shortages))


def report(table: pl.LazyFrame, layout: Layout, *doubts: Doubt) -> pl.LazyFrame:
    """The same table, which raises or warns when it is collected."""
    return table.map_batches(partial(_report, layout, doubts))


def _report(layout: Layout, doubts: tuple[Doubt, ...], table: pl.DataFrame) -> pl.DataFrame:
    shortages = [doubt for doubt in doubts if isinstance(doubt, Shortage)]
    remaining, findings = table, []
    for shortage in shortages:
        holds = shortage.holds.fill_null(False)
        short = remaining.filter(holds)
        if short.is_empty():
            continue
        if not layout.by:
            raise DataError(shortage.message)
        findings.append(f"\n- {_where(layout, short)}{shortage.message}")
        remaining = remaining.filter(~holds)
    if findings:
        warn(
            f"Portfolios with too little data get z 0 and their weighted mean:{''.join(findings)}",
            NothingFittedWarning if remaining.is_empty() else CredibilityWarning,
        )
    for doubt in doubts:
        if doubt not in shortages and not (found := remaining.filter(doubt.holds)).is_empty():
            warn(_where(layout, found) + doubt.message)
    return table


def _where(layout: Layout, rows: pl.DataFrame) -> str:
    if not layout.by:
        return ""
    portfolios = rows.select(layout.by).unique(maintain_order=True)
    shown = "; ".join(layout.locate(row) for row in portfolios.head(5).iter_rows(named=True))
    return f"{counted(portfolios.height, 'portfolio')} ({shown}{'; …' * (portfolios.height > 5)}): "
