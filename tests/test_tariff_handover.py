"""What is printed, drawn and written of a tariff."""

import re
from functools import partial

import openpyxl
import polars as pl
import pytest
import vl_convert
from motor import (
    COUNTS,
    ROWS,
)
from support import close, quietly

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore:.*differ by no more than chance")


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


def test_a_workbook_takes_a_factor_named_like_a_pattern(tmp_path):
    model = cred.MarginalTotals(["^a.*$", "sex"], loss="n", weight="w")
    with quietly():
        model.fit(TWO_PORTFOLIOS.rename({"line": "^a.*$"})).write_excel(tmp_path / "a.xlsx")
    assert cred.read_experience(tmp_path / "a.xlsx", sheet="Relativities").height >= 4
