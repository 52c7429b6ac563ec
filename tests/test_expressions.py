import polars as pl
import pytest

import polars_cred  # noqa: F401

x, w = pl.col("x"), pl.col("w")


def test_weighted_mean_in_select_agg_and_over():
    data = pl.DataFrame(
        {"g": [1, 1, 1, 1, 2], "x": [1.0, 4, None, float("nan"), 9], "w": [2, 1, 5, 0, 0]}
    )
    mean = x.cred.weighted_mean("w")
    assert data.select(mean).to_dict(as_series=False) == {"x": [2]}
    assert data.group_by("g").agg(mean).sort("g")["x"].to_list() == [2, None]
    assert data.select(mean.over("g"))["x"].to_list() == [2, 2, 2, 2, None]


def test_integers_do_not_wrap():
    data = pl.DataFrame({"x": [100, 120], "w": [100, 100]}).cast(pl.Int8)
    assert data.select(x.cred.weighted_mean(w)).item() == 110
    assert data.select(w.cred.z("w"))["w"].to_list() == [0.5, 0.5]


def test_z_at_the_edges():
    data = pl.DataFrame({"w": [0, 30, None, -1]})
    for k, expected in [(10, 0.75), (0, 1), (float("inf"), 0)]:
        assert data.select(w.cred.z(k))["w"].to_list() == [0, expected, None, None]
    with pytest.raises(ValueError, match="at least 0"):
        w.cred.z(-1)


def test_blend_needs_only_the_side_that_has_a_share():
    data = pl.DataFrame({"x": [8, None, 8, 8], "z": [0.25, 0, 1, None], "c": [4, 4, None, 4]})
    assert data.select(x.cred.blend("z", "c"))["x"].to_list() == [5, 4, 8, None]
    with pytest.raises(ValueError, match="at most 1"):
        x.cred.blend(1.5, 0)
