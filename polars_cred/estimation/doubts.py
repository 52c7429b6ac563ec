"""What an estimate can reveal about a portfolio, and how that is reported."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.common.expressions import Groups
from polars_cred.common.frames import now
from polars_cred.errors import CredibilityWarning, NothingFittedWarning, TooLittleData, counted
from polars_cred.estimation.run import Run
from polars_cred.experience.checked import starts_run
from polars_cred.experience.layout import Layout
from polars_cred.numerics.segments import Segments


@dataclass(frozen=True, eq=False)
class Doubt:
    holds: pl.Expr
    message: str


@dataclass(frozen=True, eq=False)
class Shortage(Doubt):
    """Too little data: an error, but with `by` only a warning, so that the rest are priced."""


NO_OBSERVATIONS = "No row has weight, so there are no observations. Supply some."
NEGATIVE_ESTIMATES = "Some estimates are negative, though no observed mean is."


def no_observations(holds: pl.Expr) -> Shortage:
    return Shortage(holds, NO_OBSERVATIONS)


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
    return Doubt(unfounded, f"{NEGATIVE_ESTIMATES} {cure}")


def few_claims_decide(layout: Layout, estimated: bool) -> Doubt:
    """A large claim on a tiny weight looks like a large difference, and raises everyone's z."""
    columns = [starts_run(layout.by), *map(pl.col, ("weight", "observed", "estimate"))]
    return Doubt(
        pl.map_batches(columns, _few_decide, pl.Boolean) if estimated else pl.lit(False),
        "A few large claims on small weights decide the between variance, so z may be far too high "
        "and a flat rate better. Use `bayes` on the claim counts, and fit the claim sizes apart.",
    )


def _few_decide(columns: Sequence[pl.Series]) -> pl.Series:
    # As windows inside windows, this would take longer than most fits.
    rows = Segments(columns[0].cum_sum().to_numpy().astype(np.intp) - 1)
    w, x, estimate = (column.fill_null(0).to_numpy() for column in columns[1:])
    flat, members = rows.spread(rows.mean(x, w)), rows.sum(w > 0)
    terms = w * (x - flat) ** 2
    # The spread of the means, the part that the estimates take for real, and three small risks'.
    spread, credited = rows.sum(terms), rows.sum(w * (x - flat) * (estimate - flat))
    small, few = terms * (w * rows.spread(members) < rows.spread(rows.sum(w))), np.zeros(rows.count)
    for _ in range(3):
        few += (largest := rows.max(small))
        small[small == rows.spread(largest)] = 0
    stand_out = (few > 0.1 * spread) & (few * members > 20 * spread) & (members >= 40)
    return pl.Series((stand_out & (few > 0.5 * credited) & (credited > 0.05 * spread))[rows.owner])


def any_of(shortages: list[Shortage]) -> pl.Expr:
    return pl.any_horizontal(pl.lit(False), *(shortage.holds for shortage in shortages))


def report(table: pl.LazyFrame, layout: Layout, run: Run, *doubts: Doubt) -> pl.DataFrame:
    """Collect the table. Raise for a shortage, and note in `run` what else holds."""
    solved = now(table)
    # Polars 1 can shrink a condition on constant columns to one value, and then not spread it.
    everywhere = pl.int_range(pl.len()) >= 0
    flags = {str(i): everywhere & doubt.holds.fill_null(False) for i, doubt in enumerate(doubts)}
    remaining = solved.with_columns(**flags).select(*layout.by, *flags)
    short = []
    for flag, doubt in zip(flags, doubts, strict=True):
        if isinstance(doubt, Shortage) and remaining[flag].any():
            if not layout.by:
                raise TooLittleData(doubt.message)
            short.append(f"\n- {_where(layout, remaining.filter(flag))}{doubt.message}")
            remaining = remaining.filter(~pl.col(flag))
    if short:
        kind = NothingFittedWarning if remaining.is_empty() else CredibilityWarning
        run.findings.append(
            kind(
                f"Portfolios with too little data get z 0 and their weighted mean:{''.join(short)}"
            )
        )
    for flag, doubt in zip(flags, doubts, strict=True):
        if remaining[flag].any():
            where = _where(layout, remaining.filter(flag))
            run.findings.append(CredibilityWarning(where + doubt.message))
    return solved


def _where(layout: Layout, rows: pl.DataFrame) -> str:
    if not layout.by:
        return ""
    portfolios = rows.select(layout.by).unique(maintain_order=True)
    shown = "; ".join(layout.locate(row) for row in portfolios.head(5).iter_rows(named=True))
    return f"{counted(portfolios.height, 'portfolio')} ({shown}{'; …' * (portfolios.height > 5)}): "
