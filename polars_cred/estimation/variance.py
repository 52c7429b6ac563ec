"""The variance components that nearly every model needs."""

import polars as pl

from polars_cred.common.expressions import Groups, quotient, without_rounding
from polars_cred.errors import ConvergenceError
from polars_cred.estimation.run import Run

n, weight, observed = pl.col("n"), pl.col("weight"), pl.col("observed")

# Each risk's degrees of freedom for the within variance.
repeats = (n - 1).clip(lower_bound=0)
# After `between_sums`: the unbiased between (co)variance, before truncation at 0.
unbiased = quotient(pl.col("B"), pl.col("c"))


def pooled_within(portfolio: Groups) -> pl.Expr:
    """s² = ΣΣ w (X − X_j)² / Σ (n_j − 1); null if no risk is observed twice."""
    return quotient(portfolio.sum(pl.col("squares")), portfolio.sum(repeats))


def between_sums(
    frame: pl.LazyFrame,
    groups: Groups,
    u: pl.Expr,
    noise: pl.Expr,
    p: pl.Expr,
    q: pl.Expr | None = None,
) -> pl.LazyFrame:
    """Add each group's `members`, `B` and `c`. B/c is the unbiased between (co)variance.

        B = Σ u (p − p̄)(q − q̄) − (J − 1)·noise        c = Σu − Σu²/Σu

    Only members with a positive weight `u` count. With fewer than two, B and c are 0.
    """
    p_bar, total, members = pl.col("p_bar"), pl.col("u_total"), pl.col("members")
    frame = frame.with_columns(u_total=groups.sum(u), members=groups.sum(u > 0))
    frame = frame.with_columns(p_bar=quotient(groups.sum(u * p), total))
    if q is None:
        frame = frame.with_columns(B=groups.sum(u * (p - p_bar) ** 2))
        spread = without_rounding(pl.col("B"), p_bar, total)
    else:
        frame = frame.with_columns(q_bar=quotient(groups.sum(u * q), total))
        spread = groups.sum(u * (p - p_bar) * (q - pl.col("q_bar")))
    several = pl.when(members > 1)
    return frame.with_columns(
        B=several.then(spread - (members - 1) * noise).otherwise(0.0),
        c=several.then(total - groups.sum(u**2) / total).otherwise(0.0),
    )


def between_about(
    groups: Groups, u: pl.Expr, noise: pl.Expr, x: pl.Expr, collective: float
) -> pl.Expr:
    """The unbiased between variance about a known collective. Even one member gives one."""
    return quotient(groups.sum(u * (x - collective) ** 2 - (u > 0) * noise), groups.sum(u))


def z_from_variances(u: pl.Expr, within: pl.Expr, between: pl.Expr) -> pl.Expr:
    """u/(u + within/between), and 0 where there is no weight or no known, positive between."""
    z = pl.when((u > 0) & (between > 0)).then(u / (u + within / between))
    return z.fill_null(0.0)


def pseudo_variance(
    frame: pl.DataFrame,
    portfolio: Groups,
    parents: Groups,
    u: pl.Expr,
    noise: pl.Expr,
    x: pl.Expr,
    start: pl.Expr,
    run: Run,
    collective: float | None = None,
) -> tuple[pl.Series, pl.Series]:
    """Bichsel and Straub's fixed point a = Σ z (x − x_parent)² / (members − parents).

    With the precisions p = z/a = 1/(a + noise/u) it reads Q(a) = Σ p (x − x_parent)² = df.
    1/Q is increasing and concave, so Newton's method on it needs a handful of steps, where plain
    iteration crawls for a small `a`. A `start` of 0 stays, and so does that of a lone member.
    A known `collective` stands for the parents' means. Gives `a` and the steps taken.
    """
    a, p, q, df = pl.col("a"), pl.col("p"), pl.col("q"), pl.col("df")
    moving = pl.col("moving")
    state = frame.select(
        *dict.fromkeys(portfolio.keys + parents.keys),
        u=u,
        noise=noise,
        x=x,
        a=start,
        moving=(start > 0).fill_null(False) & (portfolio.sum(u > 0) > 1),
        siblings=parents.sum(u > 0),
        steps=pl.lit(0.0),
    )
    u, noise, x = pl.col("u"), pl.col("noise"), pl.col("x")
    each = 1 - 1 / pl.col("siblings") if collective is None else 1.0
    state = state.with_columns(df=portfolio.sum(pl.when(u > 0).then(each)))
    centre = parents.mean(x, p) if collective is None else collective
    for _ in run.sweeps(200):
        if not state["moving"].any():
            return state["a"], state["steps"]
        step = (q * (q - df) / (df * pl.col("slope"))).fill_nan(-a)
        state = (
            state.lazy()
            .with_columns(p=pl.when(u > 0).then(1 / (a + noise / u)).otherwise(0.0))
            .with_columns(d=(x - centre) ** 2)
            .with_columns(q=portfolio.sum(p * pl.col("d")), slope=portfolio.sum(p**2 * pl.col("d")))
            .with_columns(next=pl.when(moving).then((a + step).clip(lower_bound=0)).otherwise(a))
            .with_columns(
                a="next",
                steps=pl.col("steps") + moving,
                moving=moving & ((q / df - 1).abs() > 1e-9) & (pl.col("next") != a),
            )
            .collect()
        )
    raise ConvergenceError("The iterative between variance did not converge in 200 iterations.")
