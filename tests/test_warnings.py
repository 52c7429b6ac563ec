"""What a warning names, what it advises, and that it comes once."""

import re
import warnings
from functools import partial

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import portfolio, quietly

import polars_cred as cred
from polars_cred.estimation import outliers
from polars_cred.numerics.segments import Segments, ratio

SIZES = {"loss": "cost", "weight": "claims"}


def claims(nil_share=0.0):
    """Claim sizes in 30 areas, of which one claim in area 17 is huge."""
    random = np.random.default_rng(0)
    area = np.repeat(np.arange(30), 20)
    cost = random.gamma(2, 500 * random.gamma(20, 1 / 20, 30)[area])
    cost *= random.random(600) >= nil_share
    cost[area == 3] *= not nil_share
    cost[17 * 20] = 400_000
    rows = pl.DataFrame({"area": area, "year": np.tile(np.arange(20), 30), "cost": cost})
    rows = rows.with_columns(claims=np.ones(600), years=random.uniform(5, 15, 600))
    return rows.filter((pl.col("area") != 17) | (pl.col("year") < 2))


def about_large_claims(model, rows):
    with quietly():
        (message,) = (text for text in model.fit(rows).warnings if "A few large" in text)
    return message


def caught(call):
    with warnings.catch_warnings(record=True) as messages:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in messages]


@pytest.mark.parametrize(
    ("model", "cure", "already_done"),
    [
        (cred.Additive("area", **SIZES), "use `multiplicative` with a `cap`", "additive"),
        (cred.Multiplicative("area", power=2, **SIZES), "pass a `cap`", "multiplicative"),
        (cred.Multiplicative("area", power=2, cap=3e5, **SIZES), "lower the cap", "pass a"),
    ],
)
def test_a_large_claim_is_named_with_a_cure_that_is_not_in_use(model, cure, already_done):
    message = about_large_claims(model, claims())
    assert "Check 'cost' at area=17." in message
    assert cure in message and already_done not in message


@pytest.mark.parametrize("model", [cred.BuhlmannStraub, cred.Hierarchical])
def test_a_one_way_model_names_the_risk_with_the_large_claim(model):
    rows = claims()
    assert "Check 'cost' at area=17" in about_large_claims(model("area", **SIZES), rows)


def test_a_severity_is_named_and_is_not_told_to_fit_the_sizes_apart():
    rows, severity = claims(nil_share=0.2), cred.Multiplicative("area", power=1.5, **SIZES)
    assert "sizes apart" in about_large_claims(severity, rows)
    frequency = cred.Multiplicative("area", loss="claims", weight="years")
    message = about_large_claims(cred.combine(frequency, severity), rows)
    assert message.startswith("In 'severity': ") and "apart" not in message


def test_what_both_parts_find_is_said_once_and_is_saved(tmp_path):
    rows = claims().with_columns(area=pl.col("area").cast(pl.String).replace("1", "0 "))
    model = cred.combine(
        counts=cred.MarginalTotals("area", loss="claims", weight="years"),
        sizes=cred.MarginalTotals("area", **SIZES),
    )
    said = caught(lambda: model.fit(rows).save(tmp_path / "fit"))
    (message,) = (text for text in said if "outer spaces" in text)
    assert message.startswith("In 'counts' and 'sizes': Labels in 'area'")
    assert list(cred.load(tmp_path / "fit").warnings) == said


@pytest.mark.parametrize(
    ("model", "cure"),
    [
        (cred.MarginalTotals("risk", loss="claims", by="line"), "let `multiplicative` shrink"),
        (cred.Multiplicative("risk", fixed="risk", loss="claims", by="line"), "out of `fixed`"),
    ],
)
def test_levels_without_losses_are_named(model, cure):
    free = (pl.col("line") == 1) & pl.col("risk").is_in([4, 7])
    data = portfolio(0).with_columns(pl.col("claims") * ~free)
    with pytest.warns(cred.CredibilityWarning, match=f"line=1, risk=4; line=1, risk=7\\. .*{cure}"):
        model.fit(data)


def test_a_line_without_losses_gets_only_the_warning_that_says_so():
    data = portfolio(0).with_columns(pl.col("claims") * pl.col("line"))
    columns = {"loss": "claims", "weight": "exposure", "by": "line"}
    (message,) = caught(lambda: data.cred.buhlmann_straub("risk", **columns))
    assert message.startswith("1 portfolio (line=0): There are no losses in 'claims'")
    with quietly():
        table = cred.Additive("region", fixed="region", **columns).fit(data).relativities()
    assert table.group_by("line").agg(pl.col("std_error").count()).sort("line").rows() == [
        (0, 1),
        (1, 5),
    ]


@pytest.mark.parametrize(
    "validate",
    [
        lambda rows, models: cred.backtest(rows, models, "year", start=2017),
        lambda rows, models: cred.cross_validate(rows, models, folds=4),
    ],
)
def test_a_validation_says_each_thing_once(validate):
    """Every year has an invalid row and a mistyped label, and no portfolio's risks differ."""
    random, data = np.random.default_rng(0), portfolio(0, 900)
    first = pl.col("year").is_first_distinct()
    rows = data.with_columns(
        claims=pl.when(first).then(np.nan).otherwise(random.poisson(data["exposure"])),
        risk=pl.col("risk").cast(pl.String).replace("1", "0 "),
    )
    columns = {"loss": "claims", "weight": "exposure", "by": "sector", "on_invalid": "drop"}
    models = {
        "plain": cred.BuhlmannStraub("risk", **columns),
        "iterated": cred.BuhlmannStraub("risk", method="iterative", **columns),
    }
    left_out, labels, chance = caught(lambda: validate(rows, models))
    assert left_out.startswith("Left out 6 rows")
    assert labels.startswith("Labels in 'risk' differ")
    assert re.match(
        r"Fitting plain and iterated (before|without fold) \d+, .*sector=.* chance", chance
    )


@settings(max_examples=300)
@given(seed=st.integers(0, 10**6), count=st.sampled_from([5, 30, 300, 3_000]), given=st.booleans())
def test_the_cheap_bound_hides_no_large_observation(seed, count, given):
    random, portfolios = np.random.default_rng(seed), Segments(np.zeros(count, dtype=np.intp))
    w = random.lognormal(0, random.uniform(0, 2), (count, 3))
    x = random.gamma(4, 0.25, (count, 1)) * random.lognormal(0, random.uniform(0.1, 3), w.shape)
    weight, mean = w.sum(axis=1), np.average(x, axis=1, weights=w)
    squares = np.sum(w * (x - mean[:, None]) ** 2, axis=1)
    within = portfolios.sum(squares) / (2 * count) / (1 + 9 * given)
    distance = mean - np.average(mean, weights=weight)
    between = (weight @ distance**2 - (count - 1) * within) / (
        weight.sum() - weight @ weight / weight.sum()
    )
    risks = outliers.Risks(
        portfolios,
        np.full(count, 3.0),
        weight,
        distance,
        distance,
        ratio(squares, 2 * weight),
        within,
        between,
        given,
    )
    could = outliers.few_could_decide(portfolios, weight, distance, within, between)
    assert could.all() or not outliers.deciding(risks).any()


def test_a_backtest_keeps_apart_what_differs_in_its_part_or_its_figures():
    rows = portfolio(0).with_columns(most=pl.col("counts") * 0.9, more=pl.col("counts") * 1.2)
    rows = rows.sort("year").with_columns(pl.when(pl.int_range(pl.len()) > 0).then("most"))
    counts = cred.Multiplicative("sector", loss="counts", weight="exposure", fixed="sector")
    sizes = partial(cred.MarginalTotals, "sector", loss="claims", on_invalid="drop")
    models = {name: cred.combine(counts, sizes(weight=name)) for name in ("most", "more")}
    left_out, fewer, more = caught(lambda: rows.cred.backtest(models, "year", start=2019))
    assert left_out.startswith("Fitting most: In 'severity': Left out 1 row")
    assert fewer.startswith("Fitting most before 2019, 2020 (the figures are the last fit's)")
    assert more.startswith("Fitting more before 2019, 2020")


def test_no_losses_beside_a_given_collective():
    rows = portfolio(0).with_columns(claims=0)
    with pytest.warns(cred.CredibilityWarning, match="no losses.*errors are not known"):
        table = rows.cred.buhlmann_straub("risk", loss="claims", collective=0.3, k=50)
    assert table["std_error"].count() == 0
    with pytest.raises(cred.DataError, match="no losses, so `dispersion`"):
        rows.cred.multiplicative("risk", loss="claims", collective=0.3)
