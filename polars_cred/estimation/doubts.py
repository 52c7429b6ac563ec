"""What an estimate can reveal about a portfolio, and how that is reported."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.common.expressions import Groups
from polars_cred.common.frames import in_memory
from polars_cred.errors import CredibilityWarning, NothingFittedWarning, TooLittleData, counted
from polars_cred.estimation import outliers
from polars_cred.estimation.run import Run
from polars_cred.experience.checked import starts_run
from polars_cred.experience.layout import Layout
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import Segments, ratio


@dataclass(frozen=True, eq=False)
class Doubt:
    holds: pl.Expr
    message: str
    # Where `holds` gives numbers, and is shared with other doubts: the one that means this doubt.
    case: int = 1


@dataclass(frozen=True, eq=False)
class Shortage(Doubt):
    """Too little data: an error, but with `by` only a warning, so that the rest are priced."""


NO_OBSERVATIONS = "No row has weight, so there are no observations. Supply some."
FEW_DECIDE = (
    "A few large observations decide the variances, so z may be far off. Check those rows. "
)
_COSTS_CURE = "For claim costs, use `bayes` on the claim counts, and fit the claim sizes apart."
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


def few_claims_decide(
    layout: Layout,
    estimated: bool,
    *,
    within: pl.Expr | None = None,
    squares: pl.Expr | None = None,
    is_robust: bool = False,
) -> Iterator[Doubt]:
    """A large observation can look like a large difference between risks, and raise every z.

    `within` is for a given one, and `squares` stands in for the column of that name.
    """
    if not estimated:
        return
    columns = [
        starts_run(layout.by),
        *map(pl.col, ("n", "weight", "observed", "estimate", "loss")),
        pl.col("squares") if squares is None else squares,
        *([] if within is None else [within + 0 * pl.col("weight")]),
    ]
    kind = pl.map_batches(columns, _few_decide, pl.UInt8)
    yield Doubt(kind, FEW_DECIDE + _cure_for_counts(layout), 1)
    yield Doubt(kind, FEW_DECIDE + _COSTS_CURE, 2)
    other = "If they are right, use `trimmed`."
    other = "Truncate more, or use `multiplicative` with `cap`." if is_robust else other
    yield Doubt(kind, FEW_DECIDE + other, 3)


def _cure_for_counts(layout: Layout) -> str:
    expected = "" if layout.base_rate is None else ", and the expected counts as its `weight`"
    return f"If they are right, use `bayes` with prior=PoissonGamma(){expected}."


def are_counts(portfolios: Segments, loss: Vector, dispersion: Vector) -> Mask:
    """Whole numbers, which vary not much more than Poisson's."""
    return ~portfolios.any(np.abs(loss - np.round(np.abs(loss))) > 1e-6) & ~(dispersion > 10)


def _few_decide(columns: Sequence[pl.Series]) -> pl.Series:
    """0, or where they do: 1 for counts, 2 for costs that are often 0, 3 for other amounts."""
    # As windows inside windows, this would take longer than most fits.
    rows = Segments(columns[0].cum_sum().to_numpy().astype(np.intp) - 1)
    n, w, x, estimate, loss, squares, *given = (
        column.cast(pl.Float64).fill_null(0).to_numpy() for column in columns[1:]
    )
    flat = rows.mean(x, w)
    within = (
        rows.max(given[0]) if given else ratio(rows.sum(squares), rows.sum(np.maximum(n - 1, 0)))
    )
    distance, share = (x - rows.spread(flat)) * (w > 0), ratio(w, rows.spread(rows.sum(w)))
    spread = rows.sum(w * distance**2) - (rows.sum(w > 0) - 1) * within
    risks = outliers.Risks(
        rows,
        n,
        w,
        distance,
        estimate - rows.spread(flat),
        ratio(squares + w * distance**2 * (n == 1), w * np.maximum(n - 1, 1)),
        within,
        ratio(spread, rows.sum(w * (1 - share))),
        within_is_given=bool(given),
    )
    amounts = np.where(rows.any((x <= 0) & (w > 0)), 2, 3)
    kind = np.where(are_counts(rows, loss, ratio(within, flat)), 1, amounts)
    return pl.Series(
        (kind * (outliers.few_decide(risks) & (within > 0)))[rows.owner], dtype=pl.UInt8
    )


def any_of(shortages: list[Shortage]) -> pl.Expr:
    return pl.any_horizontal(pl.lit(False), *(shortage.holds for shortage in shortages))


def report(table: pl.LazyFrame, layout: Layout, run: Run, *doubts: Doubt) -> pl.DataFrame:
    """Collect the table. Raise for a shortage, and note in `run` what else holds."""
    solved = in_memory(table)
    # Polars 1 can shrink a condition on constant columns to one value, and then not spread it.
    ones = (pl.int_range(pl.len()) >= 0).cast(pl.UInt8)
    shared = {f"case {id(doubt.holds)}": ones * doubt.holds.cast(pl.UInt8) for doubt in doubts}
    flags = {
        str(i): pl.col(f"case {id(doubt.holds)}").eq_missing(doubt.case)
        for i, doubt in enumerate(doubts)
    }
    remaining = solved.with_columns(**shared).select(*layout.by, **flags)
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
