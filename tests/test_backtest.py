from itertools import permutations

import numpy as np
import polars as pl
import pytest
from cases import CASES
from polars.testing import assert_frame_equal
from support import assert_close, close, counting_source, portfolio, quietly, real_data

import polars_cred as cred

COUNTS = {"loss": "claims", "weight": "exposure"}
MODEL = cred.BuhlmannStraub("risk", **COUNTS)


def overall(scores, column="relative_error"):
    return dict(scores.filter(pl.nth(1).is_null()).select("model", column).rows())


@pytest.mark.parametrize("period", [None, "year"])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_equals_refitting_on_the_earlier_rows(case, period):
    data, model = portfolio(0, 900), case.model(period=period, by="line")
    with quietly():
        scores = data.cred.backtest({"it": model}, period="year", start=2020, new_risks=True)
        rows = model.fit(data.filter(pl.col("year") < 2020)).predict(data.filter(year=2020))
    w = pl.lit(1) + 0 * pl.col("exposure") if case.method == "buhlmann" else pl.col("exposure")
    regressors = case.options.get("regressors", []) if case.method == "additive" else []
    cells = rows.group_by("line", *case.key_columns, *regressors).agg(
        w=w.sum(), actual=pl.sum("claims"), expected=(w * pl.col("estimate")).sum()
    )
    w, actual, expected = (cells[name].to_numpy() for name in ("w", "actual", "expected"))
    found = scores.filter(model="it", year=2020).row(0, named=True)
    assert found["squared_error"] == close(np.sum((actual - expected) ** 2 / w) / w.sum(), 1e-5)
    assert found["actual_to_expected"] == close(actual.sum() / expected.sum(), 1e-5)
    if expected.min() > 0:
        deviance = 2 * np.sum(actual * np.log(np.maximum(actual, 1) / expected) - actual + expected)
        assert found["deviance"] == close(deviance / w.sum(), 1e-5)


TINY = pl.DataFrame(
    {
        "risk": list("ababc"),
        "year": [1, 1, 2, 2, 2],
        "claims": [2, 18, 4, 5, 70],
        "exposure": [1, 3, 1, 1, 10],
    }
)
GIVEN = cred.BuhlmannStraub("risk", **COUNTS, k=1, collective=4)


def test_baselines_and_new_risks_by_hand():
    with pytest.warns(cred.CredibilityWarning, match="83% of the weight.*new_risks=True"):
        scores = TINY.cred.backtest(GIVEN, period="year")
    expected = {
        "buhlmann_straub": (1 + 0.25) / 2,
        "own_mean": (4 + 1) / 2,
        "collective_mean": 1 / 2,
    }
    assert overall(scores, "squared_error") == close(expected)
    assert scores.select("n", "weight", "unscored_weight").unique().rows() == [(2, 2, 10)]
    everyone = TINY.cred.backtest(GIVEN, period="year", new_risks=True)
    assert overall(everyone, "squared_error")["own_mean"] == close((4 + 1 + 10 * 4) / 12)


@pytest.mark.filterwarnings("ignore:83% of the weight")
def test_deviance_applies_only_where_it_exists():
    def deviance(data, **options):
        return overall(data.cred.backtest(GIVEN, period="year", **options), "deviance")["own_mean"]

    gamma = sum(x / m - 1 - np.log(x / m) for x, m in [(4, 2), (5, 6)])
    assert deviance(TINY, power=2) == close(gamma)
    assert deviance(TINY, power=2 - 1e-6) == close(gamma, 1e-5)
    assert deviance(TINY.with_columns(pl.col("claims").replace(2, 0))) == np.inf
    assert deviance(TINY.with_columns(pl.col("claims").replace(4, -4))) is None


def test_the_future_does_not_reach_the_fit():
    data = portfolio(0)
    changed = data.with_columns(pl.col("claims") * pl.when(year=2019).then(10).otherwise(1))
    before, after = (each.cred.backtest(MODEL, period="year") for each in (data, changed))
    assert_close(*(each.filter(pl.col("year") < 2019) for each in (before, after)))
    ratio = [each.filter(year=2019)["actual_to_expected"] for each in (before, after)]
    assert ratio[1].to_list() == close(10 * ratio[0])


def test_lazy_and_one_scan_for_all_models_and_periods():
    data = portfolio(0).with_columns(day=pl.date("year", 7, 1))
    source, reads = counting_source(data)
    trend = cred.Hachemeister("sector", regressors="day", **COUNTS)
    models = [MODEL, cred.BuhlmannStraub("risk", **COUNTS, k=5), trend]
    query = source.cred.backtest(models, period="year")
    assert reads == []
    with quietly():
        scores = query.collect()
        assert_close(scores, cred.backtest(data, models, "year"))
    assert len(reads) == 1
    assert list(overall(scores))[:3] == ["buhlmann_straub_1", "buhlmann_straub_2", "hachemeister"]
    assert scores["year"].min() == 2017


def test_by_starts_where_a_single_portfolio_would():
    model = cred.BuhlmannStraub("risk", **COUNTS, period="year", by="line")
    assert portfolio(0).cred.backtest(model, period="year")["year"].min() == 2017


def test_what_is_refused():
    data, by_year = portfolio(0), cred.BuhlmannStraub("risk", **COUNTS, period="year")
    with pytest.raises(ValueError, match="same weight"):
        data.cred.backtest([MODEL, cred.Buhlmann("risk", loss="claims")], period="year")
    with pytest.raises(cred.DataError, match="order in time is unclear"):
        data.with_columns(pl.format("Q{}", pl.col("year") - 2010).alias("year")).cred.backtest(
            MODEL, "year"
        )
    with pytest.raises(cred.DataError, match="before 2016: No risk is observed twice"):
        data.cred.backtest(by_year, period="year", start=2016)
    with pytest.raises(cred.DataError, match="null key or period in 'year'"):
        data.with_columns(pl.col("year").replace(2020, None)).cred.backtest(MODEL, period="year")
    with pytest.raises(cred.DataError, match="two periods"):
        data.filter(year=2015).cred.backtest(MODEL, period="year")


def test_workers_compensation():
    columns = {"loss": "LOSS", "weight": "PR", "period": "YR"}
    models = [cred.BuhlmannStraub("CL", **columns), cred.Robust("CL", **columns)]
    found = overall(real_data("workers_comp").cred.backtest(models, period="YR", start=4).collect())
    expected = {"buhlmann_straub": 0.459, "robust": 0.439, "own_mean": 0.466, "collective_mean": 1}
    assert found == pytest.approx(expected, abs=5e-4)


def test_french_motor_panel():
    model = cred.BuhlmannStraub("IDpol", loss="NbClaim", weight="Expo", period="Year")
    scores = (
        real_data("french_motor_panel").cred.backtest(model, period="Year", start=2005).collect()
    )
    expected = {"buhlmann_straub": 0.877, "own_mean": 1.240, "collective_mean": 1}
    assert overall(scores) == pytest.approx(expected, abs=5e-4)


def test_the_scored_rows_do_not_depend_on_the_order_of_the_models():
    """Policies change their band from year to year, and a fifth of them start in the last year."""
    random, count = np.random.default_rng(0), 300
    rows = pl.DataFrame(
        {
            "risk": np.tile(np.arange(count), 4),
            "year": np.repeat(np.arange(4), count),
            "exposure": 10,
            "band": random.integers(6, size=4 * count),
            "claims": random.poisson(np.tile(random.gamma(4, 1, count), 4)),
        }
    ).filter((pl.col("risk") % 5 > 0) | (pl.col("year") == 3))
    models = {
        "plain": MODEL,
        "both": cred.Multiplicative(["band", "risk"], fixed="band", **COUNTS),
        "bands": cred.MarginalTotals("band", **COUNTS),
    }
    tables = []
    for order in permutations(models):
        with quietly():
            scores = rows.cred.backtest({name: models[name] for name in order}, "year", start=2)
        tables.append(scores.filter(pl.col("model").is_in(models)).sort("model", "year"))
        assert_close(tables[-1], tables[0])
    assert tables[0].select("weight", "unscored_weight").row(0) == (4_800, 600)


def test_weight_that_a_model_cannot_price_is_warned_of():
    data = portfolio(0).filter((pl.col("line") == 0) | (pl.col("year") == 2020))
    model = cred.BuhlmannStraub("risk", **COUNTS, by="line")
    with pytest.warns(cred.CredibilityWarning, match="cannot price it. Check for new `by`"):
        data.cred.backtest(model, "year", start=2020, new_risks=True)


@pytest.mark.parametrize("weight", [-1.0, 0.0, None])
@pytest.mark.parametrize("row", [0, 24])
def test_a_row_that_the_models_leave_out_is_not_scored(weight, row):
    rows = pl.DataFrame(
        {
            "a": list("xyz") * 12,
            "year": [0] * 12 + [1] * 12 + [2] * 12,
            "w": 10.0,
            "y": [float(i % 3 * 5 + i % 4 + 1) for i in range(36)],
        }
    )
    model = cred.Multiplicative("a", loss="y", weight="w", on_invalid="drop")
    spoilt = rows.clone()
    spoilt[row, "w"], spoilt[row, "y"] = weight, 500.0
    with pytest.warns(cred.CredibilityWarning, match="Left out 1 row") as caught:
        scores = cred.backtest(spoilt, model, "year")
    assert len(caught) == 1
    without = cred.backtest(rows.filter(pl.int_range(36) != row), model, "year")
    assert_frame_equal(scores, without)
