"""What the largest claim does to linear and to robust premiums, and what robustness costs.

The claims are simulated. To use your own, give a Parquet file of single claims, its risk column
and its amount column.
"""

import sys

import numpy as np
import polars as pl

import polars_cred as cred

MODELS = {
    "buhlmann": cred.Buhlmann,
    "robust": cred.Robust,
    "robust_prior": cred.RobustPrior,
    "trimmed": cred.Trimmed,
}


def simulate(seed: int, outliers: float) -> tuple[pl.DataFrame, np.ndarray]:
    """300 risks with Gamma(4) scales and 8 exponential claims, some replaced by 30 scales."""
    random = np.random.default_rng(seed)
    scale, size = random.gamma(4, size=300), random.exponential(size=(300, 8))
    size[random.random(size.shape) < outliers] = 30
    claims = pl.DataFrame({"risk": np.repeat(range(300), 8), "x": (size * scale[:, None]).ravel()})
    return claims, scale * (1 - outliers + 30 * outliers)


def relative_errors(outliers: float) -> dict[str, float]:
    """Each model's squared error against the true means, over Bühlmann's, for a dozen seeds."""
    errors = dict.fromkeys(MODELS, 0.0)
    for seed in range(12):
        claims, truth = simulate(seed, outliers)
        for name, model in MODELS.items():
            errors[name] += (
                (model("risk", ratio="x").estimate(claims)["estimate"] - truth) ** 2
            ).sum()
    return {name: error / errors["buhlmann"] for name, error in errors.items()}


def effect_of_largest(claims: pl.DataFrame) -> pl.DataFrame:
    """The premiums without the largest claim and with it."""
    claims = claims.sort("x")
    owner, rows = pl.col("risk") == claims["risk"][-1], []
    for name, model in MODELS.items():
        for label, data in [("without", claims.head(-1)), ("with", claims)]:
            table = model("risk", ratio="x").estimate(data)
            own, others = table.filter(owner)["estimate"], table.filter(~owner)["estimate"]
            rows.append((name, label, own.mean(), others.mean(), others.std(), table["z"].mean()))
    columns = ["model", "largest claim", "its risk", "the others", "their spread", "mean z"]
    return pl.DataFrame(rows, schema=columns, orient="row")


def main() -> None:
    if len(sys.argv) > 1:
        file, risk, amount = sys.argv[1:]
        claims = pl.read_parquet(file).select(risk=risk, x=amount)
    else:
        for outliers in (0.05, 0):
            errors = ", ".join(f"{n} {e:.2f}" for n, e in relative_errors(outliers).items())
            print(f"Squared error with {outliers:.0%} outliers: {errors}")
        claims = pl.concat([simulate(0, 0)[0], pl.DataFrame({"risk": [0], "x": [2000.0]})])
    with pl.Config(float_precision=2):
        print(effect_of_largest(claims))


if __name__ == "__main__":
    main()
