from functools import partial

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, real_data

import polars_cred as cred

CAPS = {"current": "old", "weight": "w", "down": 0.2, "up": 0.1}


@pytest.mark.filterwarnings("ignore:The rows without a current rate move")
@given(seed=st.integers(0, 10**6), new_share=st.sampled_from([0, 0.2]))
def test_one_factor_keeps_each_portfolios_premium(seed, new_share):
    random = np.random.default_rng(seed)
    old, w = random.gamma(3, 1, 90), random.gamma(1, 1, 90) * (random.random(90) < 0.9)
    rows = pl.DataFrame(
        {"line": np.arange(90) % 3, "old": old, "w": w, "new": old * random.lognormal(0, 0.4, 90)}
    )
    rows = rows.with_columns(pl.when(pl.Series(random.random(90) >= new_share)).then("old"))
    # For every seed, the rows with a current rate can reach their premium within the caps.
    weight = pl.col("w") * pl.col("old").is_not_null()
    level = (weight * pl.col("old")).sum() / weight.dot("new") * random.uniform(0.85, 1.05)
    rows = rows.with_columns(pl.col("new") * level.over("line"))
    capped = rows.lazy().cred.cap_changes("new", **CAPS, by="line").collect()
    assert capped.drop("capped").equals(rows)
    for part in capped.partition_by("line"):
        w, new, old = (part[name].to_numpy() for name in ("w", "new", "old"))
        limits = np.nan_to_num(0.8 * old), np.nan_to_num(1.1 * old, nan=np.inf)
        low, high = 0, 1e3
        for _ in range(80):
            factor = (low + high) / 2
            low, high = (
                (factor, high) if w @ np.clip(factor * new, *limits) < w @ new else (low, factor)
            )
        assert part["capped"].to_list() == close(np.clip(factor * new, *limits), 1e-10)
        assert w @ part["capped"].to_numpy() == close(w @ new, 1e-13)


ROWS = pl.DataFrame({"old": [100, 100], "new": [150, 130], "w": [1, 3]})


def test_caps_that_cannot_reach_the_total_give_their_range():
    with pytest.raises(cred.DataError, match="premium of 540.*from 320 to 440"):
        ROWS.cred.cap_changes("new", **CAPS)


def test_rates_within_the_caps_stay_and_the_very_edge_is_reached():
    assert ROWS.cred.cap_changes("new", **CAPS | {"up": None})["capped"].to_list() == [150, 130]
    assert ROWS.cred.cap_changes("new", **CAPS | {"up": 0.35})["capped"].to_list() == close(
        [135, 135]
    )


@pytest.mark.parametrize("bad", [{"new": None}, {"new": -1}, {"w": float("nan")}, {"old": 0}])
def test_bad_rates_are_refused(bad):
    with pytest.raises(cred.DataError, match=f"invalid in 2 rows: '{next(iter(bad))}'"):
        ROWS.with_columns(**bad).cred.cap_changes("new", **CAPS)


def test_workers_compensation():
    years = real_data("workers_comp").collect()
    rows = years.filter(YR=7)
    for name, before in [("old", 6), ("new", 7)]:
        fit = cred.BuhlmannStraub("CL", loss="LOSS", weight="PR").fit(
            years.filter(pl.col("YR") < before)
        )
        rows = fit.predict(rows, name)
    rows = rows.cred.cap_changes("new", current="old", weight="PR", down=0.2, up=0.2)
    assert rows["capped"].dot(rows["PR"]) == close(rows["new"].dot(rows["PR"]), 1e-13)
    assert (rows["capped"] / rows["old"] - 1).abs().max() == close(0.2, 1e-12)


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
