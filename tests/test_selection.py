"""Relativities that are selected in place of the indicated ones."""

import openpyxl
import polars as pl
import pytest
from motor import COUNTS, FULL, PRODUCT, ROWS, SEVERITY, premium
from support import assert_close, assert_sheet_prices, close, quietly

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore:.*differ by no more than chance")


def chosen(*rows):
    return pl.DataFrame(rows, ["factor", "level", "relativity"], orient="row")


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
            | ((pl.col("factor") == "age:sex") & pl.col("level").str.contains("^18:m"))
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


TWO_PORTFOLIOS = pl.DataFrame(
    {"line": list("aabb"), "sex": list("fmfm"), "w": [200, 100, 100, 200], "n": [20, 20, 10, 40]}
).with_columns(cost=pl.Series([1e3, 2e3, 1e4, 2e4]), year=2024)


def test_one_selection_for_all_portfolios_needs_one_base():
    model = cred.Multiplicative("sex", fixed="sex", by="line", dispersion=1, loss="n", weight="w")
    fit = model.fit(TWO_PORTFOLIOS)
    selected = pl.DataFrame({"factor": "sex", "level": "m", "relativity": 1.5})
    with pytest.raises(cred.DataError, match="different base levels"):
        fit.with_relativities(selected)
    rates = fit.with_relativities(selected, base={"sex": "f"}).table["estimate"]
    assert (rates[1::2] / rates[::2]).to_list() == close([1.5, 1.5])


def test_rows_with_a_mistyped_level_warn_as_in_predict():
    fit, rows = PRODUCT.fit(ROWS), ROWS.with_columns(pl.col("sex").replace("f", "F"))
    with pytest.warns(cred.CredibilityWarning, match="'F', a fitted label but for its case"):
        fit.with_relativities(chosen(("sex", "m", 1.2)), rows=rows, weight="years")
