import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, example, long_form, plain_scale, portfolio, quietly, real_data

import polars_cred as cred

KUNSCH, LARGE_CLAIMS = example("papers/kunsch_1992"), example("large_claims")
MODELS = [cred.Robust, cred.RobustPrior, cred.Trimmed]
COUNTS = {"loss": "claims", "weight": "exposure"}
seeds = st.integers(0, 10**6)


def within(values, tolerance):
    return pytest.approx(list(values), abs=tolerance)


def test_table_1():
    expected = [0.719, 1.262, 4.133, 0.903, 1.008, 3.301]
    assert KUNSCH.table_1()["recomputed"].to_list() == within(expected, 6e-4)


def test_table_2():
    table = KUNSCH.table_2()
    expected = [1.741, 1.855, 2.046, 2.428, 3.574, 5.865, 9.989]
    assert table["robust"].to_list() == within(expected, 5e-4)
    assert table["linear"].to_list() == within(table["printed linear"], 0.015)


def test_section_5_3_and_table_4():
    constants, table = KUNSCH.section_5_3()
    found = constants["recomputed"].to_list()
    assert found[:4] == within([0.1585, 0.3513, 0.7942, 3.0892], 5e-5)
    assert found[4:] == within([4.894, 1.903, 1.466, 1.117, 1.085], 5e-4)
    printed = {name: table[f"printed {name}"].to_list() for name in KUNSCH.ESTIMATORS}
    printed["robust"][-1], printed["bayes"][-2:] = 12.90, printed["bayes"][:-3:-1]
    for name, values in printed.items():
        assert table[name].round(2).to_list() == within(values, 0.0101)


def heavy_tailed(seed, balanced=False):
    random = np.random.default_rng(seed)
    scale = random.gamma(2, size=(30, 1))
    x = scale * random.gamma(3, size=(30, 6)) * np.where(random.random((30, 6)) < 0.05, 9, 1)
    w = (
        np.ones_like(x)
        if balanced
        else random.gamma(2, size=x.shape) * (random.random(x.shape) < 0.7)
    )
    w[:, 0] = np.maximum(w[:, 0], 0.1)
    return x, w, long_form(x=x.tolist(), w=w.tolist())


def semilinear(x, w, t, influence):
    """The estimates and Σ α C, straight from the formulas."""
    total, freedom = w.sum(1), (w > 0).sum() - len(w)
    mean = (w * x).sum(1) / total

    def between(p, q, noise):
        b = total @ ((p - total @ p / total.sum()) * (q - total @ q / total.sum()))
        return max((b - (len(w) - 1) * noise) / (total.sum() - total @ total / total.sum()), 0)

    v = (w * influence**2).sum() / freedom
    c = between(t, mean, (w * influence * (x - mean[:, None])).sum() / freedom)
    alpha = c / (between(t, t, v) + v / total)
    own = alpha * (t - alpha @ t / (alpha.sum() or 1))
    return own + total @ (mean - own) / total.sum(), alpha.sum() * c


def trimmed(x, w, cap):
    t = (w * np.minimum(x, cap)).sum(1) / w.sum(1)
    return semilinear(x, w, t, np.minimum(x, cap) - t[:, None])


@settings(max_examples=8)
@given(seed=seeds, c1=st.sampled_from([1, 0.6]), c2=st.sampled_from([0.8, 2]))
def test_robust_equals_the_plain_formulas(seed, c1, c2):
    x, w, data = heavy_tailed(seed)
    t = np.array([[plain_scale(*risk, c1, c2)] for risk in zip(x, w, strict=True)])
    m = (w * x * (x >= (1 - c1) * t) * (x <= (1 + c2) * t)).sum(1) / w.sum(1)
    influence = np.clip(x / t - 1, -c1, c2) * t**2 / m[:, None]
    with quietly():
        table = data.cred.robust("risk", ratio="x", weight="w", c1=c1, c2=c2)
    assert table["estimate"].to_list() == close(semilinear(x, w, t[:, 0], influence)[0])
    assert table["truncation_point"].to_list() == close((1 + c2) * t[:, 0])
    kept = table["robust_mean"] + table["truncated_loss"] / table["weight"]
    assert kept.to_list() == close(table["observed"])


@settings(max_examples=8)
@given(seed=seeds)
def test_trimmed_equals_the_plain_formulas_and_finds_the_best_cap(seed):
    x, w, data = heavy_tailed(seed)
    with quietly():
        fit = cred.Trimmed("risk", ratio="x", weight="w").fit(data)
    cap = fit.parameter("cap")
    estimates, gain = trimmed(x, w, cap)
    assert fit.table["estimate"].to_list() == close(estimates)
    assert fit.table["truncated_loss"].to_list() == within(
        (w * np.maximum(x - cap, 0)).sum(1), 1e-9
    )
    rivals = np.geomspace(np.quantile(x, 0.1), x.max(), 400)
    assert gain >= max(trimmed(x, w, rival)[1] for rival in rivals) * (1 - 1e-3)


@pytest.mark.parametrize(("seed", "c1"), [(0, 1), (1, 1), (2, 0.6)])
def test_robust_prior_is_6_4_with_the_gamma_of_6_15(seed, c1):
    x, w, data = heavy_tailed(seed, balanced=True)
    (risks, n), mean = x.shape, x.mean(1, keepdims=True)
    tau = plain_scale(np.array([plain_scale(row, w[0], c1, 1) for row in x]), w[:, 0], c1, 1)

    def solve(gamma):
        t = np.array([[plain_scale(row, w[0], c1, 1, gamma, tau)] for row in x])
        m = (x * (x >= (1 - c1) * t) * (x <= 2 * t)).mean(1, keepdims=True) + gamma * tau / n
        influence = (np.clip(x / t - 1, -c1, 1) - gamma / n * (1 - tau / t)) * t**2 / m
        apart = t - t.mean()
        error = np.sum(apart**2 - 2 * apart * (mean - x.mean())) / (risks - 1)
        return x.mean() + apart[:, 0], error + 2 * np.sum(influence * (x - mean)) / (
            n * risks * (n - 1)
        )

    with quietly():
        fit = cred.RobustPrior("risk", ratio="x", c1=c1).fit(data)
    estimates, error = solve(fit.parameter("gamma") * (1 - 1e-7))
    error = min(error, solve(fit.parameter("gamma") * (1 + 1e-7))[1])
    assert fit.parameter("tau") == close(tau)
    assert fit.table["estimate"].to_list() == close(estimates, 1e-6)
    assert error <= min(solve(gamma)[1] for gamma in np.geomspace(0.01, 30, 12)) + 2e-3 * abs(error)


@settings(max_examples=6)
@given(seed=seeds)
def test_without_truncation_they_are_linear(seed):
    data, balanced = portfolio(seed), heavy_tailed(seed, balanced=True)[2]
    linear = data.cred.buhlmann_straub("risk", **COUNTS)
    for model in (
        cred.Robust("risk", **COUNTS, c2=math.inf),
        cred.Trimmed("risk", **COUNTS, cap=math.inf),
    ):
        table = model.estimate(data)
        assert table["estimate", "z"].to_numpy() == close(linear["estimate", "z"].to_numpy())
        assert table["truncation_point"].is_null().all()
    with quietly():
        table = balanced.cred.robust_prior("risk", ratio="x", c2=math.inf)
        assert table["estimate"].to_list() == close(
            balanced.cred.buhlmann("risk", ratio="x")["estimate"], 1e-6
        )


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=5)
@given(seed=seeds)
def test_premiums_add_up_to_the_losses(model, seed):
    x, w, data = heavy_tailed(seed)
    with quietly():
        table = model("risk", ratio="x", weight="w").estimate(data)
    assert (table["weight"] * table["estimate"]).sum() == close((w * x).sum(), 1e-12)


def test_robust_prior_with_known_constants():
    known = {"gamma": 3, "tau": 2, "collective": 10, "robust_collective": 2.5}
    table = long_form(x=[[2, 4, 40]]).cred.robust_prior("risk", ratio="x", **known)
    assert table.select("estimate", "loading", "truncation_point").row(0) == (10.5, 7.5, 6)


def test_robustness_pays_with_outliers():
    with quietly():
        errors = LARGE_CLAIMS.relative_errors(0.05)
    assert max(errors["robust"], errors["robust_prior"]) <= 0.9


def test_the_largest_claim_moves_only_the_linear_premium():
    claims = pl.concat([LARGE_CLAIMS.simulate(0, 0)[0], pl.DataFrame({"risk": [0], "x": [900.0]})])
    with quietly():
        table = LARGE_CLAIMS.effect_of_largest(claims)
    kept = table["their spread"][1::2] / table["their spread"][::2]
    assert kept[0] < 0.5
    assert kept[1:].min() > 0.8


@pytest.mark.parametrize("model", MODELS[:2])
def test_negative_values_and_claim_free_years(model):
    with pytest.raises(cred.DataError, match="1 row with a negative value"):
        model("risk", ratio="x").estimate(long_form(x=[[1, -1], [2, 3]]))
    sparse = long_form(x=[[0, 0, 5], [0, 0, 0], [2, 3, 4], [9, 8, 9]])
    with pytest.warns(cred.CredibilityWarning) as warned:
        model("risk", ratio="x").estimate(sparse)
    assert any("T of 0" in str(w.message) and "`trimmed`" in str(w.message) for w in warned)


def test_negative_estimates_warn_and_trimmed_takes_recoveries():
    with pytest.warns(cred.CredibilityWarning, match="negative.*higher `c2`"):
        long_form(x=[[1, 1], [9, 9]]).cred.robust("risk", ratio="x", alpha=2)
    table = long_form(x=[[-3, 1], [9, 20]]).cred.trimmed("risk", ratio="x", cap=10)
    assert table["robust_mean"].to_list() == [-1, 9.5]


@pytest.mark.parametrize("model", MODELS)
def test_degenerate_portfolios(model):
    for value, message in [(0, "no losses"), (0.1, "no more than chance")]:
        with pytest.warns(cred.CredibilityWarning, match=message):
            table = model("risk", ratio="x").estimate(long_form(x=[[value] * 3] * 3))
        assert table["estimate"].to_list() == close([value] * 3)
    with pytest.raises(cred.DataError, match="observed twice"):
        model("risk", ratio="x").estimate(long_form(x=[[1], [2]]))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("name", "risk", "columns"),
    [
        ("workers_comp", "CL", {"loss": "LOSS", "weight": "PR"}),
        ("lgpif_claims", "PolicyNum", {"loss": "Claim"}),
        ("fremtpl2_sev", "Region", {"loss": "ClaimAmount", "on_invalid": "drop"}),
    ],
)
def test_real_claims(model, name, risk, columns):
    data = real_data(name).collect()
    with quietly():
        table = model(risk, **columns).estimate(data)
    total = data.drop_nulls(risk)[columns["loss"]].sum()
    assert (table["weight"] * table["estimate"]).sum() == close(total)


def test_a_minimum_claim_does_not_lure_the_cap_into_rounding():
    data = long_form(x=[[2, 0.7], [0.7, 3], [0.7, 0.7]], w=[[5, 6], [5, 7], [1, 3]])
    with quietly():
        one, ten = (data.cred.trimmed("risk", ratio=pl.col("x") * s, weight="w") for s in (1, 10))
        capped = data.cred.trimmed("risk", ratio="x", weight="w", cap=0.7000000000000001)
    assert one["truncation_point"].min() >= 2
    assert ten["estimate"].to_list() == close(10 * one["estimate"])
    assert capped["z"].to_list() == [0, 0, 0]


def test_an_overestimated_alpha_warns():
    with pytest.warns(cred.CredibilityWarning, match="alpha is overestimated"):
        fit = cred.Robust("risk", ratio="x").fit(LARGE_CLAIMS.simulate(1, 0.05)[0])
    assert fit.parameter("between_variance_raw") < 0 < fit.parameter("between_covariance")
