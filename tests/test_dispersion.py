"""The multiplicative tariff on thin data, against the truth and on held-out real data."""

import numpy as np
import polars as pl
import pytest
from support import close, quietly, real_data

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore::polars_cred.CredibilityWarning")


def deviance(x, mean, w, p):
    x, mean = np.asarray(x, dtype=float), np.asarray(mean)
    if p == 1:
        half = x * np.log(np.where(x > 0, x, 1) / mean) - x + mean
    elif p == 2:
        half = x / mean - 1 - np.log(x / mean)
    else:
        half = x ** (2 - p) / (1 - p) / (2 - p) - x * mean ** (1 - p) / (1 - p)
        half += mean ** (2 - p) / (2 - p)
    return 2 * np.average(half, weights=w)


def tweedie(random, mean, w, p, dispersion):
    scale = dispersion / w
    if p == 1:
        return random.poisson(mean / scale) * scale
    if p == 2:
        return random.gamma(1 / scale, mean * scale)
    counts = random.poisson(mean ** (2 - p) / (scale * (2 - p)))
    return random.gamma(counts * (2 - p) / (p - 1), scale * (p - 1) * mean ** (p - 1))


def simulated(seed, rows, levels, between, p, dispersion, mean, nested=False):
    random, columns, truth = np.random.default_rng(seed), {}, np.full(rows, float(mean))
    for name, size, variance in zip("abcd", levels, between, strict=False):
        shares = random.gamma(1.5, size=size)
        columns[name] = random.choice(size, rows, p=shares / shares.sum())
        if nested and name == "b":
            columns[name] = columns["a"] % size
        truth *= random.gamma(1 / variance, variance, size)[columns[name]] if variance else 1
    w = np.ones(rows) if p == 2 else random.uniform(0.2, 1, rows)
    return pl.DataFrame(columns | {"w": w, "x": tweedie(random, truth, w, p, dispersion)}), truth


THIN = [
    ((30_000, [10_000], [1], 1, 1, 0.15), 1.1),
    ((30_000, [3_000], [0.5], 1.5, 150, 100), 1.1),
    ((9_000, [3_000], [0.1], 2, 2, 1000), 1.1),
    ((60_000, [6_000, 1_000, 12], [0.4, 0.2, 0.4], 1.5, 150, 100), 1.2),
    ((15_000, [4_000, 1_000, 12], [0.1] * 3, 2, 2, 1000), 1.2),
    ((60_000, [15_000, 3_000, 12], [0.8, 0.3, 0.4], 1, 1, 0.15), 1.1),
    ((60_000, [7, 7, 7, 5_000], [1, 1, 0.3, 0.2], 1, 1, 0.1), 1.1),
    ((60_000, [6_000, 100], [0.2, 0.2], 1, 1, 0.15, True), 1.1),
    ((20_000, [200, 50], [0.1, 0.3], 2, 1, 1000), 1.1),
]


def cost_of_estimating(case, seeds=range(6)):
    (_, _, between, p, dispersion, *_), errors = case, np.zeros(2)
    known = {"dispersion": dispersion, "between_variance": dict(zip("abcd", between, strict=False))}
    for seed in seeds:
        data, truth = simulated(seed, *case)
        for index, given in enumerate([{}, known]):
            model = cred.Multiplicative(data.columns[:-2], ratio="x", weight="w", power=p, **given)
            fit = model.fit(data)
            errors[index] += deviance(truth, fit.predict(data)["estimate"], data["w"], p)
            assert (fit.table["weight"] * fit.table["estimate"]).sum() == close(
                data["w"].dot(data["x"])
            )
    return errors[0] / errors[1]


@pytest.mark.parametrize(("case", "limit"), THIN)
def test_estimated_variances_are_nearly_as_good_as_the_true_ones(case, limit):
    assert cost_of_estimating(case) < limit


@pytest.mark.parametrize("case", [case for case, _ in THIN[:3]])
def test_identical_levels_get_little_credibility(case):
    rows, levels, _, p, *rest = case
    for seed in range(3):
        data, _ = simulated(seed, rows, levels, [0], p, *rest)
        fit = cred.Multiplicative("a", ratio="x", weight="w", power=p).fit(data)
        assert fit.levels["a"]["z"].mean() < 0.1


@pytest.mark.parametrize("dispersion", [None, "poisson"])
def test_french_policies_a_year_ahead(dispersion):
    panel = real_data("french_motor_panel").collect()
    model = cred.Multiplicative("IDpol", loss="NbClaim", weight="Expo", dispersion=dispersion)
    ahead = model.fit(panel.filter(pl.col("Year").is_in([2005, 2006]))).predict(
        panel.filter(Year=2007)
    )
    x, w = ahead["NbClaim"] / ahead["Expo"], ahead["Expo"]
    assert deviance(x, ahead["estimate"], w, 1) <= 0.580


def test_french_claim_sizes_in_five_folds():
    claims = real_data("french_make_model").filter(pl.col("claim_amount") > 0).collect()
    factors = ["vh_make", ("vh_make", "vh_model"), "departement", "pol_insee_code"]
    model = cred.Multiplicative(factors, loss="claim_amount", weight="claim_nb", power=2)
    parts = claims.with_columns(fold=pl.int_range(pl.len()) % 5).partition_by("fold")
    with quietly():
        rows = pl.concat(
            model.fit(pl.concat(parts[:i] + parts[i + 1 :])).predict(parts[i]) for i in range(5)
        )
    x, w = rows["claim_amount"] / rows["claim_nb"], rows["claim_nb"]
    assert deviance(x, rows["estimate"], w, 2) < 1.002 * deviance(x, np.average(x, weights=w), w, 2)


@pytest.mark.parametrize("power", [1.5, 1.8, 2])
def test_too_high_a_power_does_not_collapse_the_dispersion(power):
    rows = real_data("ohlsson_motorcycle").filter(pl.col("duration") > 0).collect()
    training, test = rows[::2], rows[1::2]
    factors = ["zon", "mcklass", "agarald", "fordald"]
    with quietly():
        fit = cred.Multiplicative(factors, loss="skadkost", weight="duration", power=power).fit(
            training
        )
    x, w = test["skadkost"] / test["duration"], test["duration"]
    flat = training["skadkost"].sum() / training["duration"].sum()
    assert deviance(x, fit.predict(test)["estimate"], w, 1.5) < deviance(x, flat, w, 1.5)


def test_risks_that_differ_widely_in_size_and_rate_are_never_refused():
    """500 Poisson portfolios with log-normal weights and rates, against the true dispersion."""
    parts = []
    for seed in range(500):
        random = np.random.default_rng(seed)
        count, years = random.choice([100, 300, 1000]), random.choice([2, 3, 5])
        weight, spread = (
            random.lognormal(2, random.uniform(0.5, 2.2), count),
            random.uniform(0.3, 1.8),
        )
        truth = random.choice([0.01, 0.03, 0.1]) * random.lognormal(-(spread**2) / 2, spread, count)
        risks = pl.DataFrame({"seed": seed, "risk": range(count), "weight": weight, "truth": truth})
        parts.append(
            pl.concat([risks] * years).with_columns(
                claims=random.poisson(np.tile(weight * truth, years))
            )
        )
    rows, errors = pl.concat(parts), []
    for dispersion in (None, "poisson"):
        model = cred.Multiplicative(
            "risk", loss="claims", weight="weight", by="seed", dispersion=dispersion
        )
        with quietly():
            fit = model.fit(rows)
        assert not fit.parameters.filter(parameter="dispersion")["value"].has_nulls()
        error = (pl.col("weight") * (pl.col("estimate") - pl.col("truth")) ** 2).sum()
        errors.append(fit.predict(rows).group_by("seed").agg(error=error).sort("seed")["error"])
    assert (errors[0] / errors[1]).mean() < 1.1


def test_the_counts_of_public_bodies_have_the_dispersion_of_the_plain_iteration():
    with quietly():
        fit = cred.Multiplicative("PolicyNum", loss="Freq").fit(real_data("lgpif_panel"))
    assert fit.parameter("dispersion") == pytest.approx(8.3, abs=0.05)


def test_a_noise_that_falls_to_0_is_refused_for_that_reason():
    rows = pl.DataFrame({"risk": np.tile(range(40), 3), "claims": np.tile([0, 0, 3, 8], 30)})
    with pytest.raises(cred.DataError, match="`dispersion` falls to 0"):
        cred.Multiplicative("risk", loss="claims").fit(rows)
