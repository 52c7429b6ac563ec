"""Smooth tariffs against boosted trees on held-out policies. See docs/accuracy.md.

python benchmarks/held_out.py FOLDER [--only france belgium] [--ours]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import polars_cred as cred


class Data(NamedTuple):
    # With the columns `claims`, `years`, and `fold`: null for rows that are never held out.
    rows: pl.DataFrame
    ordered: list[str]
    plain: list[str]
    # The places of a factor that is on a map, with their `long` and `lat`.
    places: pl.DataFrame | None = None

    def tariff(self, **options: Any) -> cred.Multiplicative:
        factors = self.ordered + self.plain
        if self.places is not None:
            key = self.places.columns[0]
            factors.append(key)
            options["neighbours"] = {key: cred.neighbours(self.places, key, x="long", y="lat")}
        return cred.Multiplicative(
            factors, loss="claims", weight="years", smooth=self.ordered, **options
        )

    def features(self, rows: pl.DataFrame) -> Any:
        table = rows.select(
            *self.ordered, *self.plain, *["long", "lat"] * (self.places is not None)
        )
        kinds = {
            name: pl.Enum(self.rows[name].cast(pl.String).unique().sort()) for name in self.plain
        }
        return table.cast(dict.fromkeys(self.plain, pl.String)).cast(kinds).to_pandas()


def thirds(rows: pl.DataFrame, claims: str, years: str | None) -> pl.DataFrame:
    rows = rows.with_columns(claims=claims, years=years or 1.0).filter(pl.col("years") > 0)
    return rows.with_columns(fold=pl.int_range(pl.len()) % 3)


def france(read: Callable[[str], pl.DataFrame]) -> Data:
    policies, split = read("fremtpl2_freq"), read("fremtpl2_split")
    rows = policies.join(split, on="IDpol", maintain_order="left").with_columns(
        years=pl.col("Exposure").clip(upper_bound=1), fold=pl.when("test").then(0)
    )
    ordered = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]
    return Data(rows, ordered, ["Area", "VehBrand", "VehGas", "Region"])


def motorcycles(read: Callable[[str], pl.DataFrame]) -> Data:
    rows = thirds(read("ohlsson_motorcycle"), "antskad", "duration")
    return Data(rows, ["agarald", "fordald"], ["kon", "zon", "mcklass", "bonuskl"])


def australia(read: Callable[[str], pl.DataFrame]) -> Data:
    rows = thirds(read("australian_car"), "numclaims", "exposure")
    return Data(rows, ["veh_value", "veh_age", "agecat"], ["veh_body", "gender", "area"])


def makes(read: Callable[[str], pl.DataFrame]) -> Data:
    rows = thirds(read("french_make_model").drop_nulls("vh_age"), "claim_nb", None)
    plain = ["pol_coverage", "pol_usage", "vh_fuel", "vh_type", "vh_make", "departement"]
    return Data(rows, ["pol_bonus", "drv_age1", "vh_age"], plain)


def belgium(read: Callable[[str], pl.DataFrame]) -> Data:
    places = read("belgian_postcodes")
    rows = thirds(read("belgian_motor"), "nclaims", "expo").join(
        places, on="postcode", maintain_order="left"
    )
    return Data(
        rows, ["ageph", "bm", "power", "agec"], ["coverage", "sex", "fuel", "use", "fleet"], places
    )


def belgium_unseen(read: Callable[[str], pl.DataFrame]) -> Data:
    data = belgium(read)
    return data._replace(
        rows=data.rows.with_columns(fold=(pl.col("postcode").rank("dense") - 1) % 3)
    )


DATA = {
    each.__name__: each for each in (france, motorcycles, australia, makes, belgium, belgium_unseen)
}
Pricer = Callable[[pl.DataFrame, pl.DataFrame], Any]


def pricers(data: Data, peers: bool) -> Iterator[tuple[str, Pricer]]:
    def ours(model: cred.Model) -> Pricer:
        return lambda seen, new: model.fit(seen).predict(new)["estimate"].to_numpy()

    def lightgbm(seen: pl.DataFrame, new: pl.DataFrame) -> Any:
        """The better of 4 and 16 leaves, each stopped early on a tenth of the learning rows."""
        import lightgbm as lgb

        tenth = pl.int_range(pl.len()) % 10 == 0
        learn, check = (
            lgb.Dataset(
                data.features(part),
                (part["claims"] / part["years"]).to_numpy(),
                weight=part["years"].to_numpy(),
            )
            for part in (seen.filter(~tenth), seen.filter(tenth))
        )
        options = {"objective": "poisson", "learning_rate": 0.05, "verbose": -1}
        stop = [lgb.early_stopping(50, verbose=False)]
        fits = [
            lgb.train(options | {"num_leaves": n}, learn, 3_000, [check], callbacks=stop)
            for n in (4, 16)
        ]
        return min(fits, key=lambda fit: fit.best_score["valid_0"]["poisson"]).predict(
            data.features(new)
        )

    def ebm(seen: pl.DataFrame, new: pl.DataFrame) -> Any:
        from interpret.glassbox import ExplainableBoostingRegressor

        model = ExplainableBoostingRegressor(
            objective="poisson_deviance", interactions=8, outer_bags=2
        )
        model.fit(data.features(seen), seen["claims"] / seen["years"], seen["years"])
        return model.predict(data.features(new))

    yield "Flat", lambda seen, _: seen["claims"].sum() / seen["years"].sum()
    factors = data.tariff().factors
    yield "Without shapes", ours(cred.Multiplicative(factors, loss="claims", weight="years"))
    yield "Smooth", ours(data.tariff())
    yield "With interactions", ours(data.tariff(interactions=8))
    yield from [("LightGBM", lightgbm), ("EBM", ebm)] * peers


def deviance(rows: pl.DataFrame, price: Pricer) -> float:
    """100 times the mean Poisson deviance of a held-out policy."""
    found = []
    for fold in rows["fold"].drop_nulls().unique().sort():
        new = rows.filter(fold=fold)
        y = new["claims"].to_numpy()
        mean = price(rows.filter(pl.col("fold").ne_missing(fold)), new) * new["years"].to_numpy()
        found.append(2 * (y * np.log(np.where(y > 0, y, 1) / mean) - y + mean))
    return 100 * np.concatenate(found).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the real data sets, as Parquet")
    parser.add_argument("--only", nargs="+", choices=DATA, default=DATA)
    parser.add_argument("--ours", action="store_true", help="leave out LightGBM and EBM")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.only:
        data = DATA[name](lambda file: pl.read_parquet(options.folder / f"{file}.parquet"))
        scores = (
            f"{label} {deviance(data.rows, price):.3f}"
            for label, price in pricers(data, not options.ours)
        )
        print(f"{name}: {', '.join(scores)}", flush=True)


if __name__ == "__main__":
    main()
