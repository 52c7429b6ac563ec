"""How the premiums on the fitted data compare with its losses."""

import polars as pl

from polars_cred.common.expressions import quotient


def balance(
    by: list[pl.Series], weight: pl.Series, loss: pl.Series, premium: pl.Series
) -> pl.DataFrame:
    """A row for each portfolio. Its keys are named by position, as the record keeps them."""
    keys = {f"by_{index}": key for index, key in enumerate(by)}
    rows = pl.DataFrame(keys | {"weight": weight, "loss": loss, "premium": premium}).lazy()
    charged = pl.col("premium")
    sums = [pl.sum("weight", "loss"), pl.when(charged.count() > 0).then(charged.sum())]
    totals = rows.group_by(list(keys), maintain_order=True).agg(sums) if keys else rows.select(sums)
    return totals.with_columns(ratio=quotient(charged, pl.col("loss"))).collect()
