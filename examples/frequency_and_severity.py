"""Compare frequency × severity with one Tweedie fit of the cost, on held-out real policies.

Give it the folder with the data sets that docs/sources.md lists.
"""

import sys
import warnings
from pathlib import Path

import polars as pl

import polars_cred as cred

FRENCH = ["vh_make", ("vh_make", "vh_model"), "departement", "pol_insee_code"]
# The file, its factors, and its exposure, claim count and cost.
PORTFOLIOS = [
    ("french_make_model", FRENCH, pl.lit(1.0), "claim_nb", "claim_amount"),
    (
        "ohlsson_motorcycle",
        ["zon", "mcklass", "agarald", "fordald"],
        "duration",
        "antskad",
        "skadkost",
    ),
    (
        "australian_car",
        ["veh_body", "veh_age", "gender", "area", "agecat"],
        "exposure",
        "numclaims",
        "claimcst0",
    ),
]


def priced(training: pl.DataFrame, test: pl.DataFrame, factors: list) -> pl.DataFrame:
    fits = {
        "frequency": cred.Multiplicative(factors, loss="claims", weight="years"),
        "severity": cred.Multiplicative(factors, loss="cost", weight="claims", power=2),
        "power=1.5": cred.Multiplicative(factors, loss="cost", weight="years", power=1.5),
    }
    for name, model in fits.items():
        test = model.fit(training).predict(test, name, on_unseen="ignore")
    return test.with_columns(
        (pl.col("frequency") * pl.col("severity")).alias("frequency × severity"),
        flat=training["cost"].sum() / training["years"].sum(),
    )


def deviance(rows: pl.DataFrame, model: str) -> float:
    actual, mean = (pl.col("cost") / pl.col("years")).sqrt(), pl.col(model).sqrt()
    return round(
        rows.select((4 * (actual - mean) ** 2 / mean).cred.weighted_mean("years")).item(), 2
    )


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", cred.CredibilityWarning)
    print("Tweedie deviance (power 1.5) over five folds, as a mean over three shuffles")
    for name, factors, years, claims, cost in PORTFOLIOS:
        rows = pl.read_parquet(folder / f"{name}.parquet").with_columns(
            years=years, claims=claims, cost=cost
        )
        rows = rows.filter(pl.col("years") > 0).with_columns(
            pl.col("cost").clip(lower_bound=0), pl.col("claims") * (pl.col("cost") > 0)
        )
        folds = [
            pl.int_range(pl.len()).shuffle(seed) % 5 == fold
            for seed in range(3)
            for fold in range(5)
        ]
        held_out = pl.concat(
            priced(rows.filter(~fold), rows.filter(fold), factors) for fold in folds
        )
        print(
            name,
            {
                model: deviance(held_out, model)
                for model in ("flat", "power=1.5", "frequency × severity")
            },
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
