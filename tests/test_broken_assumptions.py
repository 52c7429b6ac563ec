"""The defaults where the data breaks a model's assumptions. See docs/accuracy.md."""

from functools import partial

import broken
import numpy as np
import polars as pl
import pytest
import recovery
from support import FIXTURES, assert_close, close, portfolio, quietly

import polars_cred as cred

COLUMNS = {"loss": "loss", "weight": "weight"}
TRIALS = {f"{kind}: {name}": t for kind, each in broken.TRIALS.items() for name, t in each.items()}


def rows_of(simulate, seed=0, **options):
    return pl.DataFrame(simulate(np.random.default_rng(seed), **options))


def fitted(model, rows):
    with quietly():
        return model.fit(rows)


def error(fit, rows):
    priced = fit.predict(rows)
    return priced["weight"].dot((priced["estimate"] - priced["truth"]) ** 2)


@pytest.mark.parametrize("name", TRIALS)
def test_defaults_are_nearly_as_good_as_the_true_variances(name):
    assert broken.cost_of_defaults(TRIALS[name]) < 1.15


@pytest.mark.parametrize(
    "name",
    ["2 children", "the child first", "a fixed parent", "three deep", "nearly fully credible"],
)
def test_each_nested_factor_keeps_its_own_variance(name):
    trial = broken.NESTING[name]
    fit = fitted(trial.model(**broken.COLUMNS), broken.stacked(trial.simulate, 40))
    found = (
        fit.parameters.filter(parameter="between_variance").group_by("term").agg(pl.mean("value"))
    )
    assert found["value"].to_list() == close([0.09] * found.height, 0.25)


def test_a_nested_additive_tariff_has_the_hierarchys_variances():
    rows, options = rows_of(broken.nested, children=3, depth=3), COLUMNS | {"within_variance": 1}
    tree = cred.Hierarchical(["a", "b", "c"], **options).fit(rows)
    tariff = cred.Additive(["c", "a", "b"], **options).fit(rows)
    for name in "abc":
        assert tariff.parameter("between_variance", name) == close(
            tree.parameter("between_variance", name), 1e-6
        )
    assert_close(tariff.predict(rows), tree.predict(rows), 1e-6)


def test_nesting_is_each_portfolios_own():
    nested = rows_of(broken.nested, children=2).with_columns(line=0)
    crossed = nested.with_columns(b=pl.int_range(pl.len()) % 7, line=1)
    reverse = nested.with_columns(b="c", c="b", line=2)
    parts, model = [nested, crossed, reverse], partial(cred.Multiplicative, ["b", "c"], **COLUMNS)
    apart = pl.concat(fitted(model(), part).table for part in parts)
    assert_close(fitted(model(by="line"), pl.concat(parts)).table.drop("line"), apart, 1e-7)


def test_the_dispersion_of_short_exposures_solves_its_equation():
    rows = rows_of(broken.ending, rows=20_000)
    fit = cred.Multiplicative("use", **COLUMNS).fit(rows)
    w, loss, use = (rows[name].to_numpy() for name in ("weight", "loss", "use"))
    f, z = fit.predict(rows)["estimate"].to_numpy(), fit.levels["use"]["z"].to_numpy()
    leverage = w * f * ((z * (1 - z / z.sum()) / np.bincount(use, w * f))[use] + 1 / (w @ f))
    assert fit.parameter("dispersion") == close(
        np.sum((loss - w * f) ** 2) / np.sum(w * f * (1 - leverage)), 1e-7
    )
    pearson = cred.Multiplicative("use", fixed="use", **COLUMNS).fit(rows)
    f = pearson.predict(rows)["estimate"].to_numpy()
    assert pearson.parameter("dispersion") == close(np.sum((loss - w * f) ** 2 / (w * f)) / 19_995)


def test_older_experience_keeps_the_older_dispersion_also_when_merged(tmp_path):
    """The figures are those of the release that saved it."""
    random = np.random.default_rng(0)
    zone, years = random.integers(8, size=600), random.integers(1, 13, 600) / 12
    rows = pl.DataFrame(
        {"zone": zone, "years": years, "claims": random.poisson(years * (0.2 + zone / 8))}
    )
    model = cred.Multiplicative("zone", loss="claims", weight="years")
    old, new = (
        cred.load_experience(FIXTURES / "format-1" / "tariff-experience.cred"),
        model.reduce(rows[400:]),
    )
    figures = [(old, 0.8869933094554612)]
    figures += [(merged, 0.9202128578794714) for merged in (old.merge(new), new.merge(old))]
    for experience, dispersion in figures:
        experience.save(tmp_path / "again")
        with pytest.warns(cred.CredibilityWarning, match="lacks the sums for short exposures"):
            fit = model.fit(cred.load_experience(tmp_path / "again"))
        assert fit.parameter("dispersion") == close(dispersion)
    assert model.fit(rows).parameter("dispersion") != close(0.9202128578794714, 1e-3)


def test_a_format_2_tariff_keeps_its_relativities_and_errors():
    fit = cred.load(FIXTURES / "format-2" / "tariff.cred")
    table = fit.relativities()
    saved = pl.read_csv(FIXTURES / "format-2" / "tariff-relativities.csv", schema=table.schema)
    assert_close(table, saved, 1e-7)


def test_two_thousand_severity_tariffs_converge():
    def simulate(random):
        size = random.lognormal(0, 1.2, 200)
        postcode = random.choice(200, 1500, p=size / size.sum())
        kind = random.choice(5, 1500, p=[0.4, 0.3, 0.15, 0.1, 0.05])
        truth = broken.effects(random, 0.36, 200)[postcode] * np.array([1, 1.3, 0.7, 2, 3])[kind]
        return {"kind": kind, "postcode": postcode, "x": truth * random.lognormal(0, 1.27, 1500)}

    model = cred.Multiplicative(["kind", "postcode"], fixed="kind", loss="x", power=2, by="seed")
    fit = fitted(model, broken.stacked(simulate, 2_000))
    assert fit.parameters.filter(parameter="iterations")["value"].max() < 200


@pytest.mark.parametrize("method", ["unbiased", "iterative"])
def test_the_between_variance_is_about_a_given_collective(method):
    rows = pl.DataFrame({"risk": [0, 0, 1, 1], "x": [1.9, 2.1, 2.9, 3.1]})
    fit = cred.Buhlmann("risk", ratio="x", collective=1, method=method).fit(rows)
    assert fit.parameter("between_variance") == close((1**2 + 2**2) / 2 - 0.02 / 2)


@pytest.mark.parametrize("levels", [["risk"], ["sector", "risk"]])
def test_poisson_intervals_cover_at_both_ends(levels):
    random, risk = np.random.default_rng(0), np.arange(10_000)
    truth = broken.effects(random, 0.4, 1_000)[risk // 10] * broken.effects(random, 0.4, 10_000)
    weight = 10 * random.lognormal(-0.5, 1, 10_000)
    rows = pl.DataFrame(
        {
            "sector": risk // 10,
            "risk": risk,
            "weight": weight,
            "loss": random.poisson(weight * truth),
        }
    )
    model = cred.Hierarchical if len(levels) > 1 else cred.BuhlmannStraub
    table = model(levels, within_variance="poisson", **COLUMNS).estimate(rows)
    covered = ((table["estimate"] - truth).abs() < 1.96 * table["std_error"])[
        table["estimate"].arg_sort()
    ]
    assert 0.87 < covered[:1_000].mean() < 0.99
    assert 0.9 < covered[-1_000:].mean() < 0.99


@pytest.mark.parametrize("sigma", [1, 1.27, 1.7])
def test_heavy_tailed_sizes_are_priced_well_or_warned_of_and_a_cap_cures_them(sigma):
    factors = ["postcode", "age", "group"]
    model = partial(cred.Multiplicative, factors, power=2, **COLUMNS)
    known = model(dispersion=np.expm1(sigma**2), between_variance=dict.fromkeys(factors, 0.05))
    advised, best = [], []
    for seed in range(12):
        rows = rows_of(broken.sizes, seed, sigma=sigma)
        fit = fitted(model(), rows)
        if any("`cap`" in text for text in fit.warnings):
            fit = fitted(model(cap=rows["loss"].quantile(0.99)), rows)
            assert not any("`cap`" in text for text in fit.warnings)
        advised.append(error(fit, rows))
        best.append(error(fitted(known, rows), rows))
    assert sum(advised) < 1.15 * sum(best)
    assert max(np.divide(advised, best)) < 1.5


def test_one_large_claim_among_few_levels_is_warned_of():
    age = np.repeat(range(8), [600, 1800, 2400, 5800, 6600, 5200, 2400, 1600])
    amount = np.append(4e6, np.random.default_rng(0).gamma(1, 1800, len(age) - 1))
    rows = pl.DataFrame({"age": age, "amount": amount})
    for model, cure in [(cred.Multiplicative, "`cap`"), (cred.Buhlmann, "`trimmed`")]:
        assert cure in fitted(model("age", ratio="amount"), rows).warnings[0]


def test_advice_on_counts_is_for_counts():
    age = np.arange(18, 100)
    q, exposed = 0.0005 * 1.07 ** (age - 18), np.where(age == 18, 740.0, 4000.0)
    deaths = np.append(15, np.random.default_rng(0).poisson(exposed * q)[1:])
    rows = pl.DataFrame({"age": age, "q": q, "exposed": exposed, "deaths": deaths})
    model = cred.BuhlmannStraub(
        "age", loss="deaths", weight="exposed", base_rate="q", within_variance="poisson"
    )
    fit = fitted(model, rows)
    assert "PoissonGamma(), and the expected counts" in fit.warnings[0]
    cure = cred.Bayes(
        "age", prior=cred.PoissonGamma(), loss="deaths", weight=pl.col("exposed") * pl.col("q")
    )
    assert fitted(cure, rows).table["z"].mean() < fit.table["z"].mean() / 2


def test_healthy_portfolios_seldom_warn():
    said = []
    for scenario in recovery.SCENARIOS:
        if scenario.differ and scenario.dense:
            for seed in range(8):
                rows, _ = recovery.simulated(scenario, seed, 60)
                for name in ("buhlmann_straub", "multiplicative with the data's power"):
                    fit = fitted(recovery.MODELS[name](scenario.kind), rows)
                    said.append(any("no more than chance" not in text for text in fit.warnings))
    for seed in range(30):
        model = cred.Multiplicative(["postcode", "age", "group"], power=2, **COLUMNS)
        said.append(bool(fitted(model, rows_of(broken.sizes, seed)).warnings))
    assert np.mean(said) < 0.02


def moving(random, shock=0.0, trend=0.0):
    risk, year = np.divmod(np.arange(200 * 8), 8)
    level, weight = random.lognormal(0, 0.3, 200)[risk], 100 * random.lognormal(-0.5, 1, 200)[risk]
    common = random.lognormal(-(shock**2) / 2, shock, 8) * (1 + trend) ** (np.arange(8) - 8)
    loss = random.poisson(weight * level * common[year])
    return {"risk": risk, "year": year, "weight": weight, "loss": loss, "truth": level}


@pytest.mark.parametrize("change", [{"shock": 0.15}, {"trend": 0.05}, {}])
def test_common_moves_are_warned_of_and_a_base_rate_cures_them(change):
    model = partial(cred.Evolutionary, "risk", period="year", **COLUMNS)
    for seed in range(4):
        rows = rows_of(moving, seed, **change)
        fit = fitted(model(), rows)
        assert any("move together" in text for text in fit.warnings) == bool(change)
        rows = rows.with_columns(index=(pl.sum("loss") / pl.sum("weight")).over("year"))
        cured = fitted(model(base_rate="index"), rows)
        assert not any("move together" in text for text in cured.warnings)
        ahead = rows.with_columns(year=8, index=pl.col("truth").cred.weighted_mean("weight"))
        assert error(cured, ahead) < (0.7 if change else 1.1) * error(fit, ahead)


@pytest.mark.parametrize(
    ("codes", "looks"),
    [
        ([202410, 202411, 202412, 202501, 202502, 202503], "month"),
        ([20233, 20234, 20241, 20242, 20243, 20244], "quarter"),
        ([20240131, 20240229, 20240331, 20240430, 20240531, 20240630], "day"),
        ([202401, 202402, 202403, 202404, 202405, 202406], None),
        ([201912, 202012, 202112, 202212, 202312, 202412], None),
    ],
)
def test_coded_periods_are_named(codes, looks):
    rows = portfolio(0).with_columns(pl.col("year").replace(range(2015, 2021), codes))
    fit = fitted(cred.Evolutionary("risk", loss="claims", weight="exposure", period="year"), rows)
    said = [text for text in fit.warnings if "looks like codes" in text]
    assert [f"and the {looks}" in text for text in said] == [True] * bool(looks)


@pytest.mark.parametrize("latest", [0, 3, 4, 5])
def test_the_default_trend_is_as_good_as_reml_on_unequal_histories(latest):
    def simulate(random):
        risk, year = np.divmod(np.arange(900), 9)
        truth = random.gamma(11, 1 / 11, 100)[risk] + random.normal(0.03, 0.01, 100)[risk] * year
        weight, first = (
            30 * random.lognormal(-0.5, 1, 100)[risk],
            random.integers(latest + 1, size=100),
        )
        rows = {"risk": risk, "year": year, "weight": weight, "truth": truth}
        return pl.DataFrame(rows | {"loss": random.poisson(weight * truth)}).filter(
            year >= first[risk]
        )

    rows, model = (
        broken.stacked(simulate, 8),
        partial(cred.Hachemeister, "risk", regressors="year", **broken.COLUMNS),
    )
    past, ahead = rows.filter(pl.col("year") < 8), rows.filter(year=8)
    default, reml = (error(fitted(model(method=method), past), ahead) for method in (None, "reml"))
    assert default < 1.1 * reml


@pytest.mark.parametrize("options", [{}, {"base_rate": "base"}, {"period": "year", "by": "line"}])
def test_a_cap_is_a_fit_of_the_cut_observations_and_one_loading(options):
    model = partial(
        cred.Multiplicative, ["risk", "region"], weight="exposure", power=1.5, **options
    )
    rows = portfolio(0)
    if "period" in options:
        rows = rows.group_by("line", "risk", "region", "year").agg(pl.sum("claims", "exposure"))
    fit = fitted(model(loss="claims", cap=9), portfolio(0))
    rows = rows.with_columns(cut=pl.min_horizontal("claims", 9 * pl.col("exposure")))
    loading = pl.sum("claims") / pl.sum("cut")
    rows = fitted(model(loss="cut"), rows).predict(rows, "plain")
    rows = fit.predict(rows).with_columns(loading=loading.over(options.get("by", pl.lit(0))))
    assert rows["estimate"].to_list() == close(rows["plain"] * rows["loading"], 1e-7)
    found = fit.parameters.filter(parameter="loading")["value"].sort()
    assert found.to_list() == close(rows["loading"].unique().sort())
    assert fit.balance["ratio"].to_list() == close([1] * fit.balance.height)
