"""Regressors, relativities and their errors, and combined fits."""

import datetime

import numpy as np
import polars as pl
import pytest
from support import FIXTURES, assert_close, close, from_r, portfolio, quietly, real_data

import polars_cred as cred

REFERENCE = from_r("glm")
DATA = pl.DataFrame(REFERENCE["data"], strict=False)
COUNTS, SIZES = {"loss": "claims", "weight": "w"}, {"ratio": "x", "weight": "w"}
FIXED = {"fixed": ["a", "b"]}
GLMS = [
    (
        "poisson",
        cred.Multiplicative,
        COUNTS | FIXED | {"dispersion": "poisson", "base_rate": "base"},
    ),
    ("quasi", cred.Multiplicative, COUNTS | FIXED),
    ("quasi", cred.MarginalTotals, COUNTS),
    ("gamma", cred.Multiplicative, SIZES | FIXED | {"power": 2}),
    ("gaussian", cred.Additive, SIZES | FIXED),
    ("gaussian", cred.MarginalTotals, SIZES | {"structure": "additive"}),
]


@pytest.mark.parametrize("regressors", [None, ["year", "size"]])
@pytest.mark.parametrize(("family", "model", "options"), GLMS)
def test_fixed_fits_as_glm(family, model, options, regressors):
    expected = REFERENCE["regressors" if regressors else "factors"][family]
    fit = model(["a", "b"], regressors=regressors, **options).fit(DATA)
    assert fit.predict(DATA)["estimate"].to_list() == close(expected["rate"], 1e-7)
    table = fit.relativities({"a": 1, "b": "1"} | ({"year": 2015, "size": 0} if regressors else {}))
    table = table.filter(pl.col("level") != "1")
    link = (lambda x: x) if family == "gaussian" else np.log
    found = link(np.array([table["base_premium"][0], *table["relativity"]]))
    assert found == pytest.approx(expected["coefficient"], rel=1e-6, abs=1e-7)
    assert table["std_error"].to_list() == close(expected["error"][1:], 1e-6)


def test_a_mixed_model_with_regressors_as_lmer():
    model = cred.Additive(
        ["a", "g"], fixed="a", regressors=["year", "size"], method="reml", **SIZES
    )
    fit = model.fit(DATA)
    assert fit.predict(DATA)["estimate"].to_list() == close(REFERENCE["mixed"]["rate"], 1e-6)
    fixed = fit.relativities({"a": 1}).filter(pl.col("factor") != "g", pl.col("level") != "1")
    assert fixed["std_error"].to_list() == close(REFERENCE["mixed"]["error"][1:], 1e-5)


def test_a_date_is_a_regressor_in_days_and_a_relativity_by_the_year():
    start = datetime.date(2015, 1, 1)
    dated = DATA.with_columns(year=pl.lit(start) + pl.duration(days=(pl.col("year") - 2015) * 365))
    model = cred.Multiplicative("a", regressors="year", **COUNTS)
    plain, fit = model.fit(DATA), model.fit(dated)
    assert fit.predict(dated)["estimate"].to_list() == close(plain.predict(DATA)["estimate"], 1e-7)
    row = fit.relativities({"year": start}).row(-1, named=True)
    assert row["level"] == "per year from 2015-01-01"
    assert row["relativity"] == close(np.exp(plain.parameter("slope") * 365.25 / 365), 1e-7)


@pytest.mark.parametrize("regressor", [pl.col("a") * 2, pl.lit(3)])
def test_a_regressor_that_says_nothing_new_warns(regressor):
    data = DATA.with_columns(r=regressor)
    with pytest.warns(cred.CredibilityWarning, match="aliased"):
        fit = cred.MarginalTotals("a", regressors="r", **COUNTS).fit(data)
    assert_close(
        fit.table["a", "estimate"],
        cred.MarginalTotals("a", **COUNTS).estimate(data)["a", "estimate"],
    )
    assert fit.relativities()["std_error"][-1] is None


def test_a_regressor_on_the_boundary():
    data = DATA.with_columns(flag=pl.col("claims") == 0)
    with pytest.warns(cred.CredibilityWarning, match="boundary"):
        rates = cred.MarginalTotals("a", regressors="flag", **COUNTS).fit(data).predict(data)
    assert rates.filter("flag")["estimate"].max() < 1e-9
    rest = data.filter(~pl.col("flag"))
    expected = cred.MarginalTotals("a", **COUNTS).fit(rest).predict(rest)
    assert_close(rates.filter(~pl.col("flag")), expected, 1e-7)


def rebuilt(table, rows, combine):
    """Each row's rate from the relativities alone."""
    rates = []
    for row in rows.iter_rows(named=True):
        own = table.filter(line=row["line"]) if "line" in table else table
        chosen = [
            relativity
            for factor, level, relativity in own["factor", "level", "relativity"].rows()
            if level == ":".join(str(row[key]) for key in factor.split(":"))
        ]
        rates.append(combine([own["base_premium"][0], *chosen]))
    return rates


@pytest.mark.parametrize("by", [None, "line"])
@pytest.mark.parametrize(
    ("model", "combine"), [(cred.Multiplicative, np.prod), (cred.Additive, sum)]
)
def test_the_base_premium_and_the_relativities_give_the_prediction(model, combine, by):
    data, factors = portfolio(0), ["sector", ("sector", "risk"), "region"]
    with quietly():
        fit = model(factors, fixed="region", loss="claims", weight="exposure", by=by).fit(data)
    for base in (None, {"sector:risk": (1, 4), "region": 3}):
        table = fit.relativities(base)
        assert rebuilt(table, data[:40], combine) == close(fit.predict(data[:40])["estimate"])
    assert table.columns[-8:] == [
        "factor",
        "level",
        "weight",
        "observed",
        "z",
        "relativity",
        "std_error",
        "base_premium",
    ]
    heaviest = fit.relativities().filter(
        pl.col("weight") == pl.max("weight").over(by or pl.lit(0), "factor")
    )
    assert set(heaviest["relativity"]) == {combine([])}


def test_bad_bases():
    fit = cred.MarginalTotals(["a", "b"], **COUNTS).fit(DATA)
    for base, message in [({"aa": 1}, "Did you mean 'a'"), ({"a": 9}, "no level 9")]:
        with pytest.raises(ValueError, match=message):
            fit.relativities(base)
    with pytest.raises(ValueError, match="Relativities are for"):
        cred.BuhlmannStraub("a", **COUNTS).fit(DATA).relativities()


def coverage(kind, seeds=range(8), rows=6_000):
    hits = []
    for seed in seeds:
        random, sizes = np.random.default_rng(seed), {"a": 150, "b": 30}
        levels = {name: random.integers(size, size=rows) for name, size in sizes.items()}
        true = {name: random.gamma(8, 1 / 8, size) for name, size in sizes.items()}
        mean = true["a"][levels["a"]] * true["b"][levels["b"]]
        if kind == "additive":
            x = true["a"][levels["a"]] + true["b"][levels["b"]] + random.normal(0, 2, rows)
        else:
            x = random.poisson(0.2 * mean) if kind == 1 else random.gamma(0.5, mean)
        options = {} if kind == "additive" else {"power": kind}
        model = (cred.Additive if kind == "additive" else cred.Multiplicative)(
            ["a", "b"], ratio="x", **options
        )
        table = model.fit(pl.DataFrame(levels | {"x": x})).relativities({"a": 0, "b": 0})
        link = (lambda x: x) if kind == "additive" else np.log
        truth = np.concatenate([link(each) - link(each[0]) for each in true.values()])
        errors = table["std_error"].to_numpy()
        hits.extend(
            (np.abs(link(table["relativity"].to_numpy()) - truth) < 1.96 * errors)[errors > 0]
        )
    return np.mean(hits)


@pytest.mark.parametrize("kind", [1, 2, "additive"])
def test_intervals_of_shrunk_factors_cover(kind):
    assert 0.92 <= coverage(kind, range(30)) <= 0.98


def test_very_many_levels_are_approximated_with_a_warning(monkeypatch):
    fit = cred.Multiplicative(["g", "a"], **SIZES).fit(DATA)
    exact = fit.relativities()["std_error"]
    monkeypatch.setattr("polars_cred.numerics.design.MOST_DENSE_LEVELS", 2)
    with pytest.warns(cred.CredibilityWarning, match="approximate: 'a'"):
        assert fit.relativities()["std_error"].to_list() == close(exact, 0.15)


def test_a_format_1_tariff_has_relativities():
    fit = cred.load(FIXTURES / "format-1" / "multiplicative.cred")
    table = fit.relativities().filter(line="motor", level="taxi")
    assert 19 * table["base_premium"].item() * table["relativity"].item() == close(28)


def frequency_and_severity(severity_factors, by=None):
    data = portfolio(0).with_columns(pl.col("claims") * (pl.col("risk") != 3))
    data = data.with_columns(
        cost=pl.col("claims") * (500 + 90 * pl.col("region") + pl.col("year") % 7 * 50)
    )
    with quietly():
        return data, [
            cred.Multiplicative(["risk", "region"], loss="claims", weight="exposure", by=by).fit(
                data
            ),
            cred.Multiplicative(severity_factors, loss="cost", weight="claims", power=2).fit(
                data.filter(pl.col("claims") > 0)
            ),
        ]


@pytest.mark.parametrize("by", [None, "line"])
@pytest.mark.parametrize("factors", [["region"], ["risk", "region"], ["region", "year"]])
def test_combined_fits_predict_the_product(factors, by, tmp_path):
    data, fits = frequency_and_severity(factors, by)
    cred.combine(*fits).save(tmp_path / "fit")
    both = cred.load(tmp_path / "fit")
    frequency, severity = (fit.predict(data, on_unseen="ignore")["estimate"] for fit in fits)
    assert both.predict(data, on_unseen="ignore")["estimate"].to_list() == close(
        frequency * severity
    )
    assert rebuilt(both.relativities(), data[:40], np.prod) == close((frequency * severity)[:40])
    priced = both.predict(both.table.drop("estimate"), on_unseen="ignore")
    assert_close(priced, both.table)
    named = zip(["frequency", "severity"], fits, strict=True)
    assert both.warnings == tuple(f"In {n!r}: {text}" for n, fit in named for text in fit.warnings)
    if by is None and "year" not in factors:
        assert both.balance.row(0)[1:3] == close(
            (data["cost"].sum(), data["exposure"].dot(frequency * severity))
        )
    base = {"region": 0}
    errors = [
        fit.relativities(base).filter(factor="region")["std_error"][:5] for fit in (both, *fits)
    ]
    assert errors[0].to_list() == close((errors[1] ** 2 + errors[2] ** 2).sqrt())


def test_any_fits_combine():
    data, (frequency, _) = frequency_and_severity("region")
    severity = cred.BuhlmannStraub("region", loss="cost", weight="claims").fit(data)
    three = cred.combine(cred.combine(frequency, severity), severity)
    expected = frequency.predict(data)["estimate"] * severity.predict(data)["estimate"] ** 2
    assert three.predict(data.lazy()).collect()["estimate"].to_list() == close(expected)
    assert "fit 3: BuhlmannStraub" in str(three)
    with pytest.raises(ValueError, match="Relativities are for"):
        three.relativities()


def test_massachusetts_towns_as_lmer():
    towns = real_data("massachusetts_towns").collect()
    fit = cred.Additive(
        "TOWNCODE", regressors=["YEAR", "PCI", "PPSM"], ratio="AC", method="reml"
    ).fit(towns)
    # From lmer(AC ~ YEAR + PCI + PPSM + (1 | TOWNCODE)).
    assert [fit.parameter("slope", name) for name in ("YEAR", "PCI", "PPSM")] == close(
        [2.00561821, -0.00384284787, 0.0167472538], 1e-5
    )


FOUR_CELLS = pl.DataFrame(
    {"a": [1, 1, 2, 2], "b": list("pqpq"), "w": 1000.0, "c": [10, 90, 20, 60], "rate": [5, 20] * 2}
).with_columns(cost=pl.col("c") * pl.col("rate"))
BY_EXPOSURE, BY_CLAIMS = {"loss": "c", "weight": "w"}, {"loss": "cost", "weight": "c"}


@pytest.mark.parametrize(
    "severity",
    [
        cred.MarginalTotals(["a", "b"], **BY_CLAIMS),
        cred.Multiplicative("a", fixed="a", base_rate="rate", dispersion=1, **BY_CLAIMS),
    ],
)
def test_a_product_gives_no_premium_that_its_cells_do_not_settle(severity):
    frequency = cred.MarginalTotals("a", **BY_EXPOSURE).fit(FOUR_CELLS)
    both = cred.combine(severity.fit(FOUR_CELLS), frequency)
    assert both.balance.select("loss", "premium").row(0) == (3150, None)
    assert both.relativities().filter(factor="a")["weight"].to_list() == [2000, 2000]


def test_levels_of_two_dtypes_are_not_listed_twice():
    both = cred.combine(
        cred.MarginalTotals("a", **BY_EXPOSURE).fit(FOUR_CELLS),
        cred.MarginalTotals("a", **BY_CLAIMS).fit(FOUR_CELLS.cast({"a": pl.Float64})),
    )
    with pytest.raises(cred.DataError, match="Cast it before fitting"):
        both.relativities()


def test_fits_without_keys_combine():
    parts = (
        cred.LimitedFluctuation(standard=1, **own).fit(FOUR_CELLS)
        for own in (BY_EXPOSURE, BY_CLAIMS)
    )
    assert cred.combine(*parts).table["estimate"].to_list() == pytest.approx([3150 / 4000])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("regions", [10, 400])
def test_a_slope_is_warned_of_by_the_error_that_the_relativities_report(seed, regions):
    """The regressor is constant within each region, so few regions say little of its slope."""
    random = np.random.default_rng(seed)
    income, effect = random.normal(size=regions), random.gamma(11, 1 / 11, regions)
    region = random.integers(0, regions, 10_000)
    rows = pl.DataFrame(
        {"region": region, "income": income[region], "claims": random.poisson(0.5 * effect[region])}
    )
    with quietly():
        fit = cred.Multiplicative("region", regressors="income", loss="claims").fit(rows)
    error = fit.relativities().filter(factor="income")["std_error"].item()
    is_due = abs(fit.parameter("slope")) < 4 * error and error * rows["income"].std(ddof=0) > 0.05
    assert any("may be chance" in text for text in fit.warnings) == is_due == (regions == 10)
