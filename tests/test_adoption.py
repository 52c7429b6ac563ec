"""From indicated to adopted rates: products, scores, selections, caps and what is handed over."""

import re
from functools import partial

import numpy as np
import openpyxl
import polars as pl
import pytest
import vl_convert
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, assert_sheet_prices, close, counting_source, quietly
from test_shapes import FULL, ROWS

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore:.*differ by no more than chance")
COUNTS, SIZES = (
    {"loss": "claims", "weight": "years"},
    {"loss": "cost", "weight": "claims", "power": 2},
)
COSTS = {"loss": "cost", "weight": "years"}
FREQUENCY = cred.Multiplicative(["age", "sex"], smooth="age", **COUNTS)
SEVERITY = cred.Multiplicative(["age", "size"], smooth="age", **SIZES)
PRODUCT = cred.combine(frequency=FREQUENCY, severity=SEVERITY)


def premium(fit, rows=ROWS):
    with quietly():
        return fit.predict(rows).select(pl.col("estimate").dot("years")).item()


def chosen(*rows):
    return pl.DataFrame(rows, ["factor", "level", "relativity"], orient="row")


def test_a_product_of_models_is_the_product_of_their_fits(tmp_path):
    source, reads = counting_source(ROWS)
    fit = PRODUCT.fit(source)
    assert len(reads) == 1
    one, other = (model.fit(ROWS).predict(ROWS)["estimate"] for model in (FREQUENCY, SEVERITY))
    assert fit.predict(ROWS)["estimate"].to_list() == close(one * other, 1e-6)
    assert fit.balance.row(0)[:3] == close((ROWS["years"].sum(), ROWS["cost"].sum(), premium(fit)))
    assert fit.parameter("dispersion", "severity") == close(
        SEVERITY.fit(ROWS).parameter("dispersion"), 1e-6
    )
    assert_close(PRODUCT.estimate(ROWS.lazy()).collect(), fit.table, 1e-6)
    PRODUCT.reduce(ROWS[:2_000]).save(tmp_path / "early")
    merged = cred.load_experience(tmp_path / "early").merge(PRODUCT.reduce(ROWS[2_000:]))
    assert_close(PRODUCT.fit(merged).table, fit.table, 1e-6)
    assert_close(cred.combine(SEVERITY, FREQUENCY).fit(ROWS).table, fit.table, 1e-6)
    with pytest.raises(ValueError, match="incompatible"):
        FREQUENCY.fit(merged)
    with pytest.raises(TypeError, match="or else only models"):
        cred.combine(FREQUENCY, fit)


def test_a_product_is_validated_on_the_cost():
    rows = ROWS.with_columns(fold=pl.int_range(pl.len()) % 2)
    apart = pl.concat(
        PRODUCT.fit(rows.filter(fold=1 - k)).predict(rows.filter(fold=k)) for k in (0, 1)
    )
    assert_close(
        rows.cred.held_out(PRODUCT, folds="fold").sort("fold", maintain_order=True), apart, 1e-5
    )
    models = {"two": PRODUCT, "one": cred.Multiplicative("sex", **COSTS, power=1.5)}
    folds = rows.cred.cross_validate(models, folds="fold", power=1.5).filter(model="two").head(2)
    scores = apart.cred.score("estimate", **COSTS, power=1.5, by="fold")
    measures = ["n", "weight", "squared_error", "deviance", "actual_to_expected", "gini"]
    assert_close(folds.select(measures), scores.select(measures), 1e-5)
    with quietly():
        last = rows.cred.backtest(PRODUCT, "year", start=2023, new_risks=True).row(0, named=True)
    ahead = PRODUCT.fit(rows.filter(pl.col("year") < 2023)), rows.filter(year=2023)
    assert last["actual_to_expected"] == close(ahead[1]["cost"].sum() / premium(*ahead), 1e-5)


def test_doubtful_products_warn_and_keep_the_warning():
    tariff = FREQUENCY.fit(ROWS)
    modifier = cred.BuhlmannStraub("place", base_rate="estimate", **COUNTS).fit(
        tariff.predict(ROWS)
    )
    with pytest.warns(cred.CredibilityWarning, match="counts that rate twice"):
        assert cred.combine(tariff, modifier).warnings
    paid = cred.Multiplicative(
        "sex", fixed="sex", loss="cost", weight=pl.col("claims") * 0.75, power=2
    )
    with pytest.warns(cred.CredibilityWarning, match="Count the same claims"):
        assert cred.combine(tariff, paid.fit(ROWS)).balance["ratio"].item() == close(4 / 3, 1e-2)
    falling = cred.Multiplicative("age", monotone={"age": "decreasing"}, **COUNTS).fit(ROWS)
    with pytest.warns(cred.CredibilityWarning, match="'age' is to be decreasing"):
        cred.combine(falling, SEVERITY.fit(ROWS))


def test_a_product_shows_each_part_for_what_it_is(tmp_path):
    sizes = cred.Multiplicative("sex", between_variance=0, **SIZES).fit(ROWS)
    fit = cred.combine(cred.Multiplicative("sex", fixed="sex", **COUNTS).fit(ROWS), sizes)
    assert fit.relativities()["z"].to_list() == [None, None]
    text = str(fit)
    assert text.startswith("Frequency × severity")
    assert (
        f"severity: {(ROWS['claims'] > 0).sum():,} rows, with weight {ROWS['claims'].sum():,}"
        in text
    )
    assert "fit 1" not in text
    fit.write_excel(tmp_path / "fit.xlsx", title="=Motor", sheets={"Summary": ROWS.head(3).lazy()})
    book = openpyxl.load_workbook(tmp_path / "fit.xlsx")
    assert (book["Summary"]["A1"].value, book["Summary"]["A1"].data_type) == ("=Motor", "s")
    assert not any("fit 1" in str(list(sheet.values)) for sheet in book)
    assert next(book["Summary 2"].values) == tuple(ROWS.columns)
    header, first, _ = book["Relativities"].values
    row = dict(zip(header, first, strict=True))
    assert (row["claims"], row["frequency z"], row["severity z"]) == (
        ROWS.filter(sex="f")["claims"].sum(),
        1,
        0,
    )
    assert book["Relativities"].print_title_rows == "$1:$1"


def plain_gini(rate, weight, loss):
    return loss @ np.sign(rate[:, None] - rate) @ weight / loss.sum() / weight.sum()


@given(seed=st.integers(0, 10**6), claim_free=st.booleans())
def test_scores_equal_the_plain_formulas(seed, claim_free):
    random = np.random.default_rng(seed)
    rate, w = random.integers(1, 6, 60) / 8, random.uniform(0.5, 2, 60)
    loss = np.append(1, random.poisson(rate * w * (1 if claim_free else 20))[1:])
    rows = pl.DataFrame({"rate": rate, "w": w, "loss": loss, "line": 0})
    more = pl.concat(
        [rows, rows.head(1).with_columns(rate=None), rows.head(1).with_columns(w=0.0, loss=0)],
        how="vertical_relaxed",
    )
    x = loss / w
    expected = {
        "n": 60,
        "squared_error": w @ (x - rate) ** 2 / w.sum(),
        "relative_error": w @ (x - rate) ** 2 / (w @ (x - loss.sum() / w.sum()) ** 2),
        "deviance": 2 * w @ (x * np.log(np.where(x > 0, x, 1) / rate) - x + rate) / w.sum(),
        "actual_to_expected": loss.sum() / (w @ rate),
        "unscored_weight": w[0],
        "gini": plain_gini(rate, w, loss),
        "normalised_gini": plain_gini(rate, w, loss) / plain_gini(x, w, loss),
    }
    both = pl.concat([more, more.with_columns(line=pl.col("line") + 1, loss=3 * pl.col("loss"))])
    for table in (
        more.lazy().cred.score("rate", loss="loss", weight="w").collect(),
        both.cred.score(["rate", "w"], loss="loss", weight="w", by="line"),
    ):
        assert table.select(*expected).row(0, named=True) == pytest.approx(expected, abs=1e-12)


def test_what_score_refuses():
    rows = pl.DataFrame({"a": [1.0, float("nan")], "b": 1, "w": [1, 0], "loss": [0, 2]})
    for estimates, weight, message in [
        ("a", None, "`estimate` is invalid"),
        ("b", "w", "needs weight"),
        (["b", "b"], None, "one name each"),
    ]:
        with pytest.raises(ValueError, match=message):
            rows.cred.score(estimates, loss="loss", weight=weight)


def test_a_flat_rate_has_no_gini_and_no_lift_over_folds():
    random = np.random.default_rng(3)
    cost = random.lognormal(0, 2, 3000) * (random.random(3000) < 0.1)
    rows = pl.DataFrame({"zone": 0, "cost": cost, "fold": np.arange(3000) % 10})
    model = cred.BuhlmannStraub("zone", ratio="cost", k=1)
    scores = rows.cred.cross_validate(model, folds="fold")
    assert scores["gini"].to_list() == pytest.approx([0] * scores.height, abs=1e-12)
    order = pl.col("estimate").rank().over("fold")
    lift = rows.cred.held_out(model, folds="fold").cred.actual_to_expected(
        "estimate", loss="cost", bands=3, order=order
    )
    assert lift["ratio"].to_list() == close([1] * 3)


def test_folds_warn_that_they_cannot_price_drift():
    model = cred.Evolutionary("state", ratio="average_claim", weight="claims", period="quarter")
    with pytest.warns(cred.CredibilityWarning, match="Use `backtest`"):
        cred.datasets.hachemeister().cred.held_out(model, folds=2)


def test_a_double_lift():
    rows = pl.DataFrame({"old": [1, 2, 3, 4], "new": [2, 2, 2, 2], "loss": [3, 1, 2, 1]})
    table = rows.cred.actual_to_expected(
        ["old", "new"], loss="loss", bands=2, order=pl.col("new") / pl.col("old")
    )
    assert table.select("estimate", "band", "actual", "expected").rows() == [
        ("old", 1, 3, 7),
        ("old", 2, 4, 3),
        ("new", 1, 3, 4),
        ("new", 2, 4, 4),
    ]
    assert '"old"' in FREQUENCY.fit(ROWS).plot(bands=table).to_json()


@pytest.mark.parametrize("claims", [5, 30, 200])
@pytest.mark.parametrize("sigma", [None, 1, 1.5])
def test_intervals_of_actual_over_expected_cover(sigma, claims):
    random, size = np.random.default_rng(0), 600 * 400
    rate = claims / 400 * random.gamma(4, 1 / 4, size)
    loss = random.poisson(rate)
    if sigma:
        amounts = random.lognormal(-(sigma**2) / 2, sigma, loss.sum())
        loss = np.bincount(np.repeat(np.arange(size), loss), amounts, size)
    rows = pl.DataFrame({"group": np.arange(size) // 400, "rate": rate, "loss": loss})
    # Sixty tables of ten groups each.
    table = pl.concat(
        part.cred.actual_to_expected("rate", loss="loss", by="group", interval=0.9)
        for part in rows.iter_slices(4_000)
    )
    assert 0.85 <= ((table["lower"] <= 1) & (table["upper"] >= 1)).mean() <= 0.95


def test_totals_of_counts_get_poissons_interval():
    from scipy.stats import chi2

    rows = pl.DataFrame({"age": [1, 2], "deaths": [0, 12], "expected": [2.0, 10.0]})
    table = rows.cred.actual_to_expected("expected", loss="deaths", by="age", interval=0.9)
    assert table["lower"].to_list() == close([0, chi2.ppf(0.05, 25) / 20])
    assert table["upper"].to_list() == close([chi2.ppf(0.95, 1) / 4, chi2.ppf(0.95, 25) / 20])


def selected_fits():
    with quietly():
        yield FULL().fit(ROWS)
        yield FULL(by="line", regressors="year", base_rate="base", cap=4).fit(ROWS)
        yield cred.Additive(["age", "sex"], smooth="age", regressors="year", **COUNTS).fit(ROWS)
        yield PRODUCT.fit(ROWS)
        yield cred.combine(FULL(by="line").fit(ROWS), SEVERITY.fit(ROWS))


def test_selections_change_their_own_rows_and_keep_the_premium(tmp_path):
    cases = []
    for fit in list(selected_fits()):
        before = fit.relativities({"sex": "f", "age": 50})
        edit = (
            (pl.col("level").is_in(["m", "20"]) & pl.col("factor").is_in(["sex", "age"]))
            | (pl.col("factor") == "year")
            | ((pl.col("factor") == "age:sex") & pl.col("level").str.contains("up to.*m"))
        )
        wanted = before.with_columns(relativity=pl.when(edit).then(1.25).otherwise("relativity"))
        fit.with_relativities(wanted, {"sex": "f", "age": 50}).save(tmp_path / "fit")
        new = cred.load(tmp_path / "fit")
        after = new.relativities({"sex": "f", "age": 50})
        assert after["relativity"].to_list() == pytest.approx(wanted["relativity"].to_list())
        assert after["indicated"].to_list() == close(before["relativity"])
        assert premium(new) == close(premium(fit)) == new.balance["premium"].sum()
        again = new.with_relativities(wanted.clear(), premium=1e6)
        assert premium(again) == close(1e6)
        assert_close(
            again.relativities()["indicated", "level"], new.relativities()["indicated", "level"]
        )
        assert "indicated" in new.plot().to_json()
        cases.append((again, ROWS.sample(2, seed=1).with_columns(age=pl.Series([20.0, 21.5]))))
    assert_sheet_prices(cases, tmp_path)


def test_a_selection_is_read_back_from_the_workbook(tmp_path):
    rows = ROWS.with_columns(
        code=pl.col("place").cast(pl.String).str.zfill(2), name=pl.format("B{}", "age")
    )
    fit = cred.MarginalTotals(["code", "name"], **COUNTS).fit(
        rows.with_columns(name=pl.format("B{}", pl.col("age") // 5))
    )
    fit.write_excel(tmp_path / "fit.xlsx")
    book = openpyxl.load_workbook(tmp_path / "fit.xlsx")
    assert [row[1] for row in book["Relativities"].values if row[0] == "name"] == [
        f"B{n}" for n in range(3, 16)
    ]
    book["Relativities"]["B9"], book["Relativities"]["F9"] = 7, 2.5
    book.save(tmp_path / "fit.xlsx")
    table = fit.with_relativities(
        cred.read_experience(tmp_path / "fit.xlsx", sheet="Relativities")
    ).relativities()
    assert table.filter(pl.col("relativity") != pl.col("indicated"))[
        "level", "relativity"
    ].rows() == [("07", close(2.5))]


def test_a_level_without_claims_can_be_given_a_price():
    rows = ROWS.with_columns(pl.col("claims", "cost") * (pl.col("size") != "huge"))
    with quietly():
        fit = cred.MarginalTotals(["size", "sex"], **COUNTS).fit(rows)
    new = fit.with_relativities(chosen(("size", "huge", 2.0)), {"size": "tiny"})
    huge, tiny = new.predict(pl.DataFrame({"size": ["huge", "tiny"], "sex": "m"}))["estimate"]
    assert (huge / tiny, premium(new)) == close((2, rows["claims"].sum()))


def test_bad_selections():
    fit = FULL(interactions=0).fit(ROWS)
    for rows, message in [
        ([("sex", "x", 1.0)], "'sex' has no level 'x'"),
        ([("sxe", "m", 1.0)], "Did you mean 'sex'"),
        ([("sex", "m", 0.0)], "'m' of 'sex' needs a positive"),
        ([("sex", "m", None)], "'m' of 'sex' needs a positive"),
        ([("sex", "m", 1.1), ("sex", "m", 1.2)], "selected twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.with_relativities(chosen(*rows))
    with pytest.warns(cred.CredibilityWarning, match="'size' is to be increasing.*'huge'"):
        broken = fit.with_relativities(chosen(("size", "huge", 0.5)))
    assert broken.warnings
    assert not broken.with_relativities(chosen(("size", "huge", 2.0))).warnings


def test_new_business_does_not_pay_for_the_caps():
    rates = pl.DataFrame({"proposed": 120.0, "current": [100.0] * 49 + [None]})
    cap = partial(cred.cap_changes, proposed="proposed", current="current", up=0.05, down=0.05)
    with pytest.raises(cred.DataError, match="allow from 4,775 to 5,265"):
        cap(rates)
    rates = pl.DataFrame({"proposed": [130.0, 70, 100], "current": [100.0, 100, None]})
    with pytest.warns(cred.CredibilityWarning, match=r"move by \+11.8%"):
        assert cap(rates, up=0.1, down=0.5)["capped"].to_list() == close(
            [110, 1330 / 17, 1900 / 17]
        )


def test_caps_by_row():
    rates = pl.DataFrame({"new": [150, 150, 50], "old": 100, "up": [0.1, 0.3, 0.2]})
    capped = rates.cred.cap_changes("new", current="old", up="up", down=pl.col("up") * 2)
    assert capped["capped"].to_list() == close([110, 130, 110])
    with pytest.raises(cred.DataError, match="`down` is invalid in 1 row"):
        rates.cred.cap_changes("new", current="old", down=pl.col("up") * 4)


def test_what_is_printed_and_drawn_is_true_and_readable(tmp_path):
    rows = pl.DataFrame(
        {
            "line": "Commercial general liability and products",
            "fleet": list("ABC") * 2,
            "loss": [1e10, 2e10, 3e10, 1.1e10, 2.1e10, 3.1e10],
            "manual": 2.0,
        }
    )
    fit = cred.Buhlmann("fleet", ratio="loss", by="line", base_rate="manual").fit(rows)
    assert "loss 123,000,000,000 and premium 123,000,000,000" in str(fit)
    drawn = vl_convert.vegalite_to_svg(fit.plot().to_json())
    assert len(set(re.findall(r">(Commercial[^<]*)</text>", drawn))) == 3
    assert "against expected loss" in fit.plot("credibility").to_json()
    fit.write_excel(tmp_path / "fit.xlsx")
    parameters = openpyxl.load_workbook(tmp_path / "fit.xlsx")["Parameters"].values
    assert next(row[-1] for row in parameters if row[1] == "k").startswith("The expected loss")
    bayes = cred.Bayes("sex", prior=cred.PoissonGamma(), interval=0.995, **COUNTS).fit(ROWS)
    assert "99.5% credible" in bayes.plot().to_json()
    for call in (
        partial(cred.cross_validate, rows),
        partial(cred.held_out, rows, folds=2),
        rows.cred.fit,
        fit.relativities,
        fit.predict,
    ):
        with pytest.raises((TypeError, ValueError)) as error:
            call(fit)
        assert "\n" not in str(error.value)


def test_observed_relativities_are_drawn_against_the_base_rate():
    rows = pl.DataFrame(
        {"age": ["old", "young"], "years": 1000.0, "tariff": [0.1, 0.3], "claims": [100, 330]}
    )
    fit = cred.Multiplicative("age", fixed="age", base_rate="tariff", dispersion=1, **COUNTS).fit(
        rows
    )
    points = [row for data in fit.plot().to_dict()["datasets"].values() for row in data]
    assert [row["value"] for row in points if row.get("variable") == "observed"] == close([1, 1.1])


TWO_PORTFOLIOS = pl.DataFrame(
    {"line": list("aabb"), "sex": list("fmfm"), "w": [200, 100, 100, 200], "n": [20, 20, 10, 40]}
).with_columns(cost=pl.Series([1e3, 2e3, 1e4, 2e4]), year=2024)


def test_a_combined_balance_matches_portfolios_by_their_keys():
    backwards = TWO_PORTFOLIOS.cast({"line": pl.Enum(["b", "a"])})
    frequency = cred.MarginalTotals("sex", by=["line", "year"], loss="n", weight="w")
    severity = cred.MarginalTotals("sex", by=["year", "line"], loss="cost", weight="n")
    with quietly():
        balance = cred.combine(frequency.fit(backwards), severity.fit(TWO_PORTFOLIOS)).balance
    assert dict(balance["line", "loss"].rows()) == {"a": 3e3, "b": 3e4}
    assert balance["ratio"].to_list() == close([1, 1])


def test_one_selection_for_all_portfolios_needs_one_base():
    model = cred.Multiplicative("sex", fixed="sex", by="line", dispersion=1, loss="n", weight="w")
    fit = model.fit(TWO_PORTFOLIOS)
    selected = pl.DataFrame({"factor": "sex", "level": "m", "relativity": 1.5})
    with pytest.raises(cred.DataError, match="different base levels"):
        fit.with_relativities(selected)
    rates = fit.with_relativities(selected, base={"sex": "f"}).table["estimate"]
    assert (rates[1::2] / rates[::2]).to_list() == close([1.5, 1.5])


def test_whole_amounts_are_not_taken_for_counts_in_silence():
    rows = pl.DataFrame({"zone": [1, 2], "cost": [80_000, 130_000], "rate": 1e5})
    with pytest.warns(cred.CredibilityWarning, match="for claim counts"):
        rows.cred.actual_to_expected("rate", loss="cost", by="zone", interval=0.9)


def test_a_workbook_takes_a_factor_named_like_a_pattern(tmp_path):
    model = cred.MarginalTotals(["^a.*$", "sex"], loss="n", weight="w")
    with quietly():
        model.fit(TWO_PORTFOLIOS.rename({"line": "^a.*$"})).write_excel(tmp_path / "a.xlsx")
    assert cred.read_experience(tmp_path / "a.xlsx", sheet="Relativities").height >= 4
