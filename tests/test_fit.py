"""A fit's parameters, summary and warnings, and mistakes in its calls."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from support import close

import polars_cred as cred

MODEL = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
DATA = cred.datasets.hachemeister()
FIT = MODEL.fit(DATA)


def test_parameter_names_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'within_variance'"):
        FIT.parameter("within")


def test_a_fit_cannot_be_changed():
    FIT.table.drop_in_place("z")
    assert "z" in FIT.table.columns
    with pytest.raises(AttributeError):
        FIT.table = DATA


def test_summary_states_data_assumptions_and_parameters():
    for part in ["60 rows, with weight 174,047", "5 estimates", "unbiased", "89,638.72623"]:
        assert part in str(FIT)


def test_a_fit_keeps_its_warnings_and_its_balance(tmp_path):
    dirty = DATA.with_columns(DATA["claims"].scatter(0, -1), premium=pl.col("state") > 2)
    model = cred.BuhlmannStraub(
        "state",
        ratio="average_claim",
        weight="claims",
        on_invalid="drop",
        by="premium",
        collective=1,
        k=1e4,
    )
    with pytest.warns(cred.CredibilityWarning) as warned:
        model.fit(dirty).save(tmp_path / "fit")
    fit = cred.load(tmp_path / "fit")
    assert fit.warnings == tuple(str(each.message) for each in warned)
    assert "Warnings\n  Left out 1 row" in str(fit)
    rows, w = fit.predict(dirty[1:]), pl.col("claims")
    sums = rows.group_by("premium").agg(
        w.sum(), w.dot("average_claim").alias("l"), w.dot("estimate").alias("p")
    )
    assert fit.balance.columns == ["premium", "weight", "loss", "premium_", "ratio"]
    for found, (_, weight, loss, premium) in zip(
        fit.balance.rows(), sums.sort("premium").rows(), strict=True
    ):
        assert found[1:] == close((weight, loss, premium, premium / loss))
    assert FIT.warnings == ()


def test_backtests_in_threads_leave_the_warnings_alone():
    filters, show = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda p: cred.backtest(DATA, MODEL, "quarter", power=p), [1, 1.2, 1.5, 2]))
    assert (warnings.filters, warnings.showwarning) == (filters, show)


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: DATA.cred.buhlmann_straub("state", weights="claims"), TypeError, "mean 'weight'"),
        (lambda: cred.PoissonGamma(shap=1), TypeError, "mean 'shape'"),
        (lambda: FIT.predict(DATA, on_unsen="raise"), TypeError, "mean 'on_unseen'"),
        (lambda: DATA.cred.backtest(MODEL, periods="quarter"), TypeError, "mean 'period'"),
        (
            lambda: cred.Additive("state", ratio="claims").fit(DATA).levels["stat"],
            KeyError,
            "mean 'state'",
        ),
        (lambda: cred.Buhlmann("a", ratio="x", collective="manual"), ValueError, "a number"),
    ],
)
def test_mistakes_get_a_hint(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_help_has_each_methods_own_name():
    for name, method in vars(type(DATA.cred)).items():
        assert name.startswith("_") or method.__name__ == name
