"""Build a motor frequency tariff, and score it on policies that it has not seen.

Age is fixed, as in a GLM. Make, model and district have many thin levels, and are shrunk. The
policies are simulated. Given french_make_model.parquet (see docs/sources.md), it scores that
instead.
"""

import sys

import numpy as np
import polars as pl

import polars_cred as cred


def simulated_policies(count: int = 100_000) -> pl.DataFrame:
    random = np.random.default_rng(0)
    age, model, district = (random.integers(size, size=count) for size in (4, 400, 300))
    frequency = 0.15 * np.array([1.8, 1.1, 0.9, 1.0])[age]
    frequency *= random.gamma(30, 1 / 30, 20)[model // 20] * random.gamma(20, 1 / 20, 400)[model]
    frequency *= random.gamma(15, 1 / 15, 300)[district]
    return pl.DataFrame(
        {
            "age": np.array(["18-25", "26-40", "41-60", "61+"])[age],
            "make": model // 20,
            "model": model % 20,
            "district": district,
            "claims": random.poisson(frequency),
        }
    )


def deviance(fit: cred.Fit, policies: pl.DataFrame) -> float:
    """The mean Poisson deviance. It is infinite if a policy priced at 0 has a claim."""
    y, mean = pl.col("claims"), pl.col("estimate")
    unit = 2 * (pl.when(y > 0).then(y * (y / mean).log()).otherwise(0) - (y - mean))
    return fit.predict(policies).select(unit.mean()).item()


def main() -> None:
    if len(sys.argv) > 1:
        policies = pl.read_parquet(sys.argv[1]).rename({"claim_nb": "claims"})
        factors = ["vh_make", ("vh_make", "vh_model"), "departement", "pol_insee_code"]
        fixed, classical = [], ["vh_make", "departement"]
    else:
        policies = simulated_policies()
        factors = ["age", "make", ("make", "model"), "district"]
        fixed, classical = ["age"], ["age", ("make", "model"), "district"]
    held_out = pl.int_range(pl.len()) % 5 == 0
    policies = policies.with_columns(all=1)
    training, test = policies.filter(~held_out), policies.filter(held_out)

    fits = {
        "flat mean": cred.MarginalTotals("all", loss="claims").fit(training),
        "marginal totals": cred.MarginalTotals(classical, loss="claims").fit(training),
        "credibility": cred.Multiplicative(factors, fixed=fixed, loss="claims").fit(training),
    }
    print(fits["credibility"], fits["credibility"].levels[factors[0]], sep="\n\n")
    priced = test.filter(fits["marginal totals"].predict(test)["estimate"] > 0)
    print(f"\nPoisson deviance on {test.height:,} held-out policies,")
    print(f"and on the {priced.height:,} of them that marginal totals prices above 0")
    for name, fit in fits.items():
        print(f"  {name:<16} {deviance(fit, test):7.5f}  {deviance(fit, priced):7.5f}")


if __name__ == "__main__":
    main()
