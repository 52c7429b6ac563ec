"""Portfolios that break the models' assumptions as real data does. Run it for the docs' table.

Each trial fits many seeds at once, as `by` portfolios. The default's squared error against the
truth is set against that of a fit which is given the true variances.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from support import quietly

import polars_cred as cred

COLUMNS = {"loss": "loss", "weight": "weight", "by": "seed"}


class Trial(NamedTuple):
    # From a random generator to the rows of one portfolio, with their `truth`.
    simulate: object
    model: object
    known: dict
    seeds: int = 20


def stacked(simulate, seeds):
    return pl.concat(
        pl.DataFrame(simulate(np.random.default_rng(seed))).with_columns(seed=seed)
        for seed in range(seeds)
    )


def errors(model, rows):
    """Each seed's."""
    with quietly():
        priced = model.fit(rows).predict(rows)
    error = pl.col("weight") * (pl.col("estimate") - pl.col("truth")) ** 2
    return priced.group_by("seed").agg(error.sum()).sort("seed")["weight"].to_numpy()


def cost_of_defaults(trial):
    rows = stacked(trial.simulate, trial.seeds)
    default, given = (errors(trial.model(**COLUMNS, **each), rows) for each in ({}, trial.known))
    return default.sum() / given.sum()


def effects(random, variance, size):
    return random.gamma(1 / variance, variance, size)


def ending(random, costs=False, rows=60_000):
    """A quarter of the claims end their policy."""
    zone, use = random.integers(150, size=rows), random.integers(5, size=rows)
    truth = 0.08 * effects(random, 1 / 16, 150)[zone] * effects(random, 0.1, 5)[use]
    written_off = random.exponential(4 / truth)
    years = np.ceil(np.minimum(written_off, 1) * 365) / 365
    loss = (written_off < 1) + random.poisson(0.75 * truth * years)
    loss = random.gamma(2 * loss, 0.5) if costs else loss
    return {"zone": zone, "use": use, "weight": years, "loss": loss, "truth": truth}


def summed(random, frequency):
    """Cells whose weights differ a thousandfold and more."""
    zone, use = np.divmod(np.arange(600), 6)
    truth = frequency * effects(random, 1 / 16, 100)[zone] * effects(random, 0.1, 6)[use]
    weight = random.lognormal(0, 2, 600)
    loss = random.poisson(truth * weight)
    return {"zone": zone, "use": use, "weight": weight, "loss": loss, "truth": truth}


def nested(random, children, depth=2, variance=0.09, repeats=5, size=4, strays=0):
    leaves = 200 // children ** (depth - 1) * children ** (depth - 1)
    leaf = np.repeat(np.arange(leaves), repeats)
    keys = {name: leaf // children**level for level, name in enumerate("cba"[:depth])}
    truth = np.prod([effects(random, variance, leaves)[key] for key in keys.values()], axis=0)
    weight = size * random.lognormal(-0.5, 1, leaves)[leaf]
    keys["place"] = leaf % children
    keys["c"] = np.where(leaf < strays, leaves - 1 - leaf, leaf)
    return keys | {"weight": weight, "loss": random.poisson(weight * truth), "truth": truth}


def sizes(random, sigma=None, shape=1.0, claims=4_000, postcodes=300):
    """Claim sizes by three factors: log-normal with `sigma`, or else gamma."""
    keys, truth = {}, 1000.0
    for name, count in {"postcode": postcodes, "age": 8, "group": 20}.items():
        share = random.lognormal(0, 1, count)
        keys[name] = random.choice(count, claims, p=share / share.sum())
        truth = truth * effects(random, 0.05, count)[keys[name]]
    noise = (
        random.gamma(shape, 1 / shape, claims)
        if sigma is None
        else random.lognormal(-(sigma**2) / 2, sigma, claims)
    )
    return keys | {"weight": np.ones(claims), "loss": truth * noise, "truth": truth}


def off_manual(random, level=2.0):
    risk = np.repeat(np.arange(40), 5)
    truth = level * random.gamma(50, 1 / 50, 40)[risk]
    weight = random.lognormal(0, 1, 40)[risk]
    loss = random.normal(truth, 1 / np.sqrt(weight)) * weight
    return {"risk": risk, "sector": risk // 8, "weight": weight, "loss": loss, "truth": truth}


def _tariff(factors, model=cred.Multiplicative, **options):
    return partial(model, factors, **options)


def _known(dispersion=1, **between):
    return {"dispersion": dispersion, "between_variance": between}


_TWO = ["zone", "use"]
ENDING = {
    "counts": Trial(ending, _tariff(_TWO), _known(zone=1 / 16, use=0.1), 6),
    "costs": Trial(
        partial(ending, costs=True), _tariff(_TWO), _known(1.5, zone=1 / 16, use=0.1), 6
    ),
    "counts, with a fixed factor": Trial(
        ending, _tariff(_TWO, fixed="use"), _known(zone=1 / 16), 6
    ),
    "counts, additive": Trial(
        ending,
        _tariff(_TWO, cred.Additive),
        {"within_variance": 0.08, "between_variance": {"zone": 0.08**2 / 16, "use": 0.08**2 / 10}},
        6,
    ),
    **{
        f"summed cells, {frequency} claims a unit": Trial(
            partial(summed, frequency=frequency), _tariff(_TWO), _known(zone=1 / 16, use=0.1), 40
        )
        for frequency in (0.2, 2, 20)
    },
}
_NESTED = _known(b=0.09, c=0.09)
NESTING = {
    **{
        f"{count} children": Trial(partial(nested, children=count), _tariff(["b", "c"]), _NESTED)
        for count in (2, 3, 5)
    },
    "the child first": Trial(partial(nested, children=2), _tariff(["c", "b"]), _NESTED),
    "as a tuple": Trial(
        partial(nested, children=2),
        _tariff(["b", ("b", "place")]),
        _known(**{"b": 0.09, "b:place": 0.09}),
    ),
    "with a few strays": Trial(partial(nested, children=2, strays=4), _tariff(["b", "c"]), _NESTED),
    "a fixed parent": Trial(
        partial(nested, children=2), _tariff(["b", "c"], fixed="b"), _known(c=0.09)
    ),
    "three deep": Trial(
        partial(nested, children=2, depth=3),
        _tariff(["a", "b", "c"]),
        _known(a=0.09, b=0.09, c=0.09),
    ),
    "two observations each": Trial(
        partial(nested, children=2, repeats=2), _tariff(["b", "c"]), _NESTED
    ),
    "large variances": Trial(
        partial(nested, children=3, variance=0.5), _tariff(["b", "c"]), _known(b=0.5, c=0.5)
    ),
    "nearly fully credible": Trial(
        partial(nested, children=3, size=400), _tariff(["b", "c"]), _NESTED
    ),
    "additive": Trial(
        partial(nested, children=2),
        _tariff(["b", "c"], cred.Additive),
        {"within_variance": 1, "between_variance": {"b": 0.09, "c": 0.098}},
    ),
}
# About a collective of 1, risks of mean 2 and variance 0.08 have the variance 1.08.
_OFF = {"within_variance": 1, "between_variance": 1.08}
WRONG_COMPLEMENT = {
    "buhlmann_straub": Trial(off_manual, partial(cred.BuhlmannStraub, "risk", collective=1), _OFF),
    "buhlmann_straub, iterative": Trial(
        off_manual, partial(cred.BuhlmannStraub, "risk", collective=1, method="iterative"), _OFF
    ),
    "hierarchical": Trial(
        off_manual,
        partial(cred.Hierarchical, ["sector", "risk"], collective=1),
        {"within_variance": 1, "between_variance": {"sector": 1, "risk": 0.08}},
    ),
    **{
        f"additive, {method}": Trial(
            off_manual, _tariff("risk", cred.Additive, collective=1, method=method), _OFF
        )
        for method in ("iterative", "marginal", "reml")
    },
    "multiplicative": Trial(
        off_manual,
        _tariff(["risk", "sector"], collective=1, power=0, net_recoveries=True),
        _known(sector=1, risk=0.02),
    ),
}
TRIALS = {
    "Exposures that end at a claim": ENDING,
    "Nesting": NESTING,
    "A complement at half the true level": WRONG_COMPLEMENT,
}

if __name__ == "__main__":
    for kind, trials in TRIALS.items():
        for name, trial in trials.items():
            print(f"| {kind}: {name} | {cost_of_defaults(trial):.2f} |")
