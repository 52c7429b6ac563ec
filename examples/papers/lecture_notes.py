"""The classroom examples of Bayesian credibility: a bus fleet, and two conjugate models.

The notes give formulas, not figures. Each is evaluated here beside the library's answer.
"""

import polars as pl

import polars_cred as cred


def bus_fleet(z: float) -> tuple[float, float]:
    """Ten buses that cost 160 each, where the country's cost 250."""
    return z * 1600 + (1 - z) * 2500, pl.select(pl.lit(160).cred.blend(z, 250) * 10).item()


def estimate(values: list[float], prior: cred.Prior, point: str = "mean") -> float:
    years = pl.DataFrame({"risk": 1, "x": values})
    return years.cred.bayes("risk", ratio="x", prior=prior, point=point)["estimate"].item()


def poisson_gamma(counts: list[float], alpha: float, beta: float) -> tuple[float, float]:
    formula = (alpha + sum(counts)) / (beta + len(counts))
    return formula, estimate(counts, cred.PoissonGamma(shape=alpha, rate=beta))


def normal_normal(
    x: list[float], mu: float, sd: float, prior_sd: float, point: str
) -> tuple[float, float]:
    formula = (mu * sd**2 + prior_sd**2 * sum(x)) / (sd**2 + len(x) * prior_sd**2)
    return formula, estimate(x, cred.NormalNormal(mean=mu, prior_sd=prior_sd, sd=sd), point)


def examples() -> pl.DataFrame:
    costs = [1400, 1900, 1500, 1750, 1450]
    rows = [(f"bus fleet, Z = {z}", *bus_fleet(z)) for z in (0.0, 0.5, 1.0)]
    rows.append(("Poisson/gamma", *poisson_gamma([5, 3, 0, 1, 1], alpha=3, beta=3)))
    rows += [
        (f"normal/normal, {point}", *normal_normal(costs, 2500, 500, 250, point))
        for point in ("mean", "median", "mode")
    ]
    return pl.DataFrame(rows, schema=["example", "formula", "library"], orient="row")


if __name__ == "__main__":
    print(examples())
