"""Scores of any price, and the Gini index."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore:.*differ by no more than chance")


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
