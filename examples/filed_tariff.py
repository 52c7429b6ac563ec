"""Turn the smooth Belgian frequency tariff into one that can be filed, and measure what that costs.

python examples/filed_tariff.py FOLDER

The folder has belgian_motor.parquet and belgian_postcodes.parquet (see docs/sources.md). The steps
are those of docs/guides/motor-tariff.md. The workbook goes to filing.xlsx.
"""

import sys
from pathlib import Path

import polars as pl

import polars_cred as cred

# The first value of each band.
BANDS = {
    "ageph": [0, 23, 26, 30, 35, 50, 57, 62, 75],
    "bm": [0, 1, 2, 4, 7, 9, 11, 15],
    "power": [0, 35, 45, 55, 75, 100],
    "agec": [0, 2, 16],
}
PLAIN = ["coverage", "sex", "fuel", "use", "fleet"]
COUNTS = {"loss": "nclaims", "weight": "expo"}


def territories(smooth: cred.Fit) -> pl.DataFrame:
    places = smooth.relativities().filter(factor="postcode").sort("relativity")
    share = (pl.col("weight").cum_sum() - pl.col("weight") / 2) / pl.sum("weight")
    territory = (10 * share).cast(int).clip(0, 9) + 1
    return places.select(postcode=pl.col("level").cast(int), territory=territory)


def banded(rows: pl.DataFrame, zones: pl.DataFrame) -> pl.DataFrame:
    bands = {
        f"{name} from": pl.max_horizontal(pl.when(pl.col(name) >= n).then(n) for n in starts)
        for name, starts in BANDS.items()
    }
    return rows.join(zones, on="postcode", how="left", maintain_order="left").with_columns(**bands)


def filed(priced: pl.DataFrame) -> cred.Fit:
    """From banded rows with the `smooth` tariff's prices."""
    factors = [*(f"{name} from" for name in BANDS), *PLAIN, "territory"]
    fit = cred.MarginalTotals(factors, ratio="smooth", weight="expo").fit(priced)
    table = fit.relativities().with_columns(pl.col("relativity").round(2))
    exact = fit.with_relativities(table).relativities()["base_premium"][0]
    premium = fit.balance["premium"].item() * round(exact, 3) / exact
    return fit.with_relativities(table, premium=premium)


def main(folder: Path) -> None:
    rows = pl.read_parquet(folder / "belgian_motor.parquet").cast({"postcode": pl.Int64})
    places = pl.read_parquet(folder / "belgian_postcodes.parquet")
    pairs = {"postcode": cred.neighbours(places, "postcode", x="long", y="lat")}
    model = cred.Multiplicative(
        [*BANDS, *PLAIN, "postcode"], smooth=list(BANDS), neighbours=pairs, **COUNTS
    )

    held_out = []
    for fold in range(3):
        is_new = pl.int_range(pl.len()) % 3 == fold
        smooth = model.fit(rows.filter(~is_new))
        priced = banded(smooth.predict(rows, "smooth"), territories(smooth))
        flat = smooth.balance.select(pl.col("loss") / pl.col("weight")).item()
        new = filed(priced.filter(~is_new)).predict(priced.filter(is_new), "filed")
        held_out.append(new.with_columns(flat=flat))
    scores = pl.concat(held_out).cred.score(["flat", "smooth", "filed"], **COUNTS)
    flat, full, short = scores["deviance"]
    print(f"The filed tariff keeps {(flat - short) / (flat - full):.0%} of the gain in deviance.")

    smooth = model.fit(rows)
    zones = territories(smooth)
    tariff = filed(priced := banded(smooth.predict(rows, "smooth"), zones))
    postcodes = pl.col("postcode").sort().cast(str).str.join(", ")
    sheets = {
        "Territories": zones.group_by("territory").agg(postcodes=postcodes).sort("territory"),
        "Claims by territory": tariff.predict(priced).cred.actual_to_expected(
            "estimate", **COUNTS, by="territory", interval=0.95
        ),
    }
    title = "Belgian motor frequencies, fitted to the smooth tariff's prices"
    tariff.write_excel("filing.xlsx", cells=False, title=title, sheets=sheets)
    print(f"It has {tariff.relativities().height} relativities.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
