import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, example, long_form

import polars_cred as cred

SHARES = ["share_own", "share_row", "share_column", "share_overall"]


def test_the_twelve_values_of_r():
    table = example("papers/de_vylder_1977").section_4_4()
    expected = [4854, 2989, 401, 4180, 3269, 461, 2330, 2598, 375, 2664, 2760, 72]
    assert (table["recomputed"] * 1e5).round().to_list() == expected
    assert table["recomputed"].round_sig_figs(1).to_list() == close(table["printed"])


@given(seed=st.integers(0, 10**6), collective=st.sampled_from(["credibility", "weighted", 3.0]))
def test_equals_the_papers_least_squares_problem(seed, collective):
    """Solve section 3.2's normal equations for each cell of a sparse table."""
    random = np.random.default_rng(seed)
    row, column = np.unravel_index(np.sort(random.choice(30, 9, replace=False)), (5, 6))
    x, w, a, s2 = random.normal(3, 2, 9), random.uniform(0.1, 9, 9), 1.5, 4.0
    table = pl.DataFrame({"i": row, "j": column, "x": x, "w": w}).cred.de_vylder(
        "i",
        "j",
        ratio="x",
        weight="w",
        within_variance=s2,
        between_variance=a,
        collective=collective,
    )
    z = w / (w + s2 / a)
    g = {"credibility": z / z.sum(), "weighted": w / w.sum(), 3.0: 0 * z}[collective]
    for cell, own in enumerate(np.eye(9)):
        lines = [z * (row == row[cell]), z * (column == column[cell])]
        parts = np.array([z[cell] * own + (1 - z[cell]) * line / line.sum() for line in lines])
        mix = np.linalg.lstsq(parts * (a / z) @ parts.T, a * parts[:, cell], rcond=1e-12)[0]
        c = mix @ parts + (1 - mix.sum()) * g
        assert table["estimate"][cell] == close(3 + c @ (x - 3))
        assert table["std_error"][cell] ** 2 == close(a * (c @ (c / z) - 2 * c[cell] + 1))
    assert table.select(SHARES).min_horizontal().min() >= 0
    assert table.select(SHARES).sum_horizontal().to_list() == close([1] * 9)


def test_empty_and_unseen_cells_get_the_collective():
    model = cred.DeVylder("a", "b", ratio="average_claim", weight="claims", k=300)
    fit = model.fit(cred.datasets.gisler_muller())
    collective, empty = fit.parameter("collective"), fit.table.filter(n=0)
    assert empty.select("estimate", "share_overall").row(0) == (close(collective), 1)
    unseen = pl.DataFrame({"a": ["A1", "A9"], "b": ["B99", "B01"]})
    assert fit.predict(unseen)["estimate"].to_list() == close([collective] * 2)
    assert fit.levels["a"]["row_mean"].to_list() == fit.table["row_mean"][::12].to_list()


def test_no_between_variance():
    data = long_form(x=[[3, 0, 0, 1], [3, 0, 3, 0]]).with_columns(pl.col("period") % 2)
    with pytest.warns(cred.CredibilityWarning, match="cells differ by no more than chance"):
        table = data.cred.de_vylder("risk", "period", ratio="x", within_variance=50)
    assert table.select("estimate", "r", "share_overall").rows() == [(1.25, 0, 1)] * 4
