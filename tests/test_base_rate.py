"""A base rate for the one-way models, and a standard for each risk."""

import polars as pl
import pytest
from support import assert_close, close, portfolio, quietly, real_data

import polars_cred as cred

MODELS = [
    (cred.BuhlmannStraub, "risk"),
    (cred.Hierarchical, ["sector", "risk"]),
    (cred.Robust, "risk"),
    (cred.RobustPrior, "risk"),
    (cred.Trimmed, "risk"),
    (cred.Evolutionary, "risk"),
]


@pytest.mark.parametrize("period", [None, "year"])
@pytest.mark.parametrize(("model", "keys"), MODELS)
def test_the_modifier_is_the_fit_on_expected_losses(model, keys, period):
    data = portfolio(0).with_columns(expected=pl.col("exposure") * pl.col("base"))
    options = {"loss": "claims", "period": "year" if model is cred.Evolutionary else period}
    with quietly():
        fit = model(keys, weight="exposure", base_rate="base", **options).fit(data)
        by_hand = model(keys, weight="expected", **options).fit(data)
    for table, other in zip(
        [fit.table, *fit.levels.values()], [by_hand.table, *by_hand.levels.values()], strict=True
    ):
        assert table["weight"].sum() == close(data["exposure"].sum())
        assert table["weight"].dot(table["observed"]) == close(data["claims"].sum())
        if "estimate" in table:
            assert table["modifier"].to_list() == close(other["estimate"], 1e-6)
            assert table["estimate"].to_list() == close(table["modifier"] * table["base_rate"])
            assert (table["weight"] * table["base_rate"]).to_list() == close(other["weight"])
    new = pl.DataFrame({"sector": [0, 0, 9], "risk": [1, 99, 99], "base": [3.0, 5.0, 7.0]})
    assert fit.predict(new)["estimate"].to_list() == close(
        by_hand.predict(new)["estimate"] * new["base"], 1e-6
    )
    assert fit.balance["premium"].item() == close(by_hand.balance["premium"].item(), 1e-6)


def test_a_manual_rate_is_each_classs_complement():
    data = portfolio(0).with_columns(manual=2 + pl.col("risk"))
    table = data.cred.buhlmann_straub(
        "risk", loss="claims", weight="exposure", base_rate="manual", collective=1
    )
    z, manual = table["z"], table["risk"] + 2
    assert table["complement"].to_list() == close(manual)
    assert table["estimate"].to_list() == close(z * table["observed"] + (1 - z) * manual)


POLICIES = {"loss": "NbClaim", "weight": "Expo", "period": "Year"}


def test_french_policies_on_their_vehicle_types_rate():
    rate = (pl.sum("NbClaim") / pl.sum("Expo")).over("VehType")
    panel = real_data("french_motor_panel").with_columns(rate=rate)
    fit = cred.BuhlmannStraub("IDpol", **POLICIES, base_rate="rate").fit(panel)
    found = [fit.parameter(name) for name in ("within_variance", "between_variance", "collective")]
    assert found == close([1.032480094, 2.080598666, 1.019897345])
    assert fit.table.filter(IDpol="PN24816")["modifier"].item() == close(0.701082672)


def test_a_tariff_under_the_policies_own_experience_helps():
    panel, errors = real_data("french_motor_panel").collect(), 0
    tariff = cred.Multiplicative(["Usage", "VehType", "VehPower"], loss="NbClaim", weight="Expo")
    for year in (2005, 2006, 2007):
        rows = panel.filter(pl.col("Year") <= year)
        rows = tariff.fit(rows.filter(pl.col("Year") < year)).predict(
            rows, "rate", on_unseen="ignore"
        )
        scores = rows.cred.backtest(
            cred.BuhlmannStraub("IDpol", **POLICIES, base_rate="rate"), "Year", start=year
        )
        errors += (scores["squared_error"] * scores["weight"])[[0, -1]]
    assert errors[0] / errors[1] <= 0.86


def test_a_standard_for_each_risk():
    rows = pl.DataFrame(
        {"age": [1, 1, 2], "lapses": [40, 60, 800], "exposed": [1, 3, 4], "needed": [100, 500, 700]}
    )
    options = {"loss": "lapses", "weight": "exposed", "volume": "lapses"}
    table = rows.cred.limited_fluctuation("age", **options, standard="needed")
    assert table["z", "standard"].rows() == [(0.5, 400), (1, 700)]
    with pytest.raises(cred.DataError, match="standard of 0 or less"):
        rows.cred.limited_fluctuation("age", **options, standard=pl.col("needed") - 100)


@pytest.mark.parametrize("options", [{}, {"by": "line"}, {"period": "year"}])
def test_a_whole_plan_as_one_risk(options, tmp_path):
    data = portfolio(0)
    options |= {"loss": "claims", "weight": "exposure", "standard": 9e4, "complement": "base"}
    fit, dummy = (
        cred.LimitedFluctuation(**options).fit(data),
        cred.LimitedFluctuation("all", **options),
    )
    assert_close(fit.table, dummy.estimate(data.with_columns(all=1)).drop("all"))
    assert_close(data.lazy().cred.limited_fluctuation(**options).collect(), fit.table)
    fit.save(tmp_path / "fit")
    assert set(cred.load(tmp_path / "fit").predict(data)["estimate"]) == set(fit.table["estimate"])
    fit.write_excel(tmp_path / "fit.xlsx")
    assert fit.plot().to_dict()["title"]
    assert data.cred.backtest(cred.LimitedFluctuation(**options), "year")["n"].min() > 0
