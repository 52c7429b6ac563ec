"""Ordinary data on which a curve can go wrong, with known rates. Run it for the docs' figures.

With `--mgcv` it also fits each kind with R's mgcv.
"""

import subprocess
import sys
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from support import quietly

import polars_cred as cred

SEEDS = range(100)


class Sample(NamedTuple):
    # With the factors, `weight`, `loss` and `truth`.
    rows: pl.DataFrame
    power: float = 1
    # The rows that are priced, if they are not the fitted ones.
    new: pl.DataFrame | None = None

    @property
    def priced(self):
        return self.rows if self.new is None else self.new

    @property
    def factors(self):
        return self.rows.drop("weight", "loss", "truth").columns


def counts(random, truth, weight, **factors):
    rows = pl.DataFrame(factors | {"truth": truth, "weight": weight})
    return Sample(rows.with_columns(loss=random.poisson(rows["truth"] * rows["weight"])))


def grouped_ages(random):
    age = np.r_[np.arange(22, 60, 5), np.arange(60, 96)]
    lives = np.gradient(age) * np.exp(-(((age - 60) / 20) ** 2))
    return counts(random, 2e-5 * np.exp(0.098 * age), 3e4 * lives / lives.sum(), age=age)


def mortality(age):
    infants, accidents = 0.004 * np.exp(-2.5 * age), 4e-4 * np.exp(-(((age - 22) / 6) ** 2))
    return np.minimum(2e-5 * np.exp(0.098 * age) + 1e-4 + infants + accidents, 0.5)


def national_table(random, lives=6e5):
    age = np.arange(101)
    return counts(random, mortality(age), lives * np.exp(-((age / 82) ** 6)), age=age)


def pension_plan(random):
    age = np.arange(55, 101)
    return counts(random, mortality(age), 1_500 * np.exp(-(((age - 65) / 16) ** 2)), age=age)


def claim_sizes(random):
    insured = np.round(random.lognormal(12, 1.2, 5_000), -2) + 100
    truth = 2_000 * (insured / 1.6e5) ** 0.7
    rows = {"insured": insured, "truth": truth, "weight": 1.0, "loss": random.gamma(1, truth)}
    return Sample(pl.DataFrame(rows), power=2)


def new_business(random):
    old, new = (
        pl.DataFrame({"insured": np.round(random.lognormal(12, 0.5, 4_000), -2)}).with_columns(
            truth=0.2 * (pl.col("insured") / 1.6e5) ** 0.3, weight=1.0
        )
        for _ in range(2)
    )
    own = old["truth"].to_numpy() * random.gamma(1, 1, old.height)
    years = (old.with_columns(loss=random.poisson(own)) for _ in range(5))
    return Sample(pl.concat(years), new=new)


def age_and_licence(random):
    age = random.integers(18, 80, 50_000)
    licence = np.maximum(age - 17 - random.geometric(0.5, len(age)), 0)
    truth = 0.06 * (1 + 2 * np.exp(-licence / 4)) * np.exp(0.004 * (age - 50))
    return counts(random, truth, 1.0, age=age, licence=licence)


def with_a_code(random):
    age = np.where(random.random(40_000) < 0.05, 999, random.integers(18, 80, 40_000))
    truth = np.where(age == 999, 0.2, 0.07 * (1 + 2 * np.exp((18 - age) / 7)))
    return counts(random, truth, 1.0, age=age)


def uneven_levels(random):
    level = random.choice([*range(10), 20, 30, 50], 30_000)
    return counts(random, 0.06 * np.exp(0.025 * level), 1.0, level=level)


def thin(shape, random):
    age = np.clip(random.gamma(6, 5, 4_000) + 12, 18, 85).astype(int)
    curves = {
        "flat": 0.0 * age,
        "bowl": ((age - 50) / 35) ** 2,
        "step": 0.6 * (age < 30),
        "wave": 0.4 * np.sin(age / 6),
        "no order": random.normal(0, 0.3, 100)[age],
    }
    return counts(random, 0.1 * np.exp(curves[shape]), random.uniform(0.3, 1, len(age)), age=age)


KINDS = {
    "Deaths in five-year groups, then by single ages": grouped_ages,
    "A national life table": national_table,
    "A pension plan": pension_plan,
    "Claim size as a power of the sum insured": claim_sizes,
    "New business, from five years of the same policies": new_business,
    "Age and years licensed, closely correlated": age_and_licence,
    "Ages with the code 999, left on the curve": with_a_code,
    "The levels 0 to 9, 20, 30 and 50": uneven_levels,
} | {
    f"Thin counts by age: {shape}": partial(thin, shape)
    for shape in ("flat", "bowl", "step", "wave", "no order")
}


def fitted(sample, **options):
    options = {"factors": sample.factors, "smooth": sample.factors, "power": sample.power} | options
    with quietly():
        return cred.Multiplicative(loss="loss", weight="weight", **options).fit(sample.rows)


def ours(samples):
    return [fitted(each).predict(each.priced)["estimate"].to_numpy() for each in samples]


def mgcv(samples):
    """A cubic spline of up to 30 knots for each factor, on the logarithm of a sum insured."""
    first = samples[0]
    knots = {name: min(first.rows[name].n_unique() - 1, 30) for name in first.factors}
    terms = "+".join(f"s({name},k={k},bs='cr')" for name, k in knots.items())
    family = "quasipoisson" if first.power == 1 else "Gamma(log)"
    script = f"""all <- read.csv("stdin"); for (d in split(all, all$seed)) {{
        m <- mgcv::bam(loss/weight ~ {terms.replace("insured", "log(insured)")}, {family},
                       d[!is.na(d$loss), ], weights=weight, discrete=TRUE)
        cat(format(predict(m, d[is.na(d$loss), ], type="response"), digits=12), " ") }}"""
    parts = [
        part.with_columns(seed=seed)
        for seed, each in enumerate(samples)
        for part in (each.rows, each.priced.drop("loss", strict=False))
    ]
    rows = pl.concat(parts, how="diagonal").write_csv()
    printed = subprocess.run(
        ["Rscript", "-e", script], input=rows, capture_output=True, text=True, check=True
    )
    return np.split(
        np.array(printed.stdout.split(), float), np.cumsum([s.priced.height for s in samples[:-1]])
    )


def error(kind, price=ours, seeds=SEEDS):
    """1,000 times the deviance against the truth, for each expected claim."""
    samples, found = [KINDS[kind](np.random.default_rng(seed)) for seed in seeds], []
    for sample, prices in zip(samples, price(samples), strict=True):
        truth, weight = sample.priced["truth", "weight"].to_numpy().T
        share = prices / truth
        if sample.power == 1:
            found.append(np.average(share - 1 - np.log(share), weights=truth * weight))
        else:
            found.append(np.mean(1 / share - 1 + np.log(share)))
    return 2_000 * np.mean(found)


def coverage(kind, seeds=SEEDS):
    """How often one factor's 95% intervals cover the truth: all, and at its thinnest end."""
    every, ends = [], []
    for seed in seeds:
        sample = KINDS[kind](np.random.default_rng(seed))
        (name,), table = sample.factors, fitted(sample).relativities()
        truth = sample.rows.group_by(name).agg(pl.first("truth")).sort(name)["truth"].to_numpy()
        base, expected = table["std_error"].arg_min(), truth * table["weight"].to_numpy()
        miss = np.abs(np.log(table["relativity"].to_numpy() * truth[base] / truth))
        covers = miss <= 1.96 * table["std_error"].to_numpy()
        every.append(np.delete(covers, base).mean())
        ends.append(covers[0 if expected[:3].sum() < expected[-3:].sum() and base else -1])
    return np.mean(every), np.mean(ends)


def life_table(random):
    """From a few deaths to millions, on any span of ages."""
    first, width = random.integers(0, 70), random.choice([1, 1, 5])
    age = np.arange(first, random.integers(first + 20, 105), width)
    lives = 10 ** random.uniform(2, 6.5) * np.exp(-((age / 82) ** 6))
    return counts(random, mortality(age), lives, age=age), {}


def small_book(random):
    size = int(10 ** random.uniform(2, 3.5))
    age, car = random.integers(18, 80, size), random.geometric(0.15, size)
    truth = random.uniform(0.03, 0.3) * (1 + 2 * np.exp((18 - age) / 8)) * 0.97**car
    zone, weight = random.choice(list("abcde"), size), random.uniform(0.1, 1, size)
    options = {"smooth": ["age", "car"], "interactions": int(random.integers(2))}
    return counts(random, truth, weight, age=age, car=car, zone=zone), options


def two_way_table(random):
    """Each cell has an effect of its own, as large as the factors' effects."""
    shape, size = random.integers(2, 9, 2), int(10 ** random.uniform(3, 4.3))
    down, across = (random.choice(n, size, p=random.dirichlet(np.full(n, 2))) for n in shape)
    truth = 0.2 * np.exp(random.normal(0, 0.7, shape))[down, across]
    options = {"smooth": ["down", "across"][: random.integers(3)], "interactions": 1}
    return counts(random, truth, 1.0, down=down, across=across), options


def failures(seeds):
    """The seeds whose life table, small book or two-way table is refused or does not converge."""
    found = {}
    for seed in seeds:
        make = (life_table, small_book, two_way_table)[seed % 3]
        sample, options = make(np.random.default_rng(seed))
        try:
            fitted(sample, **options)
        except (cred.DataError, cred.ConvergenceError) as error:
            found[seed] = str(error)
    return found


if __name__ == "__main__":
    for kind, make in KINDS.items():
        figures = [
            f"{error(kind, price):.3g}" for price in [ours, *[mgcv] * ("--mgcv" in sys.argv)]
        ]
        sample = make(np.random.default_rng(0))
        if len(sample.factors) == 1 and sample.new is None:
            figures += [f"{share:.0%}" for share in coverage(kind)]
        print("|", " | ".join([kind, *figures]), "|", flush=True)
    print("Of 1,000 tables, these fail:", failures(range(1_000)))
