from itertools import groupby

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    assert_close,
    assert_printed,
    close,
    counting_source,
    from_r,
    long_form,
    portfolio,
    published,
    quietly,
    real_data,
)

import polars_cred as cred

METHODS = ["ohlsson", "buhlmann-gisler", "iterative", "sundt"]
COUNTS = {"loss": "claims", "weight": "exposure"}
LEVELS = ["sector", "risk", "region"]
ACTUAR = from_r("actuar")["hierarchies"]


def states(cohorts=(1, 2, 1, 2, 2)):
    data = cred.datasets.hachemeister()
    return data.with_columns(cohort=pl.Series(cohorts).gather(data["state"] - 1))


def fit_states(data, **options):
    model = cred.Hierarchical(
        ["cohort", "state"], ratio="average_claim", weight="claims", **options
    )
    return model.fit(data)


def variances(fit):
    between = [fit.parameter("between_variance", name) for name in fit.levels]
    return [*between, fit.parameter("within_variance")]


@pytest.mark.parametrize(
    ("method", "expected", "state_4"),
    [
        ("ohlsson", [88_476.108925, 11_628.445446, 139_120_025.925], 1494.228905),
        ("buhlmann-gisler", [87_263.695757, 13_414.843136, 139_120_025.925], 1488.504347),
        ("iterative", [88_981.289, 10_951.907, 139_120_025.925], 1496.56299),
        ("sundt", [85_524.714506, 16_181.165151, 166_858_657.911], 1490.816141),
    ],
)
def test_hachemeisters_states_in_cohorts(method, expected, state_4):
    fit = fit_states(states(), method=method)
    assert variances(fit) == close(expected, 1e-7 if method == "iterative" else 1e-9)
    assert fit.table.filter(state=4)["estimate"].item() == close(state_4)


def test_published_example():
    results = published("hachemeister_hierarchical")["results"]
    for result, method in zip(results, ["ohlsson", "iterative"], strict=True):
        fit = fit_states(states(), method=method)
        found = {
            "within": fit.parameter("within_variance"),
            "collective": fit.parameter("collective"),
        }
        for name, level in fit.levels.items():
            found[f"between_{name}"] = fit.parameter("between_variance", name)
            found[f"z_{name}"], found[f"premium_{name}"] = level.sort(name)["z", "estimate"]
        assert_printed(result, found)


@pytest.mark.parametrize("case", range(len(ACTUAR)))
def test_as_actuar(case):
    reference = ACTUAR[case]
    keys = pl.DataFrame(reference["keys"]).with_columns(risk=pl.int_range(pl.len()) + 1)
    data = long_form(x=reference["x"], w=reference["w"]).join(keys, on="risk")
    for method, expected in reference["fits"].items():
        with quietly():
            fit = cred.Hierarchical(keys.columns[:-1], ratio="x", weight="w", method=method).fit(
                data
            )
        assert variances(fit) == close(expected["variances"])
        for level, premiums in zip(fit.levels.values(), expected["premiums"], strict=True):
            assert level["estimate"].to_list() == close(premiums)


def mangold(rows, depth):
    """His F*, G*, H* and I*, and the estimates, by plain loops over (path…, loss, weight)."""

    def children(nodes):
        return {p: list(c) for p, c in groupby(sorted(nodes), key=lambda path: path[:-1])}

    cells = {}
    for *path, loss, p in rows:
        cells.setdefault(tuple(path), []).append((loss / p, p))
    u = {j: sum(p for _, p in obs) for j, obs in cells.items()}
    y = {j: sum(x * p for x, p in obs) / u[j] for j, obs in cells.items()}
    f = {
        j: sum(p * (x - y[j]) ** 2 for x, p in obs) / (len(obs) - 1)
        for j, obs in cells.items()
        if len(obs) > 1
    }
    for _ in range(depth):
        f = {k: np.mean([f[j] for j in js]) for k, js in children(f).items()}

    found, below, z, nodes = [f[()]], f[()], {}, list(cells)
    for _ in range(depth):
        families, total, weight = children(nodes), 0, 0
        for js in families.values():
            if len(js) > 1:
                p = sum(u[j] for j in js)
                mean = sum(u[j] * y[j] for j in js) / p
                spread = sum(u[j] * (y[j] - mean) ** 2 for j in js) - (len(js) - 1) * below
                total += spread / (1 - sum(u[j] ** 2 for j in js) / p**2)
                weight += p
        g = max(total / weight, 0)
        z |= {j: u[j] * g / (u[j] * g + below) for j in nodes}
        for k, js in families.items():
            passed = z if g else u
            u[k] = sum(passed[j] for j in js)
            y[k] = sum(passed[j] * y[j] for j in js) / u[k]
        found, below, nodes = [g, *found], g or below, list(families)

    def estimate(j):
        return z[j] * y[j] + (1 - z[j]) * estimate(j[:-1]) if j else y[()]

    return found, [estimate(j) for j in sorted(cells)]


@given(seed=st.integers(0, 10**6), depth=st.sampled_from([2, 3]), rows=st.sampled_from([40, 300]))
def test_sundt_equals_mangolds_formulas(seed, depth, rows):
    data = portfolio(seed, rows)
    with quietly():
        fit = cred.Hierarchical(LEVELS[:depth], **COUNTS, method="sundt").fit(data)
    expected, estimates = mangold(data.select(*LEVELS[:depth], "claims", "exposure").rows(), depth)
    assert variances(fit) == close(expected)
    assert fit.table["estimate"].to_list() == close(estimates)


@pytest.mark.parametrize("collective", ["credibility", "weighted", 3])
@pytest.mark.parametrize("between", [(2, 1, 0.5), (0, 1, 0.5), (2, 0, 0.5), (2, 1, 0), (0, 0, 0)])
def test_estimates_and_errors_equal_dense_linear_prediction(between, collective):
    fit = cred.Hierarchical(
        LEVELS,
        **COUNTS,
        collective=collective,
        within_variance=40,
        between_variance=dict(zip(LEVELS, between, strict=True)),
    ).fit(portfolio(0, 40))
    table = fit.table
    w, x, paths = table["weight"].to_numpy(), table["observed"].to_numpy(), table[LEVELS].to_numpy()
    related = np.cumprod(paths[:, None] == paths[None], axis=2)
    signal, noise = related @ np.array(between), np.diag(40 / w)
    inverse = np.linalg.inv(signal + noise)
    g = {"credibility": inverse.sum(0) / inverse.sum(), "weighted": w / w.sum(), 3: 0 * w}
    c = signal @ inverse + np.outer(1 - (signal @ inverse).sum(1), g[collective])
    miss = c - np.eye(len(w))
    assert table["estimate"].to_list() == close(3 + c @ (x - 3))
    error = np.diag(miss @ signal @ miss.T + c @ noise @ c.T)
    assert (table["std_error"] ** 2).to_list() == close(error)


@pytest.mark.parametrize(("ours", "flat"), [("ohlsson", "unbiased"), ("iterative", "iterative")])
def test_one_level_and_only_children_equal_buhlmann_straub(ours, flat):
    data = portfolio(0).with_columns(child=0, top=0)
    expected = data.cred.buhlmann_straub("risk", **COUNTS, method=flat)
    assert_close(data.cred.hierarchical("risk", **COUNTS, method=ours), expected)
    with pytest.warns(cred.CredibilityWarning, match="no parent has two"):
        padded = data.cred.hierarchical(["top", "risk", "child"], **COUNTS, method=ours)
    assert_close(padded["estimate", "std_error"], expected["estimate", "std_error"])


@pytest.mark.parametrize("method", ["ohlsson", "iterative", "sundt"])
def test_cohorts_that_do_not_differ_get_no_negative_z(method):
    data = states((1, 1, 2, 2, 2))
    with pytest.warns(cred.CredibilityWarning, match="'cohort' is set to 0"):
        fit = fit_states(data, method=method)
    assert fit.parameter("between_variance_raw", "cohort") < 0
    assert fit.levels["cohort"]["z"].to_list() == [0, 0]
    state, within = variances(fit)[1:]
    flat = data.cred.buhlmann_straub(
        "state", ratio="average_claim", weight="claims", k=within / state
    )
    assert fit.table["estimate"].to_list() == close(flat["estimate"])


@pytest.mark.parametrize("method", METHODS)
def test_reused_labels_shuffled_rows_and_an_empty_parent_change_nothing(method):
    data, model = portfolio(0), cred.Hierarchical(LEVELS[:2], **COUNTS, method=method)
    empty = data.head(9).with_columns(pl.col("claims", "exposure") * 0, pl.col("sector") * 0 + 9)
    changed = pl.concat([data, empty]).with_columns(pl.col("risk") % 3)
    fit, plain = model.fit(changed.sample(fraction=1, shuffle=True, seed=0)), model.fit(data)
    assert_close(fit.table.filter(pl.col("sector") < 9).drop("risk"), plain.table.drop("risk"))
    assert fit.table.filter(sector=9)["estimate"].unique().item() == close(
        plain.parameter("collective")
    )


@pytest.mark.parametrize("method", METHODS)
def test_within_variance_0(method):
    fit = fit_states(
        states().with_columns(average_claim=pl.col("state") + 9 * pl.col("cohort")), method=method
    )
    assert fit.table["z"].to_list() == [1] * 5
    assert fit.table["estimate"].to_list() == close(fit.table["observed"])


def test_a_premium_can_be_traced_and_an_unseen_node_takes_its_ancestors():
    fit = fit_states(states())
    cohorts = fit.levels["cohort"]
    blended = pl.col("credibility_mean").cred.blend("z", "complement")
    assert cohorts.select(blended).to_series().to_list() == close([1946.859181, 1543.250451])
    assert fit.table["cohort_estimate"].unique().sort().equals(cohorts["estimate"].sort())
    new = pl.DataFrame({"cohort": [2, 1, 7], "state": [4, 4, 4]})
    expected = [1494.228905, 1946.859181, fit.parameter("collective")]
    assert fit.predict(new)["estimate"].to_list() == close(expected)


@pytest.mark.parametrize("method", METHODS)
def test_six_levels_read_the_source_once(method):
    source, reads = counting_source(portfolio(0, 3000))
    with quietly():
        source.cred.hierarchical(
            ["line", *LEVELS, "year", "base"], **COUNTS, method=method
        ).collect()
    assert len(reads) == 1


@pytest.mark.parametrize("method", METHODS)
def test_too_little_data(method):
    with pytest.raises(cred.DataError, match="observed twice"):
        fit_states(states().filter(quarter=1), method=method)
    with pytest.raises(cred.DataError, match="Only one risk"):
        fit_states(states().filter(state=1), method=method)
    data = pl.concat(
        [states().with_columns(line=1), states().filter(quarter=1).with_columns(line=2)]
    )
    with pytest.warns(cred.CredibilityWarning, match="line=2"):
        table = fit_states(data, by="line", method=method).table.filter(line=2)
    assert table["estimate"].to_list() == close(
        [np.average(table["observed"], weights=table["weight"])] * 5
    )


def test_french_makes_and_models():
    model = cred.Hierarchical(["vh_make", "vh_model"], loss="claim_nb")
    with quietly():
        fit = model.fit(real_data("french_make_model"))
    assert variances(fit) == close([2.62585267e-4, 1.65364968e-3, 0.156285401052])
