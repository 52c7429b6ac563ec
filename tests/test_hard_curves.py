"""Curves against a known truth, on ordinary data whose scale, spacing or correlation is awkward."""

import hard_curves
import numpy as np
import polars as pl
import pytest
from hard_curves import KINDS, fitted
from support import close, quietly

import polars_cred as cred

# For each kind in turn, the most that `hard_curves.error` may be on the first three seeds.
LIMITS = [9, 0.19, 3.2, 2, 8, 4.5, 3.5, 5.5, 9, 21, 33, 40, 65]


@pytest.mark.parametrize(("kind", "limit"), list(zip(KINDS, LIMITS, strict=True)))
def test_each_kind_is_priced_near_its_truth(kind, limit):
    assert hard_curves.error(kind, seeds=range(3)) < limit


@pytest.mark.parametrize("kind", ["A pension plan", "Thin counts by age: bowl"])
def test_the_intervals_cover_the_truth_at_the_thinnest_end_too(kind):
    every, end = hard_curves.coverage(kind, range(12))
    assert every >= 0.88
    assert end >= 0.75


def test_life_tables_small_books_and_two_way_tables_all_converge():
    assert hard_curves.failures(range(45)) == {}


@pytest.mark.parametrize("interactions", [0, 1])
def test_neither_the_order_of_the_factors_nor_their_units_change_a_price(interactions):
    sample = hard_curves.age_and_licence(np.random.default_rng(0))
    rows = sample.rows[:15_000].with_columns(band=pl.col("age") // 20)
    other = rows.with_columns(pl.col("age") * 365.25, pl.col("licence") / 100)
    options = {"smooth": ["age", "licence"], "interactions": interactions}
    one, two = (
        fitted(sample._replace(rows=each), factors=factors, **options).predict(each)["estimate"]
        for each, factors in [
            (rows, ["age", "licence", "band"]),
            (other, ["band", "licence", "age"]),
        ]
    )
    assert one.to_list() == close(two, 1e-4)


def test_the_largest_sums_insured_are_not_underpriced():
    sample = hard_curves.claim_sizes(np.random.default_rng(0))
    largest = fitted(sample).predict(sample.rows.top_k(50, by="insured"))
    assert largest["estimate"].sum() == close(largest["truth"].sum(), 0.12)


def test_age_and_cohort_fit_beside_a_yearly_trend_that_is_their_sum():
    age, year = (each.ravel() for each in np.meshgrid(np.arange(50, 100), np.arange(1990, 2020)))
    truth = np.exp(-10 + 0.095 * age - 0.015 * (year - 2000) + 0.05 * np.sin((year - age) / 6))
    factors = {"age": age, "cohort": year - age}
    sample = hard_curves.counts(np.random.default_rng(1), truth, 5e4, year=year, **factors)
    fit = fitted(sample, factors=list(factors), smooth=list(factors), regressors="year")
    assert fit.predict(sample.rows)["estimate"].to_list() == close(truth, 0.03)


def with_unknown_ages(code, seed=0, count=20_000):
    random = np.random.default_rng(seed)
    age = np.where(random.random(count) < 0.1, code, random.integers(18, 80, count))
    truth = np.where(age == code, 0.5, 0.2 * np.exp((18 - age) / 40))
    return pl.DataFrame({"age": age, "truth": truth, "claims": random.poisson(truth)})


@pytest.mark.parametrize("shape", [{"smooth": "age"}, {"monotone": {"age": "decreasing"}}])
@pytest.mark.parametrize("model", [cred.Multiplicative, cred.Additive])
def test_a_code_off_the_curve_has_its_own_price_wherever_it_would_sort(model, shape):
    prices = []
    for code in (-1, 999):
        rows = with_unknown_ages(code)
        fit = model("age", off_curve={"age": code}, loss="claims", **shape).fit(rows)
        prices.append(fit.predict(pl.DataFrame({"age": [code, 17, 18, 50, 79, 90]}))["estimate"])
    assert prices[0].to_list() == close(prices[1], 1e-6)
    unknown, below, first, middle, last, above = prices[0]
    assert (unknown, middle) == close((0.5, 0.2 * np.exp(-0.8)), 0.1)
    assert (below, above) == close((first, last), 1e-12)


def test_a_code_that_a_portfolio_lacks_gets_its_average():
    rows = with_unknown_ages(-1).with_columns(line=pl.int_range(pl.len()) % 2)
    rows = rows.filter((pl.col("line") == 0) | (pl.col("age") > 0))
    model = cred.Multiplicative(
        "age", smooth="age", off_curve={"age": [-1, 999]}, loss="claims", by="line"
    )
    priced = model.fit(rows).predict(pl.DataFrame({"line": 1, "age": [-1, 999]}))
    assert priced["estimate"].to_list() == close([rows.filter(line=1)["claims"].mean()] * 2, 1e-6)


def test_a_null_level_points_to_off_curve_and_an_absent_code_warns():
    rows = with_unknown_ages(-1)
    with pytest.raises(cred.DataError, match="off_curve"):
        cred.Multiplicative("age", smooth="age", loss="claims").fit(
            rows.with_columns(pl.col("age").replace(-1, None))
        )
    with pytest.warns(cred.CredibilityWarning, match="No row of 'age' has a level of `off_curve`"):
        cred.Multiplicative("age", smooth="age", off_curve={"age": 999}, loss="claims").fit(rows)


def test_a_direction_that_the_data_contradict_warns():
    rows = with_unknown_ages(-1).filter(pl.col("age") > 0)
    with pytest.warns(cred.CredibilityWarning, match="clearly go the other way.* age="):
        cred.Multiplicative("age", monotone={"age": "increasing"}, loss="claims").fit(rows)
    fit = cred.Multiplicative("age", monotone={"age": "decreasing"}, loss="claims").fit(rows)
    assert fit.warnings == ()


def test_an_independent_factor_is_not_said_to_turn_a_factor_of_unique_values():
    random = np.random.default_rng(0)
    insured, region = random.lognormal(12, 1, 8_000), random.integers(4, size=8_000)
    claims = random.poisson(0.2 * (insured / 1e5) ** 0.3 * 1.4**region)
    model = cred.Multiplicative(
        ["insured", "region"], monotone={"insured": "increasing"}, loss="claims"
    )
    rows = pl.DataFrame({"insured": insured, "region": region, "claims": claims})
    assert model.fit(rows).warnings == ()


def test_a_lapse_rate_above_one_warns_and_its_cure_works():
    random = np.random.default_rng(0)
    year, jump, age = (random.integers(*span, 4_000) for span in [(8, 13), (1, 11), (0, 5)])
    odds = np.exp(np.where(year == 10, 2 + 0.4 * jump, 0.15 * jump) + 0.3 * age - 3.5)
    rows = pl.DataFrame({"year": year, "jump": jump, "age": age, "exposed": 30})
    rows = rows.with_columns(lapsed=random.binomial(30, odds / (1 + odds)))
    options = {"factors": ["year", "jump", "age"], "smooth": ["jump", "age"], "weight": "exposed"}
    with pytest.warns(cred.CredibilityWarning, match="above 1.* year=10, jump=10, age=4"):
        cred.Multiplicative(loss="lapsed", **options).fit(rows)
    with quietly():
        leave, stay = (
            cred.Multiplicative(loss=loss, **options, interactions=2).fit(rows).predict(rows)
            for loss in (pl.col("lapsed"), pl.col("exposed") - pl.col("lapsed"))
        )
    rate = leave["estimate"] / (leave["estimate"] + stay["estimate"])
    assert np.abs(rate.to_numpy() - odds / (1 + odds)).mean() < 0.01


def test_a_level_in_another_float_dtype_keeps_its_own_effect():
    rows = pl.DataFrame({"share": [0.1 * k for k in range(1, 7)], "claims": [400, 800] * 3})
    fit = cred.Multiplicative("share", smooth="share", loss="claims", dispersion=1).fit(rows)
    narrow = fit.predict(rows.cast({"share": pl.Float32}))["estimate"]
    assert narrow.to_list() == close(fit.predict(rows)["estimate"], 1e-5)


def test_two_sets_of_variances_that_lead_to_each_other_do_not_stop_the_fit():
    sample, _ = hard_curves.small_book(np.random.default_rng(134))
    rows = sample.rows[:120]
    fit = fitted(sample._replace(rows=rows), factors=["age", "car"], smooth=["age", "car"])
    assert fit.parameter("iterations") < 150
    assert fit.predict(rows)["estimate"].dot(rows["weight"]) == close(rows["loss"].sum(), 1e-6)


@pytest.mark.parametrize("shape", [{"smooth": "x"}, {"monotone": {"x": "increasing"}}])
@pytest.mark.parametrize("scale", [lambda z: np.sinh(3 * z), lambda z: np.exp(2 * z + 8) - 500])
def test_a_skewed_factor_with_negative_values(scale, shape):
    random = np.random.default_rng(0)
    z = random.normal(size=30_000)
    sample = hard_curves.counts(random, 0.2 * np.exp(0.3 * z), 1.0, x=scale(z))
    priced = fitted(sample, **shape).predict(sample.rows)
    assert ((priced["estimate"] / priced["truth"]).log() ** 2).mean() < 0.06**2


def test_neither_a_lone_common_value_nor_a_thin_code_keeps_its_luck():
    random, x = np.random.default_rng(0), np.r_[np.arange(3_000) % 300, [150] * 60, [-1] * 10]
    rows = pl.concat(
        hard_curves.counts(random, 0.1, 1.0, x=x).rows.with_columns(seed=seed) for seed in range(25)
    )
    fit = fitted(hard_curves.Sample(rows), factors="x", smooth="x", off_curve={"x": -1}, by="seed")
    assert fit.table.filter(x=150)["estimate"].is_between(0.07, 0.14).all()
    assert fit.table.filter(x=-1)["estimate"].is_between(0.06, 0.25).all()


def test_a_code_off_the_curve_is_no_default_base_and_may_be_given_as_text():
    rows = with_unknown_ages(0).with_columns(day=pl.col("age").cast(pl.Date))
    model = cred.Multiplicative("day", smooth="day", off_curve={"day": "1970-01-01"}, loss="claims")
    assert model.fit(rows).relativities()["relativity"][0] > 2
