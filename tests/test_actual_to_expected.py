"""Actual against expected, its lift tables and its intervals."""

import numpy as np
import polars as pl
import pytest
from motor import (
    FREQUENCY,
    ROWS,
)
from support import assert_close, close, portfolio

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore:.*differ by no more than chance")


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


def test_whole_amounts_are_not_taken_for_counts_in_silence():
    rows = pl.DataFrame({"zone": [1, 2], "cost": [80_000, 130_000], "rate": 1e5})
    with pytest.warns(cred.CredibilityWarning, match="for claim counts"):
        rows.cred.actual_to_expected("rate", loss="cost", by="zone", interval=0.9)


def test_actual_to_expected():
    data, counts = portfolio(0, 900), {"loss": "claims", "weight": "exposure"}
    model = cred.BuhlmannStraub("risk", **counts)
    rows = model.fit(data).predict(data)
    sums = {
        "weight": pl.sum("exposure") * 1.0,
        "actual": pl.sum("claims") * 1.0,
        "expected": pl.col("exposure").dot("estimate"),
    }
    expected = rows.group_by("line", "region").agg(**sums).sort("line", "region")
    table = (
        rows.lazy().cred.actual_to_expected("estimate", **counts, by=["line", "region"]).collect()
    )
    assert_close(table, expected.with_columns(ratio=pl.col("actual") / pl.col("expected")))
    assert rows.cred.actual_to_expected("estimate", **counts)["ratio"].item() == close(1)

    lift = rows.cred.actual_to_expected("estimate", **counts, bands=7)
    assert lift["weight"].to_list() == close([rows["exposure"].sum() / 7] * 7)
    assert lift["expected"].is_sorted()
    assert lift["actual"].sum() == close(rows["claims"].sum())
    assert_close(rows.reverse().cred.actual_to_expected("estimate", **counts, bands=7), lift)
    within = rows.cred.actual_to_expected("estimate", **counts, bands=3, by="line")
    assert_close(
        within.filter(line=1).drop("line"),
        rows.filter(line=1).cred.actual_to_expected("estimate", **counts, bands=3),
    )
    with pytest.raises(cred.DataError, match="`estimate` is invalid in .* is null"):
        data.cred.held_out(model, period="year").cred.actual_to_expected("estimate", **counts)
