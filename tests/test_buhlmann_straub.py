import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_printed, close, long_form, portfolio, published, quietly, real_data

import polars_cred as cred

HACHEMEISTER = cred.datasets.hachemeister()
COUNTS = {"loss": "claims", "weight": "exposure"}


def hachemeister(**options):
    model = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims", **options)
    return model.fit(HACHEMEISTER)


def by_loops(data, iterative):
    risks = [part for _, part in data.sort("risk").group_by("risk", maintain_order=True)]
    w = np.array([part["exposure"].sum() for part in risks], dtype=float)
    x = np.array([part["claims"].sum() for part in risks]) / w
    squares = sum(
        weight * (loss / weight - mean) ** 2
        for part, mean in zip(risks, x, strict=True)
        for loss, weight in part.select("claims", "exposure").iter_rows()
    )
    s2 = squares / (data.height - len(risks))
    a = (w @ (x - w @ x / w.sum()) ** 2 - (len(w) - 1) * s2) / (w.sum() - w @ w / w.sum())
    for _ in range(2000 if iterative else 0):
        z = w / (w + s2 / a)
        a = z @ (x - z @ x / z.sum()) ** 2 / (len(w) - 1)
    z = w / (w + s2 / a)
    m = z @ x / z.sum()
    return m + z * (x - m), np.sqrt(a * (1 - z) * (1 + (1 - z) / z.sum()))


@given(seed=st.integers(0, 10**6), method=st.sampled_from(["unbiased", "iterative"]))
def test_equals_plain_loops_and_balances(seed, method):
    data = portfolio(seed)
    table = data.cred.buhlmann_straub("risk", **COUNTS, method=method)
    estimate, error = by_loops(data, method == "iterative")
    assert table["estimate"].to_list() == close(estimate)
    assert table["std_error"].to_list() == close(error)
    assert (table["weight"] * table["estimate"]).sum() == close(data["claims"].sum(), 1e-12)


@pytest.mark.parametrize("period", [None, "quarter"])
def test_hachemeister_as_actuar(period):
    fit = hachemeister(period=period)
    assert fit.parameter("within_variance") == close(139_120_025.925)
    assert fit.parameter("between_variance") == close(89_638.72623)
    assert fit.table["estimate"][3] == close(1442.966549)
    assert hachemeister(method="iterative").parameter("between_variance") == close(64_366.507136)


@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("workers_comp", ("CL", "LOSS", "PR", "YR"), (7556.879002, 7.825970901e-5, 0.0162685217)),
        (
            "french_motor_panel",
            ("IDpol", "NbClaim", "Expo", "Year"),
            (0.171272508954, 0.065965659761, 0.17053160032),
        ),
    ],
)
def test_real_portfolios_as_actuar(name, columns, expected):
    risk, loss, weight, period = columns
    fit = cred.BuhlmannStraub(risk, loss=loss, weight=weight, period=period).fit(real_data(name))
    found = [fit.parameter(p) for p in ("within_variance", "between_variance", "collective")]
    assert found == close(list(expected))
    if name == "workers_comp":
        assert fit.table.filter(CL="1")["estimate"].item() == close(0.02598483675)


@pytest.mark.parametrize(
    "name",
    [
        "cs1b_2023_ebct1",
        "cs1b_2023_ebct2",
        "cas_monograph14_balanced",
        "lda_9_6_2_negative_between",
        "lda_9_6_3_and_9_6_6",
        "lda_9_6_5_semiparametric_poisson",
        "goulet_missing_years",
        "hachemeister_one_level",
    ],
)
def test_published_examples(name):
    example = published(name)
    inputs = example["inputs"]
    if "policies" in inputs:
        counts = np.repeat(inputs["claims_in_5_years"], inputs["policies"])[:, None].tolist()
        inputs = {"totals": counts, "weights": [[inputs["exposure_each"]]] * len(counts)}
    data = long_form(**{k: inputs[k] for k in ("values", "totals", "weights") if k in inputs})
    for result in example["results"]:
        convention = result["convention"]
        options = {"ratio": "values"} if "values" in inputs else {"loss": "totals"}
        if "weights" in inputs and convention != "weights ignored":
            options["weight"] = "weights"
        with quietly():
            fit = (cred.BuhlmannStraub if "weight" in options else cred.Buhlmann)(
                "risk",
                **options,
                method="iterative" if "iterative" in convention else "unbiased",
                collective="weighted" if "volume" in convention else "credibility",
                within_variance="poisson" if "poisson" in name else None,
            ).fit(data)
        table = fit.table
        found = {
            "within": fit.parameter("within_variance"),
            "between": fit.parameter("between_variance"),
            "between_raw": fit.parameter("between_variance_raw"),
            "collective": fit.parameter("collective"),
            "k": fit.parameter("k"),
            "z": table["z"],
            "premium": table["estimate"],
            "last_risk_total": table["estimate"][-1] * inputs.get("next_weight_last_risk", 0),
            "premium_3_claims": table.filter(observed=0.6)["estimate"].max(),
        }
        assert_printed(result, found)


@pytest.mark.parametrize("period", [None, "period"])
def test_a_large_shift_leaves_the_variances(period):
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 1)) + random.normal(size=(200, 30))
    data = long_form(x=x.tolist(), w=random.uniform(0.1, 50, x.shape).tolist())
    plain, shifted = (
        cred.BuhlmannStraub("risk", ratio=pl.col("x") + shift, weight="w", period=period).fit(data)
        for shift in (0, 1e6)
    )
    for name in ("within_variance", "between_variance"):
        assert shifted.parameter(name) == close(plain.parameter(name), 1e-8)


@pytest.mark.parametrize(
    "given",
    [
        {"k": 5000},
        {"k": 5000, "within_variance": 1e8},
        {"k": 5000, "between_variance": 2e4},
        {"within_variance": 1e8, "between_variance": 2e4, "method": "iterative"},
    ],
)
def test_given_parameters_are_used(given):
    table = hachemeister(collective=1500, **given).table
    z = table["weight"] / (table["weight"] + 5000)
    assert table["estimate"].to_list() == close(1500 + z * (table["observed"] - 1500))
    between = 2e4 if len(given) > 1 else 139_120_025.925 / 5000
    assert table["std_error"].to_list() == close((between * (1 - z)).sqrt())


def test_k_alone_prices_a_single_row_without_a_standard_error():
    data = pl.DataFrame({"risk": ["a"], "x": [10], "w": [3]})
    table = data.cred.buhlmann_straub("risk", ratio="x", weight="w", k=1, collective=2)
    assert table.select("z", "estimate", "std_error").row(0) == (0.75, 8.0, None)


def test_standard_error_with_the_weighted_collective():
    table = hachemeister(collective="weighted", within_variance=1e8, between_variance=2e4).table
    w, z = table["weight"].to_numpy(), table["z"].to_numpy()
    shares = np.diag(z) + np.outer(1 - z, w / w.sum())
    error = 2e4 * ((shares - np.eye(5)) ** 2).sum(axis=1) + shares**2 @ (1e8 / w)
    assert table["std_error"].to_list() == close(np.sqrt(error))


@pytest.mark.parametrize("method", ["unbiased", "iterative"])
def test_no_between_variance_gives_the_weighted_mean(method):
    data = long_form(x=[[3, 0, 0], [3, 0, 3]])
    with pytest.warns(cred.CredibilityWarning, match="between variance"):
        fit = cred.Buhlmann("risk", ratio="x", method=method).fit(data)
    assert fit.parameter("between_variance_raw") == close(-0.5)
    assert fit.table.select("z", "estimate").rows() == [(0, 1.5)] * 2
    assert fit.table["std_error"].to_list() == close([(3 / 6) ** 0.5] * 2)


@pytest.mark.parametrize("method", ["unbiased", "iterative"])
def test_no_within_variance_gives_full_credibility(method):
    data = long_form(x=[[0.1] * 3, [0.7] * 3], w=[[1, 3, 7], [0.3, 11, 13]])
    table = data.cred.buhlmann_straub(
        "risk", loss=pl.col("x") * pl.col("w"), weight="w", method=method
    )
    assert table["z"].to_list() == [1, 1]
    assert table["estimate"].to_list() == close([0.1, 0.7])


def test_iteration_finds_a_between_variance_barely_above_zero():
    # With equal weights the fixed point is the unbiased estimate, 2 − within.
    data = long_form(x=[[0], [2]])
    fit = cred.Buhlmann("risk", ratio="x", within_variance=2 - 1e-6, method="iterative").fit(data)
    assert fit.parameter("between_variance") == close(1e-6, 1e-6)


def test_estimates_beat_both_extremes_on_simulated_claims(tmp_path):
    truth = cred.datasets.simulate_claims(tmp_path, rows=300_000, risks=10_000)
    rows = pl.scan_parquet(tmp_path / "*.parquet")
    table = rows.cred.buhlmann_straub("risk", loss="loss", weight="exposure").collect()
    error = {c: ((table[c] - truth["true_mean"]) ** 2).mean() for c in table.columns[3:]}
    assert error["estimate"] < 0.8 * min(error["observed"], error["complement"])
    assert error["estimate"] == close((table["std_error"] ** 2).mean(), 0.2)
