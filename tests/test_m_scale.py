import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, plain_scale, quietly

import polars_cred as cred

# Small whole numbers, so that ties, zeros and intervals of solutions are common.
samples = st.lists(
    st.tuples(st.sampled_from([0, 0, 1, 2, 3, 8, 40]), st.integers(1, 3)), min_size=1, max_size=8
)
constants = st.tuples(
    st.sampled_from([1, 1, 0.5, 0.25]), st.sampled_from([0.25, 0.5, 1, 2, math.inf])
)


def m_scale(x, *constants, w=None):
    data = pl.DataFrame({"x": x, "w": w or [1] * len(x)}, strict=False)
    return data.select(pl.col("x").cred.m_scale(*constants, weight=w and "w")).item()


@settings(max_examples=200)
@given(sample=samples, c=constants, scale=st.sampled_from([1, 0.1, 7e8]))
def test_equals_bisection_and_is_scale_equivariant(sample, c, scale):
    x, w = np.transpose(sample)
    expected = plain_scale(x, w, *c) * scale
    assert m_scale(x * scale, *c, w=list(w * 0.1)) == pytest.approx(expected, 1e-9, 1e-9 * scale)
    assert m_scale(np.repeat(x, w) * scale, *c) == pytest.approx(expected, 1e-9, 1e-9 * scale)


@given(groups=st.lists(samples, min_size=1, max_size=4), c=constants)
def test_select_agg_over_and_the_model_agree(groups, c):
    rows = [(g, x, w) for g, sample in enumerate(groups) for x, w in sample]
    data = pl.DataFrame(rows, schema=["g", "x", "w"], orient="row").reverse()
    scale = pl.col("x").cred.m_scale(*c, weight="w")
    expected = pytest.approx([plain_scale(*np.transpose(s), *c) for s in groups], 1e-9, 1e-9)
    assert data.group_by("g").agg(scale).sort("g")["x"].to_list() == expected
    assert data.select("g", scale.over("g")).unique("g").sort("g")["x"].to_list() == expected
    with quietly():
        table = data.cred.robust("g", ratio="x", weight="w", c1=c[0], c2=c[1], alpha=0.5)
    assert table["robust_mean"].to_list() == expected


def test_the_papers_interval():
    assert m_scale([0.4, 0.4, 1.8, 1.8], 0.5, 0.5) == close(1)


@given(
    zeros=st.integers(0, 9),
    others=st.lists(st.floats(0.1, 99), min_size=1, max_size=9),
    c1=st.sampled_from([0.5, 1]),
    c2=st.sampled_from([0.5, 1, 2]),
)
def test_lemma_3_1(zeros, others, c1, c2):
    x = np.array([0.0] * zeros + others)
    t, balance = m_scale(x, c1, c2), zeros * (c1 + c2) - len(x) * c2
    if balance < 0:
        assert np.clip(x / t - 1, -c1, c2).sum() == pytest.approx(0, abs=1e-9)
    else:
        assert t == close(min(others) / (1 + c2) / 2 if balance == 0 else 0)


@given(
    x=st.lists(st.floats(1, 9), min_size=2, max_size=12),
    c1=st.sampled_from([0.5, 1]),
    c2=st.sampled_from([0.5, 1, 2]),
    gamma=st.sampled_from([0, 0.5, 2]),
)
def test_breakdown_points_of_lemmas_3_2_and_6_1(x, c1, c2, gamma):
    def scale(outliers):
        values = [1e15] * outliers + x[outliers:]
        if not gamma:
            return m_scale(values, c1, c2)
        model = cred.RobustPrior("risk", ratio="x", c1=c1, c2=c2, gamma=gamma, tau=5)
        return model.estimate(pl.DataFrame({"risk": 1, "x": values}))["robust_mean"].item()

    limit = (len(x) * c1 + gamma) / (c1 + c2)
    assert scale(min(math.ceil(limit) - 1, len(x))) < 1e4
    if math.ceil(limit) <= len(x):
        assert scale(math.ceil(limit)) > 1e12


@settings(max_examples=75)
@given(
    sample=samples,
    c=constants,
    gamma=st.sampled_from([0.01, 1, 50]),
    tau=st.sampled_from([0.1, 2, 99]),
)
def test_lemma_6_1_has_one_solution_above_its_bound(sample, c, gamma, tau):
    x, w = np.transpose(sample)
    model = cred.RobustPrior("risk", ratio="x", weight="w", c1=c[0], c2=c[1], gamma=gamma, tau=tau)
    with quietly():
        row = model.estimate(pl.DataFrame({"risk": 1, "x": x, "w": w})).row(0, named=True)
    t = row["robust_mean"]
    assert t == close(plain_scale(x, w, *c, gamma, tau))
    assert t >= gamma * tau / (w.sum() * c[0] + gamma) * (1 - 1e-12)
    cut = w @ (x - np.clip(x, (1 - c[0]) * t, (1 + c[1]) * t))
    assert row["truncated_loss"] == pytest.approx(cut, abs=1e-9)


def test_what_has_no_scale():
    assert m_scale([2, None, 4, 40]) == 6
    assert m_scale([2, -9, 4, 40], w=[1, 0, 1, 1]) == 6
    for x, w in [([1, -1], None), ([1, math.nan], None), ([None], None), ([1, 2], [1, -1])]:
        assert m_scale(x, w=w) is None
    with pytest.raises(ValueError, match="`c1` must be at most 1"):
        m_scale([1], 2)
