"""Cross-classified tariffs against lme4, glum and GPBoost, and against their own size."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import peers
import polars as pl
from harness import Bench, Row, agreement

import polars_cred as cred

MOTOR_FACTORS = "Area VehPower VehAge DrivAge BonusMalus VehBrand VehGas Density Region".split()  # noqa: SIM905
MOTOR_TARIFF = cred.Multiplicative(MOTOR_FACTORS, loss="ClaimNb", weight="Exposure")


def lme4(bench: Bench) -> Iterator[Row]:
    peers.require_r("lme4")
    ratings = pl.read_csv(peers.rscript("-e", "write.csv(lme4::InstEval)").encode())
    ratings = ratings.select("s", "d", "y")
    models = [cred.Additive(["s", "d"], ratio="y", method=m) for m in ("iterative", "reml")]
    (default, reml), (_, fit) = bench.race(*(partial(model.fit, ratings) for model in models))
    theirs, fitted = peers.in_r(bench, "lmer", ratings)
    difference = agreement(fit.predict(ratings)["estimate"], fitted, 1e-5)
    yield Row("`additive`, InstEval", "lme4 `lmer`", default, theirs)
    yield Row('the same with `method="reml"`', "lme4 `lmer`", reml, theirs, difference)


def glum(bench: Bench) -> Iterator[Row]:
    regressor = peers.python_package("glum").GeneralizedLinearRegressor
    policies = bench.real_data("fremtpl2_freq")
    factors = policies.select(MOTOR_FACTORS).to_pandas().astype("category")
    exposure = policies["Exposure"].to_numpy()
    frequency = policies["ClaimNb"].to_numpy() / exposure
    (ours, theirs), _ = bench.race(
        lambda: MOTOR_TARIFF.fit(policies),
        lambda: regressor(family="poisson", alpha=1e-4, l1_ratio=0).fit(
            factors, frequency, sample_weight=exposure
        ),
    )
    yield Row("`multiplicative`, freMTPL2, nine factors", "one glum ridge fit", ours, theirs)


def more_cells(bench: Bench) -> Iterator[Row]:
    def table(cells: int) -> pl.DataFrame:
        random, sizes = np.random.default_rng(0), {"a": 2000, "b": 200, "c": 50}
        levels = np.unravel_index(
            random.choice(20_000_000, cells, replace=False), [*sizes.values()]
        )
        effects = [random.gamma(10, 0.1, size) for size in sizes.values()]
        mean = np.prod([effect[at] for effect, at in zip(effects, levels, strict=True)], axis=0)
        return pl.DataFrame(dict(zip(sizes, levels, strict=True), claims=random.poisson(mean)))

    model = cred.Multiplicative(["a", "b", "c"], loss="claims")
    (large, small), _ = bench.race(*(partial(model.fit, table(n)) for n in (2_000_000, 200_000)))
    yield Row("`multiplicative`, 2M cells", "200,000 cells", large, small)


def gpboost(bench: Bench) -> Iterator[Row]:
    peer, policies = peers.python_package("gpboost"), bench.real_data("french_make_model")
    factors = ["vh_make", ("vh_make", "vh_model"), "departement", "pol_insee_code"]
    levels = policies.select(
        pl.struct(each).rank("dense").alias(str(each)) for each in factors
    ).to_numpy()

    def mixed_model() -> None:
        model = peer.GPModel(group_data=levels, likelihood="poisson")
        model.fit(y=policies["claim_nb"].to_numpy(), X=np.ones(policies.height))

    model = cred.Multiplicative(factors, loss="claim_nb")
    (ours, theirs), _ = bench.race(partial(model.fit, policies), mixed_model, runs=1)
    yield Row(
        "`multiplicative`, French makes and communes, once",
        "GPBoost's Poisson mixed model",
        ours,
        theirs,
    )


def many_portfolios(bench: Bench) -> Iterator[Row]:
    random, rows, sizes = np.random.default_rng(0), 200_000, {"a": 20, "b": 10}
    portfolio = random.integers(500, size=rows)
    levels = {name: random.integers(size, size=rows) for name, size in sizes.items()}
    mean = math.prod(
        random.gamma(8, 1 / 8, (500, size))[portfolio, levels[name]] for name, size in sizes.items()
    )
    data = pl.DataFrame(levels | {"portfolio": portfolio, "claims": random.poisson(mean)})
    models = [
        cred.Multiplicative(["a", "b"], loss="claims", by="portfolio"),
        cred.Multiplicative(["a", "b", "portfolio"], loss="claims"),
        cred.Multiplicative(["a", "b"], loss="claims"),
    ]
    (many, same_cells, pooled), _ = bench.race(*(partial(model.fit, data) for model in models))
    yield Row(
        "`multiplicative`, 500 `by` portfolios of 400 rows",
        "one tariff, with the portfolio as a factor",
        many,
        same_cells,
    )
    yield Row("the same", "one tariff without it, on 200 cells", many, pooled)


def predict(bench: Bench) -> Iterator[Row]:
    policies = bench.real_data("fremtpl2_freq")
    fit, rows = (
        MOTOR_TARIFF.fit(policies),
        policies.select(MOTOR_FACTORS).sample(10_000_000, with_replacement=True, seed=0),
    )
    lookups = (
        pl.col(name).replace_strict(level[name], level["effect"])
        for name, level in fit.levels.items()
    )
    rate = math.prod(lookups, start=fit.parameter("collective"))
    (ours, theirs), (table, answer) = bench.race(
        partial(fit.predict, rows), partial(rows.with_columns, estimate=rate)
    )
    difference = agreement(table["estimate"], answer["estimate"], 1e-12)
    yield Row(
        "`predict`, nine factors, 10M rows",
        "plain `replace_strict` lookups",
        ours,
        theirs,
        difference,
    )


BENCHMARKS = [lme4, glum, gpboost, more_cells, many_portfolios, predict]
