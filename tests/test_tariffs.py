import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, close, example, from_r, long_form, portfolio, quietly, real_data

import polars_cred as cred

COUNTS = {"loss": "claims", "weight": "exposure"}
FACTORS = ["sector", ("sector", "risk"), "region"]
NAMES = ["sector", "sector:risk", "region"]
seeds = st.integers(0, 10**6)


def indicators(data, factor):
    codes = data.select(pl.struct(factor).rank("dense")).to_series().to_numpy()
    return np.eye(codes.max())[codes - 1]


def arrays(data):
    w = data["exposure"].to_numpy().astype(float)
    return data["claims"].to_numpy() / w, w, [indicators(data, factor) for factor in FACTORS]


def fitted(fit, data):
    return fit.predict(data)["estimate"].to_list()


def test_gisler_and_mullers_example():
    table = example("papers/gisler_muller_2007").example()
    assert table["marginal"][0] == pytest.approx(3512.29, abs=0.005)
    assert table["marginal"].round().to_list()[1:] == [33_651_119, 41_271, 111_949]
    assert table["with their σ²"].round().to_list()[2:] == [41_525, 112_327]
    # lmer gives these with a tight tolerance, and 3612.017; 33,151,348; 15,356; 167,183 without.
    assert table["reml"].to_list() == close([3612.020176, 33151356.6, 15360.8195, 167174.132], 1e-6)


def test_the_equal_weight_corollary():
    x = np.random.default_rng(0).normal(5, 2, (4, 7))
    table = long_form(x=x.tolist()).cred.additive(
        ["risk", "period"],
        ratio="x",
        collective=4,
        within_variance=3,
        between_variance={"risk": 2, "period": 0.5},
    )
    alpha, beta = 7 / (7 + 3 / 2), 4 / (4 + 3 / 0.5)
    gamma = alpha * beta / (1 - alpha * beta) * (2 - alpha - beta)
    rows, columns = x.mean(axis=1, keepdims=True), x.mean(axis=0)
    expected = 4 + alpha * (rows - 4) + beta * (columns - 4) - gamma * (x.mean() - 4)
    assert table["estimate"].to_list() == close(expected.ravel())


@given(
    seed=seeds,
    collective=st.sampled_from(["credibility", 2.5]),
    fixed=st.sampled_from([None, *NAMES]),
)
def test_additive_equals_the_mixed_model_equations(seed, collective, fixed):
    data = portfolio(seed, 120)
    between = {n: v for n, v in zip(NAMES, [2, 0.5, 0.1], strict=True) if n != fixed}
    x, w, blocks = arrays(data)
    penalty = [
        np.full(z.shape[1], 9 / between.get(n, np.inf)) for n, z in zip(NAMES, blocks, strict=True)
    ]
    if collective == "credibility":
        blocks, penalty = [*blocks, np.ones((len(x), 1))], [*penalty, [0]]
    z, offset = np.hstack(blocks), 0 if collective == "credibility" else collective
    matrix = z.T * w @ z + np.diag(np.concatenate(penalty))
    expected = offset + z @ np.linalg.lstsq(matrix, z.T @ (w * (x - offset)), rcond=1e-13)[0]
    model = cred.Additive(
        FACTORS,
        **COUNTS,
        fixed=fixed,
        collective=collective,
        within_variance=9,
        between_variance=between,
    )
    with quietly():
        assert fitted(model.fit(data), data) == close(expected, 1e-7)


def gamma_moment(variance, p):
    if variance == 0:
        return 1
    return math.exp(math.lgamma(1 / variance + p) - math.lgamma(1 / variance)) * variance**p


@given(seed=seeds, p=st.sampled_from([0, 0.5, 1, 1.6, 2]), fixed=st.sampled_from([None, "region"]))
def test_multiplicative_equals_the_slides_iteration(seed, p, fixed):
    data = portfolio(seed, 80)
    between = {n: v for n, v in zip(NAMES, [0.05, 0.03, 0.02], strict=True) if n != fixed}
    x, w, blocks = arrays(data)
    effects = [np.ones(z.shape[1]) for z in blocks]
    for _ in range(20_000):
        before = np.concatenate(effects)
        for f, (name, z) in enumerate(zip(NAMES, blocks, strict=True)):
            others = [blocks[g] @ effects[g] for g in range(3) if g != f]
            rest = 2 * data["base"].to_numpy() * np.prod(others, axis=0)
            weights = z.T @ (w * rest ** (2 - p))
            mean = z.T @ (w * rest ** (2 - p) * x / rest) / weights
            k = 0 if name == fixed else 9 * gamma_moment(between[name], p) / between[name]
            effects[f] = 1 + weights / (weights + k) * (mean - 1)
        if np.abs(np.concatenate(effects) - before).max() < 1e-13:
            break
    fit = cred.Multiplicative(
        FACTORS, **COUNTS, power=p, base_rate="base", fixed=fixed, collective=2, dispersion=9,
        between_variance=between,
    ).fit(data)  # fmt: skip
    for name, effect in zip(NAMES, effects, strict=True):
        assert fit.levels[name]["effect"].to_list() == close(effect, 1e-7)
    assert fitted(fit, data) == close(rest * (blocks[2] @ effects[2]), 1e-7)


@pytest.mark.filterwarnings("ignore:.estimate. is negative")
@pytest.mark.parametrize("p", [None, 0, 1, 1.5, 2])
def test_iterative_variances_solve_their_equations(p):
    # Without claim-free rows, no observation counts as short.
    data = portfolio(14, 1000).filter(pl.col("claims") > 0)
    noise = "within_variance" if p is None else "dispersion"
    options = {} if p is None else {"power": p, "base_rate": "base"}
    crossed = ["risk", "region", "year"]
    model = (cred.Additive if p is None else cred.Multiplicative)(crossed, **COUNTS, **options)
    with quietly():
        fit = model.fit(data)
    (x, w, _), blocks = arrays(data), [indicators(data, factor) for factor in crossed]
    mean, s2, collective = (
        np.array(fitted(fit, data)),
        fit.parameter(noise),
        fit.parameter("collective"),
    )
    if p is not None:
        # The equations hold before the collective is scaled to balance: there the factors'
        # credibility-weighted means have a product of 1.
        assert w @ mean == close(w @ x)
        centres = []
        for name, block in zip(crossed, blocks, strict=True):
            level, u = fit.levels[name], w * mean ** (2 - p)
            y = level["effect"].to_numpy() * (block.T @ (u * x / mean)) / (block.T @ u)
            centres.append(np.average(y, weights=level["z"]))
        scale = np.prod(centres) ** (1 / 3)
        mean, collective = mean * scale, collective * scale
    power = p or 0
    working = w * mean ** (2 - p) if p is not None else w
    leverage, curvature = working / working.sum(), 1
    for name, block in zip(crossed, blocks, strict=True):
        level, between = fit.levels[name], fit.parameter("between_variance", name)
        effect, z = block @ level["effect"].to_numpy(), level["z"].to_numpy()
        if p is None:
            v, partial, weights = s2, x - mean + effect, w
        else:
            v, partial = s2 * gamma_moment(between, p), x * effect / mean
            weights = w * (mean / effect) ** (2 - p)
        u = block.T @ weights
        y = block.T @ (weights * partial) / u
        b = u @ (y - u @ y / u.sum()) ** 2 - (len(u) - 1) * v
        assert between == close(b / (u.sum() - u @ u / u.sum()), 1e-7)
        assert z == close(u / (u + v / between), 1e-7)
        assert level["effect"].mean() == pytest.approx(0 if p is None else 1, abs=1e-9)
        leverage += working * (block @ (z * (1 - z / z.sum()) / (block.T @ working)))
        curvature *= block @ (1 + (1 - z) * between * power * (power - 1) / 2)
    prior = collective * data["base"].to_numpy()
    expectation = np.sum((1 - leverage) * curvature * (mean / prior) ** power)
    assert s2 == close(w @ ((x - mean) ** 2 / prior**power) / expectation, 1e-7)
    if p is None:
        assert w @ mean == close(w @ x)


@pytest.mark.parametrize(("seed", "rows"), [(1, 60), (3, 400), (6, 400), (11, 3000)])
def test_acceleration_finds_the_plain_iterations_answer(seed, rows, monkeypatch):
    """In these the sectors' variance drifts to 0, where Anderson's method alone stalls."""
    model, data = cred.Additive(FACTORS, **COUNTS), portfolio(seed, rows)

    def plain(_, state, result, tolerance):
        return result, np.abs(result - state).max() >= tolerance

    with quietly():
        accelerated = model.estimate(data)
        monkeypatch.setattr("polars_cred.numerics.acceleration._InTurn.advance", plain)
        assert_close(accelerated, model.estimate(data), 1e-6)


def test_marginal_totals_on_a_barely_connected_table():
    a = np.repeat(np.arange(40), 2)
    b = a + np.tile([0, 1], 40)
    x = np.random.default_rng(0).uniform(1, 2, 80)
    table = pl.DataFrame({"a": a, "b": b, "x": x}).cred.marginal_totals(["a", "b"], ratio="x")
    assert table["estimate"].to_list() == close(x, 1e-7)


@pytest.mark.parametrize("fixed", [None, "region"])
def test_the_order_of_the_factors_does_not_matter(fixed):
    data = portfolio(0)
    one, other = (
        cred.Multiplicative(factors, **COUNTS, power=2, fixed=fixed).fit(data)
        for factors in (["risk", "region", "year"], ["year", "region", "risk"])
    )
    assert fitted(one, data) == close(fitted(other, data), 1e-7)


@pytest.mark.parametrize(
    ("name", "factors", "fixed"),
    [
        ("crossed", ["a", "b", "c"], None),
        ("nested", ["a", ("a", "b")], None),
        ("small_fixed", ["a", "b", "c"], "c"),
        ("large_fixed", ["a", "b"], "a"),
        ("aliased_fixed", ["a", "group", "c", "b"], ["a", "group", "c"]),
        ("no_variance", ["a", "noise"], None),
    ],
)
def test_reml_as_lme4(name, factors, fixed):
    reference = from_r("lme4")
    data, expected = pl.DataFrame(reference["data"], strict=False), reference["fits"][name]
    variances = expected["variances"]
    within = variances.pop("Residual")
    first = next(iter(variances))
    # Giving a variance at its REML value must lead to the others.
    for known in [{}, {"within_variance": within}, {"between_variance": {first: variances[first]}}]:
        with quietly():
            model = cred.Additive(
                factors, ratio="x", weight="w", fixed=fixed, method="reml", **known
            )
            fit = model.fit(data)
        assert fitted(fit, data) == close(expected["fitted"], 1e-6)
        assert fit.parameter("within_variance") == close(within, 1e-5)
        for term, variance in variances.items():
            assert fit.parameter("between_variance", term) == pytest.approx(variance, 1e-5, 1e-9)


def test_reml_refuses_too_many_levels():
    data = pl.select(a=pl.int_range(20_000) // 3, b=pl.int_range(20_000) % 6000, x=1.0)
    with pytest.raises(cred.DataError, match='at most 5,000 levels.*6,000.*"iterative"'):
        data.cred.additive(["a", "b"], ratio="x", method="reml")


def test_marginal_totals_as_poisson_glm():
    data, factors = (
        real_data("swedish_motor_1977").collect(),
        ["Kilometres", "Zone", "Bonus", "Make"],
    )
    fit = cred.MarginalTotals(factors, loss="Claims", weight="Insured").fit(data)
    y, mean = data["Claims"].to_numpy(), np.array(fitted(fit, data)) * data["Insured"].to_numpy()
    assert fit.table["estimate"][0] == close(0.1631900487)
    assert 2 * np.sum(y * np.log(np.maximum(y, 1) / mean) - y + mean) == close(2966.117944)
    for factor in factors:
        assert indicators(data, factor).T @ mean == close(indicators(data, factor).T @ y)


def test_marginal_totals_as_weighted_least_squares():
    data, factors = real_data("auto_collision").collect(), ["Age", "Vehicle_Use"]
    model = cred.MarginalTotals(
        factors, ratio="Severity", weight="Claim_Count", structure="additive"
    )
    z, root = (
        np.hstack([indicators(data, f) for f in factors]),
        data["Claim_Count"].sqrt().to_numpy(),
    )
    solution = np.linalg.lstsq(z * root[:, None], data["Severity"].to_numpy() * root, rcond=None)[0]
    assert fitted(model.fit(data), data) == close(z @ solution)


@pytest.mark.parametrize("structure", ["multiplicative", "additive"])
def test_aliased_factors_and_disconnected_tables(structure):
    data, options = portfolio(0), {**COUNTS, "structure": structure}
    with pytest.warns(cred.CredibilityWarning, match="aliased"):
        aliased = cred.MarginalTotals(["sector", "risk", "region"], **options).fit(data)
    plain = cred.MarginalTotals(["risk", "region"], **options).fit(data)
    assert fitted(aliased, data) == close(fitted(plain, data))

    apart = data.with_columns(pl.col("risk", "region") + 100 * pl.col("line"))
    with pytest.warns(cred.CredibilityWarning, match="disconnected"):
        whole = cred.MarginalTotals(["risk", "region"], **options).fit(apart)
    parts = cred.MarginalTotals(["risk", "region"], **options, by="line").fit(apart)
    assert fitted(whole, apart) == close(fitted(parts, apart))


def test_a_level_without_claims():
    data = portfolio(0).with_columns(pl.col("claims") * (pl.col("region") != 2))
    model = cred.MarginalTotals(["risk", "region"], **COUNTS)
    with pytest.warns(cred.CredibilityWarning, match="'region' have no losses"):
        table = model.estimate(data)
    assert table.filter(region=2)["estimate"].unique().to_list() == [0]
    others = pl.col("region") != 2
    assert_close(table.filter(others), model.estimate(data.filter(others)))
    assert data.cred.multiplicative(["risk", "region"], **COUNTS)["estimate"].min() > 0


@pytest.mark.parametrize("value", [0, 0.1])
@pytest.mark.parametrize(
    "model",
    [
        cred.Additive(["risk", "region"], ratio="x", weight="exposure", method=method)
        for method in ("iterative", "marginal", "reml")
    ]
    + [cred.Multiplicative(["risk", "region"], ratio="x", weight="exposure")]
    + [cred.MarginalTotals(["risk", "region"], ratio="x", weight="exposure")],
)
def test_constant_data(model, value):
    with quietly():
        table = model.estimate(portfolio(0).with_columns(x=value))
    assert table["estimate"].to_list() == close([value] * table.height)


@pytest.mark.parametrize("method", ["iterative", "marginal", "reml", None])
def test_data_without_noise_is_reproduced(method):
    risk, region = pl.col("risk") + 1, pl.col("region") + 1
    data = portfolio(0).with_columns(x=risk + region if method else risk * region)
    options = {"factors": ["risk", "region"], "ratio": "x", "weight": "exposure"}
    model = cred.Additive(**options, method=method) if method else cred.Multiplicative(**options)
    assert fitted(model.fit(data), data) == close(data["x"], 1e-6)


def test_one_factor_and_a_base_rate_is_experience_rating():
    data = portfolio(1).with_columns(expected=pl.col("exposure") * pl.col("base"))
    fit = cred.Multiplicative(
        "risk", **COUNTS, base_rate="base", period="year", dispersion=30, between_variance=0.2
    ).fit(data)
    collective = fit.parameter("collective")
    modifiers = data.cred.buhlmann_straub(
        "risk", loss="claims", weight="expected", k=150 / collective
    )
    assert (collective * fit.levels["risk"]["effect"]).to_list() == close(modifiers["estimate"])
    new = pl.DataFrame({"risk": [0, 99], "base": [10, 10]})
    assert fitted(fit, new) == close([10 * modifiers["estimate"][0], 10 * collective])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"base": 0}, "base rate of 0"),
        ({"base": None}, "null.*'base'"),
        ({"claims": -1}, "negative"),
    ],
)
def test_what_multiplicative_refuses(change, message):
    data = portfolio(0)
    data = pl.concat([data, data.head(1).with_columns(**change)], how="vertical_relaxed")
    with pytest.raises(cred.DataError, match=f"1 row with.*{message}"):
        data.cred.multiplicative("risk", **COUNTS, base_rate="base")


def test_no_convergence_and_too_few_observations():
    query = portfolio(0).lazy().cred.multiplicative(FACTORS, **COUNTS, max_iterations=2)
    with pytest.raises(cred.ConvergenceError, match="2 iterations"):
        query.collect()
    with pytest.raises(cred.DataError, match="`within_variance` cannot be estimated"):
        portfolio(0).unique("risk").cred.additive(["risk", "region"], **COUNTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": "regoin"}, "Did you mean 'region'"),
        ({"between_variance": 1}, "mapping"),
        ({"between_variance": {"risk": 1}}, "'sector:risk'"),
        ({"between_variance": {"region": 1}, "fixed": "region"}, "not 'region'"),
        ({"power": 3}, "at most 2"),
        ({"collective": 0}, "above 0"),
        ({"factors": [("a", "b"), ("b", "a")]}, "twice"),
        ({"factors": []}, "at least one"),
        ({"factors": ["effect"]}, "named like"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cred.Multiplicative(**{"factors": FACTORS, "loss": "x"} | options)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("poisson", [False, True])
def test_estimating_the_variances_costs_under_4_percent(correlated, poisson):
    errors = np.zeros(2)
    for seed in range(8):
        random = np.random.default_rng(seed)
        a, w = random.integers(200, size=5000), random.gamma(2, 2, 5000)
        b = random.integers(50, size=5000)
        if correlated:
            b = np.where(
                random.random(5000) < 0.9, (a // 4 + random.integers(2, size=5000)) % 50, b
            )
        if poisson:
            truth = 0.1 * random.gamma(10, 0.1, 200)[a] * random.gamma(20, 0.05, 50)[b]
            x = random.poisson(truth * w) / w
            model, known = cred.Multiplicative, {"dispersion": 1}
        else:
            truth = 9 + random.normal(0, 0.1**0.5, 200)[a] + random.normal(0, 0.05**0.5, 50)[b]
            x = truth + random.normal(size=5000) * (8 / w) ** 0.5
            model, known = cred.Additive, {"within_variance": 8}
        data = pl.DataFrame({"a": a, "b": b, "x": x, "w": w})
        for index, given_ in enumerate([{}, known | {"between_variance": {"a": 0.1, "b": 0.05}}]):
            with quietly():
                fit = model(["a", "b"], ratio="x", weight="w", **given_).fit(data)
            errors[index] += w @ (fitted(fit, data) - truth) ** 2
    assert errors[0] < 1.04 * errors[1]


@pytest.mark.parametrize("name", ["fremtpl2_freq", "french_make_model"])
def test_real_motor_tariffs_converge_and_balance(name):
    data = real_data(name).collect()
    if name == "fremtpl2_freq":
        model = cred.Multiplicative(data.columns[3:], loss="ClaimNb", weight="Exposure")
    else:
        factors = ["vh_make", ("vh_make", "vh_model"), "departement", "pol_insee_code"]
        model = cred.Multiplicative(factors, loss="claim_nb")
    with quietly():
        table = model.estimate(data)
    assert (table["weight"] * table["estimate"]).sum() == close(data[model.loss].sum())


def test_the_motor_example_beats_both_rivals(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["motor_tariff.py"])
    example("motor_tariff").main()
    flat, classical, ours = (
        float(s.split()[-1]) for s in capsys.readouterr().out.splitlines()[-3:]
    )
    assert ours < min(flat, classical)


def test_a_collapsing_dispersion_is_too_little_data_and_spoils_no_other_portfolio():
    thin = pl.DataFrame(
        {"risk": [0, 0, 1, 1], "region": [0, 2, 0, 2], "exposure": [36, 10, 5, 10]}
    ).with_columns(claims=pl.Series([0, 0, 2, 4]))
    with pytest.raises(cred.DataError, match="`dispersion` falls to 0"):
        thin.cred.multiplicative(["risk", "region"], **COUNTS)
    data = pl.concat([portfolio(0), thin.with_columns(line=9)], how="diagonal_relaxed")
    with pytest.warns(cred.CredibilityWarning, match="line=9"):
        table = data.cred.multiplicative(["risk", "region"], **COUNTS, by="line")
    assert table.filter(line=9)["estimate"].to_list() == close([6 / 61] * 4)
    with pytest.raises(cred.ConvergenceError, match="For line=0"):
        data.cred.multiplicative(["risk", "region"], **COUNTS, by="line", max_iterations=2)


@pytest.mark.parametrize("power", [0.5, 1.5, 2])
def test_the_total_is_reproduced_at_every_power_or_it_warns(power):
    data = real_data("ohlsson_motorcycle").filter(pl.col("duration") > 0)
    factors, columns = (
        ["zon", "mcklass", "agarald", "fordald"],
        {"loss": "skadkost", "weight": "duration"},
    )
    with quietly():
        balanced = cred.Multiplicative(factors, power=power, fixed="zon", **columns).fit(data)
        other = cred.Multiplicative(factors, power=power, collective="weighted", **columns).fit(
            data
        )
    assert balanced.balance["ratio"].item() == close(1, 1e-12)
    warned = any("miss the total loss" in message for message in other.warnings)
    assert warned == (abs(other.balance["ratio"].item() - 1) > 0.05)


def test_a_base_rate_must_be_positive_without_weight_and_in_predict_too():
    empty = portfolio(0).head(1).with_columns(pl.col("exposure", "claims") * 0, risk=99, base=-1)
    data = pl.concat([portfolio(0), empty], how="vertical_relaxed")
    fit = cred.Multiplicative("risk", **COUNTS, base_rate="base").fit(data)
    assert fit.table["estimate"][-1] is None
    with pytest.warns(cred.CredibilityWarning, match="missing or invalid"):
        assert fitted(fit, empty) == [None]


def test_one_claim_among_claim_free_districts_collapses_nothing():
    policies = pl.DataFrame({"district": [0, *range(12)], "claims": [0] * 12 + [1]})
    with quietly():
        assert policies.cred.multiplicative("district", loss="claims")["estimate"].min() > 0.01


def test_a_solution_on_the_boundary():
    cells = pl.DataFrame(
        {
            "a": list("AABBC"),
            "d": [1, 2, 2, 3, 3],
            "claims": [5, 0, 8, 7, 0],
            "w": [50, 3, 10, 20, 1],
        }
    )
    data = pl.concat([cells.with_columns(line=0), cells.with_columns(pl.col("claims") + 1, line=1)])
    with pytest.warns(cred.CredibilityWarning) as warned:
        fit = cred.MarginalTotals(["a", "d"], loss="claims", weight="w", by="line").fit(data)
    assert "1 portfolio (line=0): The solution is on the boundary" in str(warned[0].message)
    # The table is a chain, so every cell keeps its own mean.
    assert fitted(fit, data) == pytest.approx((data["claims"] / data["w"]).to_list(), abs=1e-9)


@given(seed=seeds)
def test_sparse_tables_reproduce_every_margin(seed):
    random = np.random.default_rng(seed)
    data = pl.DataFrame(random.integers(6, size=(25, 3)), schema=list("abc"), orient="row")
    data = data.with_columns(claims=random.poisson(0.8, 25))
    with quietly():
        mean = np.array(fitted(cred.MarginalTotals(list("abc"), loss="claims").fit(data), data))
    for factor in "abc":
        z = indicators(data, factor)
        assert z.T @ mean == pytest.approx(z.T @ data["claims"].to_numpy(), abs=1e-6)


def test_area_with_density():
    data = real_data("fremtpl2_freq").collect()
    with quietly():
        fit = cred.MarginalTotals(["Area", "Density"], loss="ClaimNb", weight="Exposure").fit(data)
    assert "on the boundary" in fit.warnings[0]
    excess = (pl.col("weight") * (pl.col("estimate") - pl.col("observed"))).sum().abs()
    for factor in ("Area", "Density"):
        assert fit.table.group_by(factor).agg(excess)["weight"].max() < 1e-5


@pytest.mark.parametrize("model", [cred.MarginalTotals, cred.Multiplicative])
def test_net_recoveries(model):
    data = portfolio(0)
    refunded = pl.concat([data, data.head(1).with_columns(claims=pl.lit(-900, pl.Int64))])
    with pytest.raises(cred.DataError, match="net_recoveries=True"):
        model(["risk", "region"], **COUNTS).fit(refunded)
    netting = model(["risk", "region"], **COUNTS, net_recoveries=True)
    assert netting.fit(refunded).balance.row(0)[1:3] == close((refunded["claims"].sum(),) * 2)
    negative = data.with_columns(pl.col("claims") * pl.when(risk=3).then(-1).otherwise(1))
    for seed in range(8):
        # The order of the rows changes the rounding, which must not decide the outcome.
        with pytest.raises(cred.DataError, match="Recoveries outweigh"):
            netting.fit(negative.sample(fraction=1, shuffle=True, seed=seed))


@pytest.mark.parametrize(
    "model", [cred.BuhlmannStraub, cred.Hierarchical, cred.Additive, cred.Multiplicative]
)
def test_one_risk_with_a_given_collective(model):
    w, x = np.array([100, 140]), np.array([410, 400])
    mean, rows = np.average(x, weights=w), pl.DataFrame({"group": "bakery", "w": w, "x": x})
    z = 1 - w @ (x - mean) ** 2 / w.sum() / (mean - 450) ** 2
    table = model("group", ratio="x", weight="w", collective=450).estimate(rows)
    tolerance = 2e-4 if model is cred.Multiplicative else 1e-9
    assert table["estimate"].item() == close(450 + z * (mean - 450), tolerance)


def test_poisson_dispersion():
    given_, named = (
        portfolio(0).cred.multiplicative("risk", **COUNTS, dispersion=d) for d in (1, "poisson")
    )
    assert_close(named, given_)
    with pytest.raises(ValueError, match="power=1"):
        cred.Multiplicative("risk", **COUNTS, dispersion="poisson", power=2)


@pytest.mark.parametrize("power", [None, 1, 1.5])
def test_blocks_batches_and_threads_do_not_change_the_answer(power, monkeypatch):
    options = {"factors": ["risk", "region", "year"], "fixed": "region", "by": "line", **COUNTS}
    model = (
        cred.Additive(**options) if power is None else cred.Multiplicative(**options, power=power)
    )
    with quietly():
        at_once = model.fit(portfolio(0))
        relativities = at_once.relativities()
        for setting, value in [
            ("models.tariffs.cells.blocks._FEW", 0),
            ("shards.batches._BATCH_SIZE", 1),
            ("shards.batches._WORTH_THREADS", 2),
        ]:
            monkeypatch.setattr(f"polars_cred.{setting}", value)
            fit = model.fit(portfolio(0))
            assert_close(fit.table, at_once.table)
            assert_close(fit.relativities(), relativities, 1e-7)


def test_the_table_is_sorted_by_more_keys_than_one_number_can_hold():
    random = np.random.default_rng(0)
    names = [f"factor_{index}" for index in range(12)]
    rows = pl.DataFrame({name: random.integers(0, 90, 1_500) for name in names})
    # The first keys tell all the rows apart, or else only the last one does.
    for keys in (rows, pl.concat([rows, rows.with_columns(pl.col(names[-1]) + 1)])):
        data = keys.with_columns(x=random.random(keys.height))
        model = cred.Additive(
            names, ratio="x", within_variance=1, between_variance=dict.fromkeys(names, 0.01)
        )
        with quietly():
            table = model.estimate(data)
        assert_close(table.select(*names, x="observed"), data.sort(names))


@pytest.mark.parametrize("model", [cred.Additive, cred.Multiplicative, cred.MarginalTotals])
def test_many_small_portfolios_equal_their_own_fits(model):
    parts = [portfolio(seed, 30 + 5 * seed).with_columns(line=seed) for seed in range(20)]
    with quietly():
        together = model(["sector", "region"], **COUNTS, by="line").estimate(pl.concat(parts))
        apart = pl.concat(model(["sector", "region"], **COUNTS).estimate(part) for part in parts)
    assert_close(together.drop("line"), apart, 1e-7)


@pytest.mark.parametrize("structure", ["multiplicative", "additive"])
def test_a_period_does_not_average_a_regressor_away(structure):
    rows = pl.DataFrame(
        {"a": "x", "year": [1, 1, 2, 2], "age": [20, 60, 20, 60], "w": 100.0, "c": [20, 10, 22, 12]}
    )
    model = cred.MarginalTotals(
        "a", regressors="age", period="year", loss="c", weight="w", structure=structure
    )
    for fit in model.fit(rows), model.fit(model.reduce(rows[:1]).merge(model.reduce(rows[1:]))):
        assert fit.predict(rows)["estimate"].to_list() == pytest.approx([0.21, 0.11] * 2)


def test_recoveries_that_leave_no_positive_tariff_are_named():
    rows = pl.DataFrame({"a": [0, 0, 1], "b": [0, 1, 1], "w": 1.0, "c": [3, -1, 3]})
    model = cred.MarginalTotals(["a", "b"], net_recoveries=True, loss="c", weight="w")
    with pytest.raises(cred.DataError, match="Recoveries outweigh"):
        model.fit(rows)
