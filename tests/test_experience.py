"""Experience that is kept, merged, and given to other models."""

import polars as pl
import pytest
from support import FIXTURES, assert_close, portfolio, quietly

import polars_cred as cred

COUNTS = {"loss": "claims", "weight": "exposure"}
MODEL = cred.BuhlmannStraub("risk", **COUNTS)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (MODEL, cred.BuhlmannStraub("region", **COUNTS)),
        (MODEL, cred.BuhlmannStraub("risk", ratio="claims", weight="exposure")),
        (MODEL, cred.BuhlmannStraub("risk", loss="claims", weight="base")),
        (MODEL, cred.BuhlmannStraub("risk", **COUNTS, period="year")),
        (MODEL, cred.BuhlmannStraub("risk", **COUNTS, by="line")),
        (MODEL, cred.BuhlmannStraub("risk", **COUNTS, within_variance="poisson")),
        (MODEL, cred.Trimmed("risk", **COUNTS)),
        [cred.Multiplicative("risk", **COUNTS, base_rate="base", power=p) for p in (1, 2)],
        [
            cred.Bayes("risk", **COUNTS, prior=cred.ParetoGamma(minimum=x, shape=1, rate=1))
            for x in (1, 2)
        ],
        [
            cred.Buhlmann("risk", loss=pl.col("claims").is_in([*range(50), n, *range(50)]))
            for n in (60, 70)
        ],
    ],
)
def test_incompatible_experience_is_refused(one, other):
    data = portfolio(0)
    with pytest.raises(ValueError, match="incompatible"):
        one.reduce(data).merge(other.reduce(data))
    with pytest.raises(ValueError, match="incompatible"):
        other.fit(one.reduce(data))


def test_months_may_differ_in_key_dtype_but_not_in_kind(tmp_path):
    data = portfolio(0)
    narrow = MODEL.reduce(data[:200].cast({"risk": pl.UInt8}))
    assert_close(MODEL.fit(narrow.merge(MODEL.reduce(data[200:]))).table, MODEL.estimate(data))
    with pytest.raises(ValueError, match="String and UInt8"):
        narrow.merge(MODEL.reduce(data.cast({"risk": pl.String})))
    narrow.save(tmp_path / "experience")
    with pytest.raises(ValueError, match="not a saved fit"):
        cred.load(tmp_path / "experience")


def one_key_models(**common):
    """Models that read the same columns in different ways."""
    common |= COUNTS
    rated, trend = {"base_rate": "base"}, {"regressors": "year"}
    varying = {"regressors": "base"}
    return [
        cred.BuhlmannStraub("risk", **common),
        cred.BuhlmannStraub("risk", within_variance="poisson", **common),
        cred.BuhlmannStraub("risk", **rated, **common),
        cred.Hierarchical("risk", **common),
        cred.Hachemeister("risk", **trend, **common),
        cred.Hachemeister("risk", **varying, **common),
        cred.Robust("risk", **common),
        cred.Robust("risk", **rated, **common),
        cred.RobustPrior("risk", **common),
        cred.Trimmed("risk", cap=5, **common),
        cred.Bayes("risk", prior=cred.PoissonGamma(), **common),
        cred.Bayes("risk", prior=cred.NormalNormal(), **common),
        cred.LimitedFluctuation("risk", standard=900, **common),
        cred.LimitedFluctuation("risk", standard=900, complement="base", **common),
        cred.LimitedFluctuation("risk", standard=900, volume="counts", **common),
        cred.Additive("risk", **common),
        cred.Additive("risk", **trend, **common),
        cred.Additive("risk", **varying, **common),
        cred.Multiplicative("risk", **common),
        cred.Multiplicative("risk", net_recoveries=True, **varying, **common),
        cred.Multiplicative("risk", **rated, **common),
        cred.Multiplicative("risk", power=1.5, **rated, **common),
        cred.Multiplicative("risk", cap=3, **common),
        cred.Multiplicative("risk", cap=5, **common),
        cred.MarginalTotals("risk", **common),
        cred.MarginalTotals("risk", structure="additive", **varying, **common),
        *([cred.Evolutionary("risk", **common)] if common["period"] else []),
    ]


def two_key_models(**common):
    keys, own = ["risk", "region"], common | COUNTS
    counts = cred.Multiplicative("risk", loss="counts", weight="exposure", **common)
    sizes = cred.Multiplicative("region", loss="claims", weight="counts", **common)
    return [
        cred.BuhlmannStraub(keys, **own),
        cred.Hierarchical(keys, **own),
        cred.DeVylder(*keys, **own),
        cred.Additive(keys, **own),
        cred.Multiplicative(keys[::-1], **own),
        cred.LimitedFluctuation(keys, standard=900, **own),
        cred.combine(counts, sizes),
        cred.combine(
            counts, cred.BuhlmannStraub("region", loss="claims", weight="counts", **common)
        ),
    ]


@pytest.mark.filterwarnings("ignore::polars_cred.CredibilityWarning")
@pytest.mark.parametrize("period", [None, "year"])
@pytest.mark.parametrize("models", [one_key_models, two_key_models])
def test_another_models_experience_is_refused_or_gives_the_fit_of_the_rows(models, period):
    """Many rows are short and claim-free, so that the sums for short exposures matter."""
    data = portfolio(0).with_columns(pl.col("claims") * (pl.col("exposure") > 9))
    models, accepted = models(period=period), 0
    halves = [(model.reduce(data[:200]), model.reduce(data[200:])) for model in models]
    for model, (own_first, own_second) in zip(models, halves, strict=True):
        expected = model.fit(data).table
        for first, second in halves:
            for other in (second, own_second):
                try:
                    table = model.fit(first.merge(other)).table
                except ValueError as error:
                    assert "incompatible" in str(error)
                    assert first is not own_first, "its own experience was refused"
                    continue
                accepted += 1
                assert_close(table, expected, 1e-5)
    assert accepted > 2 * len(models)


def test_saved_experience_of_a_trend_is_told_from_a_tariffs():
    """Format 2 did not record that a trend averages a period's regressors."""
    columns = {"regressors": "time", "period": "quarter", "ratio": "average_claim"}
    saved = cred.load_experience(FIXTURES / "format-3" / "trend-experience.cred")
    rows = cred.datasets.hachemeister().with_columns(time=pl.col("quarter") * 1.0)
    trend = cred.Hachemeister("state", **columns)
    with quietly():
        assert_close(trend.fit(saved).table, trend.estimate(rows))
    with pytest.raises(ValueError, match="incompatible.*\n- regressors"):
        cred.Additive("state", **columns).fit(saved)
