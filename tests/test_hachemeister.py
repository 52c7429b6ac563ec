import datetime

import numpy as np
import polars as pl
import pytest
from support import (
    assert_printed,
    close,
    from_r,
    long_form,
    portfolio,
    published,
    quietly,
    real_data,
)

import polars_cred as cred

DATA = cred.datasets.hachemeister()
NEXT = pl.DataFrame({"state": [1, 2, 3, 4, 5], "quarter": 13})
INTERCEPTS = ["barycentre", "origin"]


def fit_states(data=DATA, **options):
    options = {"regressors": "quarter", "ratio": "average_claim", "weight": "claims"} | options
    return cred.Hachemeister("state", **options).fit(data)


def forecasts(fit, rows=NEXT):
    return fit.predict(rows)["estimate"].to_list()


def test_quarter_13():
    assert forecasts(fit_states())[::3] == close([2456.519163, 1596.987076])
    assert forecasts(fit_states(intercept="origin"))[::3] == close([2436.752, 1507.070], 3e-7)


def test_published_example():
    results = published("hachemeister_regression")["results"]
    for result, intercept in zip(results, ["origin", "barycentre"], strict=True):
        fit = fit_states(intercept=intercept)
        found = {
            "within": fit.parameter("within_variance"),
            "intercept": fit.parameter("collective", "intercept"),
            "slope": fit.parameter("collective", "quarter"),
            "premium_t13": forecasts(fit),
        }
        assert_printed(result, found)


@pytest.mark.parametrize("case", range(6))
def test_as_actuar(case):
    reference = from_r("actuar")["regressions"][case]
    data = long_form(x=reference["x"], w=reference["w"])
    data = data.with_columns(t="period", s=1 - pl.col("period") % 2)
    new = data.select(pl.col("risk").unique().sort(), t=11, s=1)
    for name, expected in reference["fits"].items():
        options = {"intercept": name} if name == "origin" else {"method": name}
        model = cred.Hachemeister(
            "risk", regressors=reference["regressors"], ratio="x", weight="w", **options
        )
        assert forecasts(model.fit(data), new) == close(expected)


@pytest.mark.parametrize("period", [None, "quarter"])
@pytest.mark.parametrize("intercept", INTERCEPTS)
@pytest.mark.parametrize(
    "renumbered",
    [
        pl.col("quarter") + 2000,
        -pl.col("quarter") * 1e-6,
        pl.lit(datetime.date(2020, 1, 1)) + pl.duration(days=91 * pl.col("quarter")),
        pl.lit(datetime.datetime(2020, 1, 1)) + pl.duration(hours=pl.col("quarter")),
    ],
)
def test_the_clock_does_not_matter(renumbered, intercept, period):
    fit = fit_states(DATA.with_columns(quarter=renumbered), intercept=intercept, period=period)
    expected = forecasts(fit_states(intercept=intercept))
    assert forecasts(fit, NEXT.with_columns(quarter=renumbered)) == close(expected)


def test_dates_and_numbers_are_not_mixed_up():
    as_date = pl.col("quarter").cast(pl.Date)
    with pytest.raises(cred.DataError, match="held dates"):
        fit_states(DATA.with_columns(as_date)).predict(NEXT)
    with pytest.raises(cred.DataError, match="is Date"):
        fit_states().predict(NEXT.with_columns(as_date))


@pytest.mark.parametrize("intercept", INTERCEPTS)
def test_a_risk_seen_once_gets_its_best_linear_prediction(intercept):
    once = pl.DataFrame([(6, 12, 2600, 900)], schema=DATA.schema, orient="row")
    fit = fit_states(pl.concat([DATA, once]), intercept=intercept)
    value = fit.parameter
    zero = value("barycentre") if intercept == "barycentre" else 0
    beta = np.array([value("collective", "intercept"), value("collective", "quarter")])
    a = np.diag([value("between_variance", "intercept"), value("between_variance", "quarter")])
    a[0, 1] = a[1, 0] = value("between_covariance")
    seen, ahead = np.array([1, 12 - zero]), np.array([1, 13 - zero])
    pull = a @ seen * (2600 - seen @ beta) / (seen @ a @ seen + value("within_variance") / 900)
    new = pl.DataFrame({"state": [6, 99], "quarter": 13})
    assert forecasts(fit, new) == close([ahead @ (beta + pull), ahead @ beta])
    assert fit.table["estimate"].to_list() == close(
        forecasts(fit, pl.DataFrame({"state": range(1, 7), "quarter": value("barycentre")}))
    )


@pytest.mark.parametrize("intercept", INTERCEPTS)
@pytest.mark.parametrize("slope", [pl.col("state") ** 2, 2, 0])
def test_exact_lines_are_reproduced(intercept, slope):
    line = 0.1 * pl.col("state") + slope * pl.col("quarter")
    with quietly():
        fit = fit_states(DATA.with_columns(average_claim=line), intercept=intercept)
    assert forecasts(fit) == close(NEXT.select(line).to_series(), 1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_origin_equals_the_plain_iteration(seed):
    data = portfolio(seed, 150).with_columns(t=pl.col("year") - 2015)
    own, variance, s2 = [], [], []
    for risk in data.sort("risk").partition_by("risk"):
        y, w = np.vander(risk["t"], 2, increasing=True), risk["exposure"].to_numpy()
        x = risk["claims"].to_numpy() / w
        variance.append(np.linalg.inv(y.T * w @ y))
        own.append(variance[-1] @ y.T @ (w * x))
        s2.append(w @ (x - y @ own[-1]) ** 2 / (len(x) - 2))
    own, noise = np.array(own)[:, :, None], np.mean(s2) * np.array(variance)
    a = np.cov(own[:, :, 0].T)
    for _ in range(3000):
        precision = np.linalg.inv(a + noise)
        beta = np.linalg.solve(precision.sum(0), (precision @ own).sum(0))
        pull = a @ precision @ (own - beta)
        a = (pull @ (own - beta).swapaxes(1, 2)).sum(0) / (len(own) - 1)
        a = (a + a.T) / 2
    with quietly():
        table = data.cred.hachemeister(
            "risk", regressors="t", loss="claims", weight="exposure", intercept="origin"
        )
    assert table["intercept", "t_slope"].to_numpy() == pytest.approx(
        (beta + pull)[:, :, 0], abs=1e-6
    )


@pytest.mark.parametrize(
    ("data", "regressors", "message"),
    [
        (DATA.filter(pl.col("quarter") < 3), "quarter", "within variance cannot"),
        (DATA.filter(state=1), "quarter", "Fewer than two risks"),
        (DATA.with_columns(twice=2 * pl.col("quarter")), ["quarter", "twice"], "collinear"),
        (DATA.with_columns(quarter=0.1), "quarter", "vary"),
        (DATA.with_columns(pl.col("quarter").replace(3, None)), "quarter", "5 rows with null"),
    ],
)
def test_what_cannot_be_fitted(data, regressors, message):
    with pytest.raises(cred.DataError, match=message):
        fit_states(data, regressors=regressors)


def test_two_exact_lines_at_the_origin():
    line = 0.3 * pl.col("state") + 0.7 * pl.col("state") ** 2 * pl.col("quarter")
    fit = fit_states(
        DATA.filter(pl.col("state") < 3).with_columns(average_claim=line), intercept="origin"
    )
    assert forecasts(fit)[:3] == close([9.4, 37, (9.4 + 37) / 2])


def test_a_late_starter_warns_at_the_barycentre_only():
    late = pl.DataFrame([(6, 11, 1500, 900), (6, 12, 1900, 900)], schema=DATA.schema, orient="row")
    with pytest.warns(cred.CredibilityWarning) as warned:
        fit_states(pl.concat([DATA, late]), method="unbiased")
    assert 'Use method="reml"' in str(warned[0].message)
    assert (
        1200 < fit_states(pl.concat([DATA, late]), intercept="origin").table["estimate"][5] < 1900
    )


@pytest.mark.parametrize("intercept", INTERCEPTS)
@pytest.mark.parametrize("name", ["one", "two"])
def test_reml_as_lme4(name, intercept):
    reference = from_r("trends")
    data, regressors = (
        pl.DataFrame(reference["data"], strict=False),
        {"one": "t", "two": ["t", "s"]},
    )
    model = cred.Hachemeister(
        "risk",
        regressors=regressors[name],
        ratio="x",
        weight="w",
        method="reml",
        intercept=intercept,
    )
    fit = model.fit(data)
    assert forecasts(fit, data.with_columns(t=9)) == close(reference[name]["ahead"], 1e-6)
    assert fit.parameter("within_variance") == close(reference[name]["within"], 1e-6)
    assert fit.balance["ratio"].item() == close(1)


def test_the_default_turns_to_reml_only_where_the_barycentre_is_unsafe():
    late = pl.DataFrame([(6, 11, 1500, 900), (6, 12, 1900, 900)], schema=DATA.schema, orient="row")
    unequal = pl.concat([DATA, late])
    both = pl.concat([DATA.with_columns(line=0), unequal.with_columns(line=1)])
    with pytest.warns(cred.CredibilityWarning, match='line=1.*method="reml" was used'):
        fit = fit_states(both, by="line")
    assert forecasts(fit, NEXT.with_columns(line=0)) == close(
        forecasts(fit_states(method="unbiased"))
    )
    assert forecasts(fit, NEXT.with_columns(line=1)) == close(
        forecasts(fit_states(unequal, method="reml")), 1e-7
    )


def test_the_default_trend_on_french_policies():
    model = cred.Hachemeister("IDpol", regressors="Year", loss="NbClaim", weight="Expo")
    with quietly():
        scores = real_data("french_motor_panel").cred.backtest(model, "Year", start=2007).collect()
    assert scores["relative_error"][0] <= 0.89


def test_many_complete_histories_keep_the_moment_estimator():
    random = np.random.default_rng(0)
    risk, year = np.divmod(np.arange(50_000), 10)
    w = random.uniform(1, 50, len(risk))
    x = random.normal(100, 10, 5_000)[risk] + random.normal(2, 1, 5_000)[risk] * year
    rows = pl.DataFrame({"risk": risk, "year": year, "w": w, "x": random.normal(x, 30 / w**0.5)})
    fit = cred.Hachemeister("risk", regressors="year", ratio="x", weight="w").fit(rows)
    assert fit.parameter("reml") == 0
