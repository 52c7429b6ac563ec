"""Portfolios with a known truth, and each model's error on them. Run it for the docs' table.

A model joins with one line in `MODELS`.
"""

import re
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl
from support import quietly

import polars_cred as cred

SEEDS, RISKS, YEARS = 4, 300, 8
COLUMNS = {"loss": "loss", "weight": "weight"}
POWERS = {"counts": 1, "sizes": 2, "costs": 1.5}


class Scenario(NamedTuple):
    kind: str
    dense: bool
    balanced: bool
    differ: bool

    def __str__(self):
        size, shape = "dense" if self.dense else "thin", "balanced" if self.balanced else "unequal"
        return f"{self.kind}-{size}-{shape}-{'differ' if self.differ else 'alike'}"


SCENARIOS = [Scenario(*each) for each in product(POWERS, *[[True, False]] * 3)]

# From a kind of data to the model with its defaults, or None where it does not take that kind.
MODELS = {
    "buhlmann_straub": lambda _: cred.BuhlmannStraub("risk", **COLUMNS),
    "buhlmann": lambda _: cred.Buhlmann("risk", ratio=pl.col("loss") / pl.col("weight")),
    "hierarchical": lambda _: cred.Hierarchical(["sector", "risk"], **COLUMNS),
    "hachemeister": lambda _: cred.Hachemeister("risk", regressors="year", **COLUMNS),
    "hachemeister at the origin": lambda _: cred.Hachemeister(
        "risk", regressors="year", intercept="origin", **COLUMNS
    ),
    "evolutionary": lambda _: cred.Evolutionary("risk", period="year", **COLUMNS),
    "buhlmann_straub on a base rate": lambda _: cred.BuhlmannStraub(
        "risk", base_rate="manual", **COLUMNS
    ),
    "multiplicative with a trend": lambda _: cred.Multiplicative(
        "risk", regressors="year", **COLUMNS
    ),
    "de_vylder": lambda _: cred.DeVylder("sector", "member", **COLUMNS),
    "additive": lambda _: cred.Additive(["sector", "risk"], **COLUMNS),
    "multiplicative": lambda _: cred.Multiplicative(["sector", "risk"], **COLUMNS),
    "multiplicative with the data's power": lambda kind: cred.Multiplicative(
        ["sector", "risk"], power=POWERS[kind], **COLUMNS
    ),
    "marginal_totals": lambda _: cred.MarginalTotals("risk", **COLUMNS),
    "robust": lambda _: cred.Robust("risk", **COLUMNS),
    "robust_prior": lambda _: cred.RobustPrior("risk", **COLUMNS),
    "trimmed": lambda _: cred.Trimmed("risk", **COLUMNS),
    "bayes": lambda kind: cred.Bayes(
        "risk", prior=cred.PoissonGamma() if kind == "counts" else cred.NormalNormal(), **COLUMNS
    ),
    "limited_fluctuation": lambda kind: cred.LimitedFluctuation(
        "risk",
        standard=cred.full_credibility(severity_cv=(kind != "counts" and 1.5) or 0),
        volume="claims",
        **COLUMNS,
    ),
}


@cache
def simulated(scenario, seed, risks=RISKS):
    """The rows, and each risk's true mean in the year after them."""
    random = np.random.default_rng([seed, SCENARIOS.index(scenario)])
    sector, volume = np.arange(risks) % 15, np.ones(risks)
    first, length = np.zeros(risks, int), np.full(risks, YEARS if scenario.dense else 4)
    effect = random.gamma(10, 0.1, 15)[sector] * random.gamma(4, 0.25, risks)
    if not scenario.balanced:
        volume, length = (
            random.lognormal(-0.5, 1, risks),
            random.integers(1, length + 2).clip(max=YEARS),
        )
        first = random.integers(YEARS + 1 - length)
    risk = np.repeat(np.arange(risks), length)
    year = first[risk] + np.concatenate([np.arange(each) for each in length])
    w = volume[risk] * (100 if scenario.dense else 2)
    if not scenario.balanced:
        w *= random.uniform(0.3, 1.7, len(risk))
    effect = effect if scenario.differ else np.ones(risks)
    if scenario.kind == "sizes":
        w = claims = np.ceil(w / 5)
        truth, loss = 1000 * effect, random.gamma(claims / 2, 2000 * effect[risk])
    else:
        truth, claims = 0.1 * effect, random.poisson(0.1 * effect[risk] * w)
        loss = claims
        if scenario.kind == "costs":
            truth, loss = 1000 * truth, random.gamma(claims / 2, 2000)
    keys = pl.DataFrame(
        {"sector": sector, "member": np.arange(risks) // 15, "risk": np.arange(risks)}
    )
    # A manual rate with errors of a tenth. Risks that are alike must be so against it too.
    keys = keys.with_columns(manual=np.exp(0.1 * np.sin(sector * scenario.differ)))
    rows = keys[risk].with_columns(year=year, weight=w, claims=claims, loss=loss)
    return rows, keys.with_columns(year=int(year.max()) + 1, volume=volume, truth=truth)


class Outcome(NamedTuple):
    # Squared error against the truth, as a share of a flat rate's and of the risks' own means'.
    against_flat: float
    against_own: float
    # The same as the first, over the fits that did not warn and name another model.
    unwarned: float


def outcome(name, scenario, seeds=range(SEEDS), risks=RISKS):
    errors, silent = [], []
    for seed in seeds:
        rows, ahead = simulated(scenario, seed, risks)
        try:
            with quietly():
                fit = MODELS[name](scenario.kind).fit(rows)
                estimate = fit.predict(ahead)["estimate"]
        except cred.ConvergenceError as refusal:
            if not names_a_model(str(refusal)):
                raise
            continue
        mean = pl.sum("loss") / pl.sum("weight")
        own = rows.group_by("risk").agg(mean).sort("risk")["loss"]
        candidates = estimate, rows.select(mean).item(), own
        errors.append([ahead["volume"].dot((ahead["truth"] - each) ** 2) for each in candidates])
        silent.append(not any(map(names_a_model, fit.warnings)))
    (model, flat, own), quiet = np.sum(errors, axis=0), np.array(errors)[silent].sum(axis=0)
    return Outcome(model / flat, model / own, quiet[0] / quiet[1] if any(silent) else 0)


def names_a_model(message):
    return bool(
        re.search(
            r'[Uu]se (`(buhlmann_straub|multiplicative|trimmed|bayes)`|method="reml")'
            "|Leave this regressor out|pass a `cap`|claim sizes apart",
            message,
        )
    )


def table():
    differing = [scenario for scenario in SCENARIOS if scenario.differ]
    shapes = list(dict.fromkeys(str(scenario).split("-", 1)[1] for scenario in differing))
    lines = [
        [
            "Model",
            *(s.removesuffix("-differ").replace("-", ", ").capitalize() for s in shapes),
            "No differences",
        ]
    ]
    lines.append(["---"] * len(lines[0]))
    for name in MODELS:
        found = {scenario: outcome(name, scenario) for scenario in SCENARIOS}
        cells = [
            " / ".join(shown(found[s]) for s in differing if str(s).endswith(f"-{shape}"))
            for shape in shapes
        ]
        worst = max(each.against_own for scenario, each in found.items() if not scenario.differ)
        lines.append([re.sub(r"^(\w+)", r"`\1`", name), *cells, f"{worst:.2f}"])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def shown(found):
    return f"{found.against_flat:.2f}" + "†" * int(found.unwarned != found.against_flat)


if __name__ == "__main__":
    print(table())
