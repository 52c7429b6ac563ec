"""A policy's own claims as a feature for boosted trees, with and without a leak.

Give it french_motor_panel.parquet (see docs/sources.md). It needs scikit-learn.
"""

import sys
import warnings

import polars as pl
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.preprocessing import TargetEncoder

import polars_cred as cred

FACTORS = ["Usage", "VehType", "VehPower"]
FREQUENCY = pl.col("NbClaim") / pl.col("Expo")


def deviance(training: pl.DataFrame, test: pl.DataFrame, features: list[str]) -> float:
    trees = HistGradientBoostingRegressor(
        loss="poisson", categorical_features=[0, 1, 2], random_state=0
    )
    trees.fit(
        training[features].to_numpy(), training.select(FREQUENCY).to_series(), training["Expo"]
    )
    predicted = trees.predict(test[features].to_numpy())
    return mean_poisson_deviance(
        test.select(FREQUENCY).to_series(), predicted, sample_weight=test["Expo"]
    )


def main(path: str) -> None:
    warnings.simplefilter("ignore", cred.CredibilityWarning)
    panel = pl.read_parquet(path).with_columns(pl.col(FACTORS).rank("dense") - 1)
    training, test = panel.filter(pl.col("Year") < 2007), panel.filter(Year=2007)
    model = cred.BuhlmannStraub("IDpol", loss="NbClaim", weight="Expo")
    fit = model.fit(training)
    ahead, encoder = fit.predict(test), TargetEncoder(target_type="continuous")
    encoded = encoder.fit_transform(
        training[["IDpol"]].to_numpy(), training.select(FREQUENCY).to_series()
    )
    features = {
        "the fitted table, joined back": (fit.predict(training), ahead),
        "TargetEncoder": (
            training.with_columns(estimate=encoded[:, 0]),
            test.with_columns(estimate=encoder.transform(test[["IDpol"]].to_numpy())[:, 0]),
        ),
        "held_out by folds": (training.cred.held_out(model, folds=5), ahead),
        "held_out by period": (training.cred.held_out(model, period="Year"), ahead),
    }
    print(f"Poisson deviance in 2007\n{'no feature':<32}{deviance(training, test, FACTORS):.3f}")
    for name, rows in features.items():
        print(f"{name:<32}{deviance(*rows, [*FACTORS, 'estimate']):.3f}")


if __name__ == "__main__":
    main(sys.argv[1])
