"""Tariffs whose true curves are known. Run it for the docs' figures."""

import numpy as np
import polars as pl
from support import quietly

import polars_cred as cred

POWERS = {"counts": 1, "costs": 1.5, "sizes": 2}
LEVELS = np.arange(50)
CURVES = {
    "flat": 0.0 * LEVELS,
    "bowl": 0.8 * (LEVELS / 24.5 - 1) ** 2,
    "step": 0.5 * (LEVELS >= 20),
}


def simulated(kind, seeds, curves=CURVES, interaction=0.0):
    """About 1,200 claims in each portfolio, on levels of very unequal size."""
    parts, count = [], 1_200 if kind == "sizes" else 12_000
    for seed in seeds:
        random, shares = np.random.default_rng(seed), np.exp(-(((LEVELS - 20) / 18) ** 2))
        keys = {name: random.choice(LEVELS, count, p=shares / shares.sum()) for name in CURVES}
        log = sum(curves[name][keys[name]] for name in curves)
        truth = 0.1 * np.exp(log + interaction * (keys["flat"] < 15) * (keys["step"] > 25))
        weight = np.ones(count) if kind == "sizes" else random.uniform(0.3, 1, count)
        loss = random.gamma(1, truth) if kind == "sizes" else random.poisson(weight * truth)
        loss = random.gamma(loss, 1) if kind == "costs" else loss
        parts.append(
            pl.DataFrame(keys | {"weight": weight, "loss": loss, "truth": truth, "seed": seed})
        )
    return pl.concat(parts)


def fitted(kind, rows, **options):
    columns = {"loss": "loss", "weight": "weight", "by": "seed", "power": POWERS[kind]}
    with quietly():
        return cred.Multiplicative(list(CURVES), **columns, **options).fit(rows)


def error(fit, rows):
    priced = fit.predict(rows)
    return priced["weight"].dot((priced["estimate"] / priced["truth"]).log() ** 2)


def coverage(fit, bases=(5, 13, 20, 28, 36)):
    """Of each curve's relativities, by their nominal 95% intervals. One base is at the step."""
    found = dict.fromkeys(CURVES, 0)
    for base in bases:
        table = fit.relativities(dict.fromkeys(CURVES, base)).filter(pl.col("level") != str(base))
        for (name,), rows in table.group_by("factor"):
            truth = CURVES[name][rows["level"].cast(pl.Int64)] - CURVES[name][base]
            miss = (rows["relativity"].log() - truth).abs()
            found[name] += (miss <= 1.96 * rows["std_error"].fill_null(0) + 1e-9).mean() / len(
                bases
            )
    return found


def with_interaction(fit):
    """The share of the portfolios."""
    having = {seed for name, table in fit.levels.items() if ":" in name for seed in table["seed"]}
    return len(having) / fit.balance.height


if __name__ == "__main__":
    for kind in POWERS:
        rows = simulated(kind, range(40))
        smooth = fitted(kind, rows, smooth=list(CURVES))
        searched = fitted(kind, rows, smooth=list(CURVES), interactions=3)
        print(
            f"{kind}: error {error(smooth, rows) / error(fitted(kind, rows), rows):.2f},",
            *(f"{name} covered {share:.0%}," for name, share in coverage(smooth).items()),
            f"with a false interaction {with_interaction(searched):.0%}",
        )
