"""Smooth, monotone and spatial factors."""

import datetime
from functools import partial

import curves
import numpy as np
import polars as pl
import pytest
from dense import centred, early, indicators, penalised, walk
from hypothesis import given
from hypothesis import strategies as st
from motor import COUNTS, FACTORS, FULL, GRID, PAIRS, ROWS, SHAPES, SIDE, policies
from support import assert_close, assert_sheet_prices, close, quietly

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore:.*differ by no more than chance")


@pytest.mark.parametrize("power", [None, 1, 1.5, 2])
def test_given_variances_give_the_dense_penalised_fit(power):
    rows, laplacian = ROWS[:1_500], np.zeros((SIDE**2, SIDE**2))
    for one, other in PAIRS.rows():
        laplacian[np.ix_([one, other], [one, other])] += [[1, -1], [-1, 1]]
    trend = (np.arange(31) - 15) / 31
    covariances = [
        0.01 * np.eye(31) + 0.02 * walk(31) + 0.5 * np.outer(trend, trend),
        0.03 * np.eye(36) + 0.1 * np.linalg.inv(laplacian + np.eye(36) / 36),
    ]
    blocks = [indicators(rows["age"]), indicators(rows["place"], 36)]
    expected, z, covariance = penalised(rows, blocks, covariances, power, 1.3)
    model = (
        partial(cred.Additive, within_variance=1.3)
        if power is None
        else partial(cred.Multiplicative, power=power, dispersion=1.3)
    )
    fit = model(
        ["age", "place"],
        smooth="age",
        neighbours={"place": PAIRS},
        **COUNTS,
        between_variance={"age": 0.01, "place": 0.03},
        curve_variance={"age": (0.02, 0.5), "place": 0.1},
    ).fit(rows)
    expected *= rows["claims"].sum() / rows["years"].dot(pl.Series(expected))
    assert fit.predict(rows)["estimate"].to_list() == close(expected, 1e-7)
    if power in (None, 1):
        first = np.unique(rows["age"], return_index=True)[1]
        apart = (z[first] - z[first[0]]) * (np.arange(z.shape[1]) <= 31)
        errors = fit.relativities({"age": 18}).filter(factor="age")["std_error"]
        assert errors.to_list() == close(np.sqrt(np.sum(apart @ covariance * apart, axis=1)), 1e-5)


def test_estimated_variances_maximise_the_restricted_likelihood():
    from scipy.optimize import minimize

    random, trend, s = np.random.default_rng(1), (np.arange(60) - 29.5) / 60, np.arange(60) / 59
    w = random.uniform(1, 9, 60)
    y = 4 * trend + random.normal(0, 0.3, 60).cumsum() + random.normal(0, np.sqrt(0.3 + 1 / w))
    low, high, line = np.minimum.outer(s, s), np.maximum.outer(s, s), np.vander(s, 2)
    beside = np.eye(60) - line @ np.linalg.pinv(line)
    parts = {
        "between": np.eye(60),
        "curve": walk(60),
        "trend": np.outer(trend, trend),
        "bend": centred(beside @ (low**2 * (3 * high - low)) @ beside),
        "early": centred(early(s)),
    }

    def criterion_and_prices(variances):
        inverse = np.linalg.inv(np.diag(1 / w) + np.tensordot(variances, [*parts.values()], 1))
        left = y - inverse.sum(axis=0) @ y / inverse.sum()
        criterion = np.log(inverse.sum()) - np.linalg.slogdet(inverse)[1] + left @ inverse @ left
        return criterion, y - inverse @ left / w

    best = minimize(lambda v: criterion_and_prices(v)[0], [0.3] * 5, bounds=[(0, None)] * 5)
    rows = pl.DataFrame({"age": range(60), "y": y, "w": w})
    fit = cred.Additive("age", smooth="age", ratio="y", weight="w", within_variance=1).fit(rows)
    criterion, prices = criterion_and_prices([fit.parameter(f"{name}_variance") for name in parts])
    assert criterion == pytest.approx(best.fun, abs=1e-4)
    assert fit.table["estimate"].to_list() == close(prices, 1e-6)


@pytest.mark.parametrize("kind", curves.POWERS)
def test_known_curves(kind):
    rows = curves.simulated(kind, range(10))
    smooth = curves.fitted(kind, rows, smooth=list(curves.CURVES))
    assert curves.error(smooth, rows) < 0.55 * curves.error(curves.fitted(kind, rows), rows)
    assert min(curves.coverage(smooth).values()) >= 0.88
    searched = curves.fitted(kind, rows, smooth=list(curves.CURVES), interactions=3)
    assert curves.with_interaction(searched) <= 0.1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"power": 1.5, "base_rate": "base"},
        {"period": "year", "fixed": "sex"},
        {"regressors": "year", "collective": 0.5},
    ],
    ids=str,
)
def test_every_road_gives_the_same_fit(options, tmp_path):
    model = FULL(**options, by="line")
    with quietly():
        fit = model.fit(ROWS)
        assert_close(model.estimate(ROWS.lazy().reverse()).collect(), fit.table, 1e-5)
        merged = model.fit(model.reduce(ROWS[:2_000]).merge(model.reduce(ROWS[2_000:])))
        apart = [
            FULL(**options).fit(part).predict(part)
            for part in ROWS.sort("line", maintain_order=True).partition_by("line")
        ]
    fit.save(tmp_path / "fit")
    for other in merged, cred.load(tmp_path / "fit"):
        assert_close(other.predict(ROWS), fit.predict(ROWS), 1e-5)
        assert_close(other.relativities(), fit.relativities(), 1e-3)
    assert_close(pl.concat(apart), fit.predict(ROWS.sort("line", maintain_order=True)), 1e-4)
    if "collective" not in options:
        premium = fit.predict(ROWS).select(pl.col("estimate").dot("years")).item()
        assert premium == close(ROWS["claims"].sum(), 1e-7)


def test_unseen_levels_come_from_the_curve_and_the_map():
    fit = FULL(interactions=0, between_variance={"age": 0.001}).fit(ROWS)
    risk = ROWS.head(1).drop("age", "place")
    ages = pl.DataFrame({"age": [-5.0, 18, 19, 20, 78, 200], "place": 0}).join(risk, how="cross")
    low, first, between, second, last, high = fit.predict(ages)["estimate"]
    assert (low, high) == close((first, last), 1e-12)
    assert min(first, second) <= between <= max(first, second)
    places = fit.levels["place"]
    around = places.filter(
        pl.col("place").is_in(
            PAIRS.filter(pl.any_horizontal(pl.all() == 14)).unpivot()["value"].implode()
        ),
        pl.col("place") != 14,
    )
    assert places["weight"][14] == 0
    assert np.log(places["effect"][14]) == pytest.approx(
        around["complement"].log().mean(), abs=2e-3
    )
    with pytest.raises(cred.DataError, match="has not seen age="):
        fit.predict(ages, on_unseen="raise")
    with pytest.warns(cred.CredibilityWarning, match="no place in its order"):
        fit.predict(ROWS.head(1).with_columns(size=pl.lit("vast")))


@given(
    seed=st.integers(0, 10**6),
    direction=st.sampled_from(["increasing", "decreasing"]),
    additive=st.booleans(),
)
def test_a_monotone_factor_is_monotone_in_every_portfolio(seed, direction, additive):
    model = (cred.Additive if additive else cred.Multiplicative)(
        ["age", "sex"], monotone={"age": direction}, interactions=1, by="line", **COUNTS
    )
    grid = pl.DataFrame({"line": [0, 1], "sex": "m"}).join(
        pl.select(age=pl.int_range(200) / 2), how="cross"
    )
    with quietly():
        priced = model.fit(policies(seed, 400)).predict(grid)
    steps = priced.select(pl.col("estimate").diff().over("line"))["estimate"]
    assert (steps * (1 if direction == "increasing" else -1)).min() >= -1e-14


@pytest.mark.parametrize(
    "age",
    [
        pl.date(1950 + pl.col("age"), 1, 1),
        pl.datetime(1950 + pl.col("age"), 1, 1, time_zone="Europe/Oslo"),
        (pl.col("age") / 10).cast(pl.Float32),
        pl.col("age").cast(pl.Decimal(10, 2)),
        pl.col("age").cast(pl.UInt8),
        pl.col("age").cast(pl.String).cast(pl.Enum([str(age) for age in range(100)])),
    ],
    ids=["date", "zoned", "float", "decimal", "byte", "enum"],
)
def test_any_ordered_dtype_gives_the_same_prices(age):
    model = cred.Multiplicative(["age", "sex"], smooth="age", interactions=1, **COUNTS)
    new = pl.DataFrame({"age": [5, 18, 19, 51, 99], "sex": "m"})
    fit = model.fit(ROWS.with_columns(age=age))
    expected = model.fit(ROWS).predict(new)["estimate"]
    assert fit.predict(new.with_columns(age=age))["estimate"].to_list() == close(expected, 1e-3)
    assert fit.plot().to_dict()["title"]


def test_a_level_for_each_policy_and_a_single_level():
    random = np.random.default_rng(0)
    value = random.lognormal(10, 1, 30_000)
    truth = 0.1 * (value / 22_000) ** 0.3
    rows = pl.DataFrame({"value": value, "one": 1, "claims": random.poisson(truth)})
    fit = cred.Multiplicative(["value", "one"], smooth=["value", "one"], loss="claims").fit(rows)
    assert np.sqrt(np.mean(np.log(fit.predict(rows)["estimate"].to_numpy() / truth) ** 2)) < 0.1
    assert fit.levels["one"]["effect"].to_list() == close([1])
    errors = fit.relativities({"value": np.sort(value)[15_000]})["std_error"]
    assert 0.005 < errors.median() < 0.1
    assert len(fit.plot().to_json()) < 1e6


def test_the_errors_of_a_large_curve_are_near_the_exact_ones(monkeypatch):
    fit = FULL().fit(ROWS)
    exact = fit.relativities().filter(pl.col("factor").is_in(["age", "place"]))
    monkeypatch.setattr("polars_cred.numerics.design.MOST_DENSE_LEVELS", 10)
    with pytest.warns(cred.CredibilityWarning, match="approximate"):
        rough = fit.relativities().filter(pl.col("factor").is_in(["age", "place"]))
    assert rough.filter(factor="place")["std_error"].to_list() == close(
        exact.filter(factor="place")["std_error"], 0.25
    )


@pytest.mark.parametrize("value", [0, 2.5])
@pytest.mark.parametrize("model", [cred.Additive, cred.Multiplicative])
def test_constant_data(model, value):
    with quietly():
        table = model(FACTORS, **SHAPES, interactions=2, ratio="x").estimate(
            ROWS[:300].with_columns(x=value)
        )
    assert table["estimate"].to_list() == close([value] * table.height)


def test_islands_and_levels_that_the_map_lacks():
    thin = ROWS[:3].with_columns(place=pl.Series([100, 101, 200]), claims=3)
    rows = pl.concat([ROWS, thin], how="vertical_relaxed")
    pairs = pl.concat([PAIRS, pl.DataFrame({"place": [100], "neighbour": [101]})])
    model = partial(cred.Multiplicative, "place", **COUNTS)
    with pytest.warns(cred.CredibilityWarning, match="lack levels.* at place=200\\."):
        fit = model(neighbours={"place": pairs}).fit(rows)
    assert fit.levels["place"].filter(pl.col("place") >= 100)["effect"].is_between(1, 1.5).all()
    both_ways = pl.concat(
        [
            pairs,
            pairs.select(place="neighbour", neighbour="place"),
            pl.DataFrame({"place": [200], "neighbour": [200]}),
        ]
    )
    for other in both_ways.cast(pl.String).lazy(), both_ways.cast(pl.Float64):
        assert_close(model(neighbours={"place": other}).fit(rows).table, fit.table, 1e-6)
    labels = pl.col("place").cast(pl.String).cast(pl.Categorical)
    as_text = model(neighbours={"place": both_ways}).fit(rows.with_columns(labels))
    assert as_text.predict(rows)["estimate"].to_list() == close(fit.predict(rows)["estimate"], 1e-5)
    assert as_text.relativities()["std_error"].null_count() == 0
    with pytest.raises(cred.DataError, match="No level of 'place' is among"):
        model(neighbours={"place": PAIRS + 1_000}).fit(rows)
    with pytest.raises(cred.DataError, match="labels that it cannot hold"):
        model(neighbours={"place": PAIRS / 2}).fit(rows)


def test_a_maps_labels_match_as_those_of_predict_do():
    padded = ROWS.with_columns(pl.col("place").cast(pl.String).str.zfill(5))
    model = cred.Multiplicative("place", neighbours={"place": PAIRS}, **COUNTS)
    fit = model.fit(padded)
    assert fit.levels["place"].height == SIDE**2
    assert fit.predict(padded)["estimate"].to_list() == close(
        model.fit(ROWS).predict(ROWS)["estimate"], 1e-6
    )
    lists = PAIRS.group_by("place").agg("neighbour")
    listed = cred.Multiplicative("place", neighbours={"place": lists}, **COUNTS).fit(padded)
    assert_close(listed.table, fit.table, 1e-6)


def test_one_far_point_leaves_each_place_its_nearest_neighbour():
    from scipy.spatial import KDTree

    points = np.random.default_rng(0).uniform(0, 0.1, (300, 2)) + np.array([8.5, 47.3])
    x, y = np.vstack([points, [999_999, 999_999]]).T
    with quietly():
        found = cred.neighbours(pl.DataFrame({"k": range(301), "x": x, "y": y}), "k", x="x", y="y")
    nearest = {tuple(sorted(pair)) for pair in KDTree(points).query(points, 2)[1].tolist()}
    assert nearest <= set(found.rows())


@pytest.mark.parametrize(
    ("x", "y", "pairs"),
    [
        ([0, 2, 1, 3], [0, 2, 1, 3], ["ac", "bc", "bd"]),
        ([0, 0, 1, 0], [0, 0, 0, 1], ["ab", "ac", "ad", "bc", "bd", "cd"]),
        ([0, 5, 5, 10], [0, 1, -1, 0], ["ab", "ac", "bc", "bd", "cd"]),
        ([1, 1], [1, 1], ["ab"]),
        ([1], [1], ["aa"]),
    ],
)
def test_neighbours_from_points(x, y, pairs):
    places = pl.DataFrame({"town": list("abcd")[: len(x)], "x": x, "y": y})
    found = pl.concat([places, places]).lazy().cred.neighbours("town", x="x", y="y").collect()
    assert ["".join(pair) for pair in found.rows()] == pairs


def test_bad_points():
    for rows, message in [
        ({"k": [1, 1], "x": [0, 1]}, "several points"),
        ({"k": [1, 2], "x": [0, None]}, "`x` is invalid"),
    ]:
        with pytest.raises(cred.DataError, match=message):
            cred.neighbours(pl.DataFrame(rows), "k", x="x", y="x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": "aeg"}, "Did you mean 'age'"),
        ({"smooth": "age", "fixed": "age"}, "both `fixed` and `smooth`"),
        ({"monotone": {"age": "up"}}, "'increasing', 'decreasing'"),
        ({"monotone": "age"}, "takes a mapping"),
        (
            {"monotone": {"age": "increasing"}, "factors": ["age", ("age", "sex")]},
            "cannot stay monotone",
        ),
        ({"neighbours": {"place": GRID}}, "two columns"),
        ({"curve_variance": {"age": 1}}, "curve_variance"),
        ({"interactions": -1}, "at least 0"),
        ({"interactions": ["age", "sex"]}, "list of pairs"),
        ({"interactions": [("age", "sxe")]}, "Did you mean 'sex'"),
        ({"interactions": [("age", "age")]}, "names a column twice"),
        ({"interactions": [("age", "sex")], "monotone": {"age": "increasing"}}, "stay monotone"),
        ({"off_curve": {"age": -1}}, "off_curve"),
        ({"off_curve": {"age": None}, "smooth": "age"}, "fill_null"),
        ({"smooth": "age", "method": "reml"}, 'method="reml" cannot go with `smooth`'),
        ({"smooth": "sex"}, r"no order.*pl.Enum"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cred.Additive(**{"factors": FACTORS, **COUNTS} | options).fit(ROWS)


def test_models_with_maps_compare_and_print():
    assert (
        FULL() == FULL(neighbours={"place": PAIRS.clone()}) != FULL(neighbours={"place": PAIRS[1:]})
    )
    assert f"neighbours={{'place': <{PAIRS.height} rows>}}" in repr(FULL())


def test_the_rating_sheet_prices_any_risk(tmp_path):
    rows = ROWS.with_columns(born=pl.date(2020 - pl.col("age"), 1, 1), steep=pl.col("age") / 1e5)
    sizes = partial(cred.Multiplicative, loss="cost", weight="claims", power=2)
    with quietly():
        frequency = FULL(by="line").fit(rows)
        fits = [
            frequency,
            cred.combine(
                frequency,
                sizes(["age", "sex"], smooth="age").fit(rows.filter(pl.col("age") % 4 == 0)),
            ),
            cred.combine(frequency, sizes(["age", "size"]).fit(rows)),
            cred.combine(
                cred.Multiplicative("age", **COUNTS).fit(rows),
                sizes("sex", regressors=["age", "year"]).fit(rows),
            ),
            cred.Additive(["born", "sex"], smooth="born", interactions=1, **COUNTS).fit(rows),
            cred.Multiplicative(
                ["age", "size", "sex"],
                smooth=["age", "size"],
                off_curve={"age": [44, 120]},
                interactions=[("age", "size"), ("sex", "age")],
                **COUNTS,
            ).fit(rows),
            sizes("sex", regressors="steep", base_rate="base").fit(rows),
        ]
    risks = rows.sample(4, seed=0).with_columns(
        size=pl.Series(["medium", "tiny", "huge", "small"]), place=pl.Series([14, 0, 7, 35])
    )
    unseen = risks.with_columns(
        age=pl.Series([19.5, 5, 44, 120]),
        born=pl.Series([datetime.date(year, 6, 1) for year in (2001, 1900 + 2, 1975, 2030)]),
    )
    cases = [(fit, risks if index == 3 else unseen) for index, fit in enumerate(fits)]
    assert_sheet_prices(cases, tmp_path)


def test_charts_show_every_level_and_only_the_chosen_factors():
    fit = FULL().fit(ROWS)
    text = fit.plot(factors=["age", "age:sex"]).to_json()
    assert all(f'"label": "{age}"' in text for age in range(18, 80, 2))
    assert '"rect"' in text
    assert '"text": "place"' not in text
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        fit.plot(factors="aeg")


def falling_with_age(rows, seed, frequency):
    random = np.random.default_rng(seed)
    age, w = random.integers(18, 60, rows), random.uniform(0.1, 1, rows)
    claims = random.poisson(w * frequency * (1 + 5 * np.exp((18 - age) / 8)))
    cost = claims * random.lognormal(7, 1.5, rows)
    return pl.DataFrame({"age": age, "band": age // 10, "w": w, "claims": claims, "cost": cost})


def test_bands_that_undo_a_monotone_factor_warn():
    options = {"loss": "claims", "weight": "w", "monotone": {"age": "increasing"}}
    with quietly():
        fit = cred.Multiplicative(["age", "band"], **options).fit(falling_with_age(4000, 0, 0.3))
        alone = cred.Multiplicative("age", **options).fit(falling_with_age(4000, 0, 0.3))
    assert any("turns the rate" in text for text in fit.warnings)
    assert not any("turns the rate" in text for text in alone.warnings)


@pytest.mark.parametrize("power", [0, 1.5])
def test_curves_settle_on_a_handful_of_claims(power):
    rows = pl.concat(
        falling_with_age(300, seed, 0.04).with_columns(seed=seed, zone=pl.int_range(300) % 5)
        for seed in range(20)
    )
    model = cred.Multiplicative(
        ["age", "zone"], smooth="age", loss="cost", weight="w", power=power, by="seed"
    )
    with quietly():
        assert (model.fit(rows).table["estimate"] > 0).all()


def test_a_curve_that_runs_away_where_there_are_no_losses_warns():
    rows = pl.DataFrame({"age": range(60), "w": 100.0})
    rows = rows.with_columns(claims=(60 * (-0.2 * pl.col("age")).exp()).round())
    model = cred.Multiplicative("age", smooth="age", loss="claims", weight="w", dispersion=1)
    with pytest.warns(cred.CredibilityWarning, match="at age=35; .*Clip the column"):
        model.fit(rows)
    assert model.fit(rows.with_columns(pl.col("age").clip(0, 24))).warnings == ()
