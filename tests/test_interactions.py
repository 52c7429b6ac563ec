"""Tables of effects over two factors: those that are named, and those that the search finds."""

from functools import partial

import numpy as np
import polars as pl
import pytest
from dense import centred, early, indicators, penalised, walk
from motor import COUNTS, FULL, ROWS
from support import close, quietly, real_data

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore:.*differ by no more than chance")


def test_an_interaction_is_the_dense_fit_with_its_variances():
    fit = cred.Additive(
        ["age", "sex"],
        smooth="age",
        fixed="sex",
        interactions=1,
        within_variance=0.6,
        between_variance=0.01,
        curve_variance={"age": 0.02},
        **COUNTS,
    ).fit(ROWS)
    table, w = fit.levels["age:sex"], ROWS["years"].to_numpy()
    knots = table["age"].unique(maintain_order=True).cast(pl.Int64).to_numpy()
    ages = np.array([np.interp(ROWS["age"], knots, each) for each in np.eye(len(knots))]).T
    sexes = indicators(ROWS["sex"])
    cells = (ages[:, :, None] * sexes[:, None]).reshape(ROWS.height, -1)
    own, pattern = (
        fit.parameter(f"{kind}_variance", "age:sex")
        * np.kron(centred(along, w @ ages), centred(np.eye(2), w @ sexes))
        for kind, along in [("between", np.eye(len(knots))), ("curve", early((knots - 18) / 60))]
    )
    blocks = [indicators(ROWS["age"]), sexes, cells]
    covariances = [0.01 * np.eye(31) + 0.02 * walk(31), 1e6 * np.eye(2), own + pattern]
    assert fit.predict(ROWS)["estimate"].to_list() == close(
        penalised(ROWS, blocks, covariances, None, 0.6)[0], 1e-6
    )
    assert table["weight"].to_list() == close(w @ cells)


def test_the_true_interaction_is_found_and_helps():
    fit, without = FULL().fit(ROWS), FULL(interactions=0).fit(ROWS)
    assert [name for name in fit.levels if ":" in name] == ["age:sex"]
    one, other = (
        ((each.predict(ROWS)["estimate"] / ROWS["truth"]).log() ** 2).mean()
        for each in (fit, without)
    )
    assert one < 0.6 * other
    effects = pl.fold(fit.parameter("collective"), lambda a, b: a * b, pl.col("^.*_effect$"))
    assert fit.table.select(effects).to_series().to_list() == close(fit.table["estimate"])


def test_a_named_pair_is_the_pair_that_the_search_finds():
    named, searched = (FULL(interactions=each).fit(ROWS) for each in ([("age", "sex")], 2))
    assert named.table["estimate"].to_list() == close(searched.table["estimate"], 1e-4)
    assert "age:place" in FULL(interactions=[("age", "place")]).fit(ROWS).levels


def test_an_interaction_leaves_each_factor_its_own_effect():
    random = np.random.default_rng(3)
    role, female = random.choice(3, 40_000, p=[0.8, 0.1, 0.1]), random.random(40_000) < 0.45
    truth = np.where(female, np.array([0.42, 0.42, 0.16])[role], np.array([0.11, 0.22, 0.17])[role])
    rows = pl.DataFrame({"role": role, "female": female, "visits": random.poisson(truth)})
    fit = cred.Multiplicative(["role", "female"], loss="visits", interactions=1).fit(rows)
    men, women = fit.levels["female"]["effect"]
    assert women / men == close(
        np.prod(np.array([42 / 11, 42 / 22, 16 / 17]) ** [0.8, 0.1, 0.1]), 0.1
    )
    assert fit.predict(rows)["estimate"].to_list() == close(truth, 0.15)


def test_mortality_rises_with_age_in_every_year():
    year, age = (each.ravel() for each in np.meshgrid(range(30), range(100), indexing="ij"))
    truth = np.exp(-8 + 0.07 * age - year / 30 * (4 - age / 25))
    rows = pl.DataFrame({"age": age, "year": year, "lives": 3e5 * np.exp(-((age / 75) ** 6))})
    rows = rows.with_columns(deaths=np.random.default_rng(0).poisson(rows["lives"] * truth))
    fit = cred.Multiplicative(
        ["age", "year"], smooth=["age", "year"], interactions=1, loss="deaths", weight="lives"
    ).fit(rows)
    assert "age:year" in fit.levels
    assert np.diff(fit.predict(rows)["estimate"].to_numpy().reshape(30, 100))[:, 40:90].min() > 0


def test_young_men_pay_for_a_steep_extra_risk():
    random = np.random.default_rng(0)
    age = np.clip(random.gamma(6, 7, 100_000) + 10, 18, 90).astype(int)
    male = random.integers(2, size=len(age))
    truth = 0.3 * (1 + (0.5 + 3 * male) * np.exp((18 - age) / 4))
    rows = pl.DataFrame({"age": age, "male": male, "truth": truth, "claims": random.poisson(truth)})
    fit = cred.Multiplicative(["age", "male"], smooth="age", interactions=1, loss="claims").fit(
        rows
    )
    young = fit.predict(rows.filter(pl.col("age") < 23, male=1))
    assert young["estimate"].sum() == close(young["truth"].sum(), 0.12)


def test_rows_that_share_a_policy_give_no_false_pair():
    random = np.random.default_rng(0)
    spans = {"age": (18, 80), "car": (0, 20), "region": (0, 12), "use": (0, 4)}
    policies = pl.DataFrame({name: random.integers(*span, 5_000) for name, span in spans.items()})
    own = 0.4 * np.exp(-0.02 * policies["car"].to_numpy()) * random.gamma(1, 1, policies.height)
    panel = pl.concat(policies.with_columns(claims=random.poisson(own)) for _ in range(5))
    model = cred.Multiplicative(list(spans), smooth=["age", "car"], interactions=3, loss="claims")
    with quietly():
        assert list(model.fit(panel).levels) == list(spans)


def test_one_large_claim_gives_no_pair_and_a_named_pair_warns_of_it():
    rows = real_data("ohlsson_motorcycle").filter(pl.col("duration") > 0)
    ages, costs = ["agarald", "fordald"], {"loss": "skadkost", "weight": "duration", "power": 1.5}
    model = partial(cred.Multiplicative, [*ages, "kon", "zon", "mcklass"], smooth=ages, **costs)
    assert "fordald:kon" not in model(interactions=3).fit(rows).levels
    with pytest.warns(cred.CredibilityWarning, match="few large.*fordald=48, kon='K'"):
        model(interactions=[("fordald", "kon")]).fit(rows)
