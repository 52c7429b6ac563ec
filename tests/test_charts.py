"""What the charts show."""

import numpy as np
import polars as pl
import pytest
import vl_convert
from support import close, portfolio

import polars_cred as cred

COUNTS = {"loss": "claims", "weight": "exposure"}


def svg(chart):
    return vl_convert.vegalite_to_svg(chart.to_json())


def plotted(chart):
    return [row for rows in chart.to_dict()["datasets"].values() for row in rows]


def test_charts_hold_the_fits_numbers():
    data, columns = cred.datasets.hachemeister(), {"ratio": "average_claim", "weight": "claims"}
    rows = plotted(cred.BuhlmannStraub("state", **columns).fit(data).plot())
    (bar,) = (row for row in rows if row["label"] == "4" and "lower" in row)
    assert [bar["lower"], bar["upper"]] == close(
        [1442.9665 + s * 1.96 * 160.8272 for s in (-1, 1)], 1e-4
    )

    dated = data.with_columns(pl.col("quarter").cast(pl.Date))
    for each, unit in [(data, 1), (dated, 86_400_000)]:
        fit = cred.Hachemeister("state", regressors="quarter", **columns).fit(each)
        ends = {
            row["x"] / unit: row["estimate"]
            for row in plotted(fit.plot())
            if (row["label"], row.get("part")) == ("1", "fitted")
        }
        assert ends == close(
            dict(zip([1, 12], fit.predict(each[[0, 11]])["estimate"], strict=True))
        )


def test_a_large_portfolio_is_thinned_and_says_so():
    data = pl.select(risk=pl.int_range(100_000)).with_columns(
        w=pl.col("risk") + 1, x=pl.col("risk") % 7
    )
    fit = cred.BuhlmannStraub("risk", ratio="x", weight="w", k=9, between_variance=1).fit(data)
    assert "99,970 left out" in svg(fit.plot())
    assert {row["weight"] for row in plotted(fit.plot(most=2))} == {1, 100_000}
    assert "98,000 left out" in svg(fit.plot("credibility"))
    with pytest.raises(ValueError, match="'estimates', 'credibility'"):
        fit.plot("trend")


def test_estimates_keep_ordered_keys_in_order_and_intervals_above_0():
    data = portfolio(0).with_columns(
        pl.col("claims") * (pl.col("risk") != 3) * (pl.col("region") == 0)
    )
    fit = cred.BuhlmannStraub("risk", **COUNTS, between_variance=9).fit(data)
    assert (fit.table["estimate"] - 1.96 * fit.table["std_error"]).min() < 0
    rows = plotted(fit.plot())
    assert 0 <= min(row["lower"] for row in rows if "lower" in row) < fit.table["estimate"].min()
    assert [row["label"] for row in rows if "lower" in row] == list(map(str, range(12)))
    assert {row["value"] for row in rows if row.get("variable") == "complement"} == {
        fit.parameter("collective")
    }


def test_relativities_share_one_log_scale():
    fit = cred.Multiplicative(["risk", "region"], **COUNTS).fit(portfolio(0))
    chart, table = fit.plot(base={"region": 2}), fit.relativities({"region": 2})
    scales = [
        panel["hconcat"][0]["layer"][1]["encoding"]["x"]["scale"]
        for panel in chart.to_dict()["vconcat"]
    ]
    assert scales[0] == scales[1] and scales[0]["type"] == "log"
    bars = [row for row in plotted(chart) if "upper" in row]
    assert [row["upper"] for row in bars] == close(
        table["relativity"] * (1.959964 * table["std_error"]).exp()
    )
    assert [row["weight"] for row in bars] == close(table["weight"])


@pytest.mark.parametrize("intercept", ["barycentre", "origin"])
def test_a_trend_has_its_points_the_collective_and_a_forecast(intercept):
    data = cred.datasets.hachemeister()
    fit = cred.Hachemeister(
        "state", regressors="quarter", ratio="average_claim", weight="claims", intercept=intercept
    ).fit(data)
    rows = plotted(fit.plot())
    assert [row["estimate"] for row in rows if "weight" in row] == close(data["average_claim"])
    for label, state in [("4", 4), ("collective 0", 99)]:
        *_, end = (row for row in rows if row["label"] == label and row.get("part") == "forecast")
        assert end["x"] > 12
        assert end["estimate"] == close(
            fit.predict(pl.DataFrame({"state": [state], "quarter": end["x"]}))["estimate"][0]
        )


def test_history_and_lift():
    data = portfolio(0)
    fit = cred.Evolutionary("risk", **COUNTS, period="year", rho=0.7, k=50).fit(data)
    shares = [row["share"] for row in plotted(fit.plot())]
    assert sum(shares) == close(np.average(fit.table["z"], weights=fit.table["weight"]))
    bands = fit.predict(data.drop("year")).cred.actual_to_expected("estimate", **COUNTS, bands=10)
    expected = [*(bands["expected"] / bands["weight"]), *(bands["actual"] / bands["weight"])]
    for chart in (fit.plot("lift"), fit.plot(bands=bands)):
        assert "role-mark" in svg(chart)
        assert [row["value"] for row in plotted(chart)] == close(expected)
