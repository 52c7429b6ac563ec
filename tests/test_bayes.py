import numpy as np
import polars as pl
import pytest
from scipy import integrate, optimize, stats
from support import assert_printed, close, example, from_r, long_form, published, quietly

import polars_cred as cred

X = np.array([1, 3, 1, 2, 1])
GAMMA, BETA = stats.gamma(3.5, scale=1 / 2), stats.beta(4, 3)
# The prior; its law and the likelihood of θ in SciPy's terms; and what is estimated, given θ.
PAIRS = {
    "poisson": (
        cred.PoissonGamma(shape=3.5, rate=2),
        GAMMA,
        lambda t: stats.poisson.pmf(X, t),
        lambda t: t,
    ),
    "normal": (
        cred.NormalNormal(mean=1, prior_sd=0.5, sd=2),
        stats.norm(1, 0.5),
        lambda t: stats.norm.pdf(X, t, 2),
        lambda t: t,
    ),
    "binomial": (
        cred.BinomialBeta(a=4, b=3),
        BETA,
        lambda t: stats.binom.pmf(X, 6, t),
        lambda t: t,
    ),
    "negative binomial": (
        cred.NegativeBinomialBeta(r=2.5, a=4, b=3),
        BETA,
        lambda t: stats.nbinom.pmf(X, 2.5, t),
        lambda t: 2.5 * (1 - t) / t,
    ),
    "geometric": (
        cred.GeometricBeta(a=4, b=3),
        BETA,
        lambda t: stats.nbinom.pmf(X, 1, t),
        lambda t: (1 - t) / t,
    ),
    "gamma": (
        cred.GammaGamma(claim_shape=2, shape=3.5, rate=2),
        GAMMA,
        lambda t: stats.gamma.pdf(X, 2, scale=1 / t),
        lambda t: 2 / t,
    ),
    "exponential": (
        cred.ExponentialGamma(shape=3.5, rate=2),
        GAMMA,
        lambda t: stats.expon.pdf(X, scale=1 / t),
        lambda t: 1 / t,
    ),
    "pareto": (
        cred.ParetoGamma(minimum=0.5, shape=3.5, rate=2),
        GAMMA,
        lambda t: stats.pareto.pdf(X, t, scale=0.5),
        lambda t: t,
    ),
}


def fit_pair(name, **options):
    data = pl.DataFrame({"risk": 1, "x": X, "w": 6 if name == "binomial" else 1})
    return cred.Bayes("risk", loss="x", weight="w", prior=PAIRS[name][0], **options).fit(data)


@pytest.mark.parametrize("name", PAIRS)
def test_posterior_equals_numerical_integration(name):
    _, prior, likelihood, target = PAIRS[name]
    theta = np.linspace(prior.ppf(1e-13), prior.isf(1e-13), 200_001)
    density, value = prior.pdf(theta) * likelihood(theta[:, None]).prod(axis=1), target(theta)
    density /= integrate.trapezoid(density, theta)
    cdf = integrate.cumulative_trapezoid(density, theta, initial=0)
    mean = integrate.trapezoid(density * value, theta)
    lower, median, upper = sorted(np.interp([0.05, 0.5, 0.95], cdf, value))
    mode = value[np.argmax(density / np.abs(np.gradient(value, theta)))]
    deviation = integrate.trapezoid(density * (value - mean) ** 2, theta) ** 0.5

    row = fit_pair(name, interval=0.9).table.row(0, named=True)
    found = [row[column] for column in ("estimate", "lower", "upper", "std_error")]
    assert found == close([mean, lower, upper, deviation], 1e-6)
    assert fit_pair(name, point="median").table["estimate"][0] == close(median, 1e-6)
    assert fit_pair(name, point="mode").table["estimate"][0] == close(mode, 2e-4)
    own = len(X) / np.log(X / 0.5).sum() if name == "pareto" else row["observed"]
    assert row["z"] * own + (1 - row["z"]) * row["complement"] == close(mean, 1e-6)


@pytest.mark.parametrize("name", PAIRS)
def test_as_actuar(name):
    trials = 6 if name == "binomial" else 1
    assert fit_pair(name).table["estimate"][0] * trials == close(from_r("actuar")["bayes"][name])


@pytest.mark.parametrize("name", [name for name in PAIRS if name != "binomial"])
def test_exposure_counts_once(name):
    summed = pl.DataFrame({"risk": 1, "x": [1, 3, 2], "w": [3, 1, 1]})
    table = summed.cred.bayes("risk", ratio="x", weight="w", prior=PAIRS[name][0])
    assert table.drop("n").row(0) == close(fit_pair(name).table.drop("n").row(0))


def test_no_data_gives_the_priors_value():
    data = pl.DataFrame({"risk": [1], "x": [0], "w": [0]})
    for point, expected in [("mean", 1.75), ("median", GAMMA.median()), ("mode", 1.25)]:
        fit = cred.Bayes("risk", loss="x", weight="w", prior=PAIRS["poisson"][0], point=point).fit(
            data
        )
        assert fit.predict(pl.DataFrame({"risk": [1, 2]}))["estimate"].to_list() == close(
            [expected] * 2
        )
    assert fit.table.select("z", "posterior_shape", "posterior_rate").row(0) == (0, 3.5, 2)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("poisson", 1.5),
        ("poisson", -1),
        ("binomial", 3),
        ("binomial", 0.5),
        ("geometric", 0.5),
        ("gamma", 0),
        ("exponential", -1),
        ("pareto", 0.9),
    ],
)
def test_data_outside_the_support(name, value):
    data = pl.DataFrame({"risk": 1, "x": [2.0, value], "w": 2})
    with pytest.raises(cred.DataError, match="1 row with a value in 'x' outside"):
        data.cred.bayes("risk", loss="x", weight="w", prior=PAIRS[name][0])


def marginal_case(name):
    random = np.random.default_rng(0)
    w = random.integers(1, 30, (80, 3))
    if name == "poisson":
        loss = random.poisson(w * random.gamma(3, 0.1, (80, 1)))
        return w, loss, lambda s, r: stats.nbinom.logpmf(loss.sum(1), s, r / (r + w.sum(1))).sum()
    if name == "binomial":
        loss = random.binomial(w, random.beta(2, 7, (80, 1)))
        return w, loss, lambda a, b: stats.betabinom.logpmf(loss.sum(1), w.sum(1), a, b).sum()
    x = random.normal(5, 1, (80, 1)) + random.normal(0, 4 / np.sqrt(w))

    def log_likelihood(mean, prior_sd, sd):
        covariance, d = prior_sd**2 + np.eye(3) * sd**2 / w[:, None], (x - mean)[:, :, None]
        return (
            -(np.linalg.slogdet(covariance)[1].sum() + np.sum(d * np.linalg.solve(covariance, d)))
            / 2
        )

    return w, w * x, log_likelihood


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("poisson", {"shape": None, "rate": None}),
        ("poisson", {"shape": 2, "rate": None}),
        ("poisson", {"shape": None, "rate": 5}),
        ("binomial", {"a": None, "b": None}),
        ("binomial", {"a": 3, "b": None}),
        ("binomial", {"a": None, "b": 3}),
        ("normal", {"mean": None, "prior_sd": None, "sd": None}),
        ("normal", {"mean": 4, "prior_sd": None, "sd": 3}),
        ("normal", {"mean": None, "prior_sd": 2, "sd": None}),
    ],
)
def test_priors_left_out_maximise_the_marginal_likelihood(name, given):
    w, loss, log_likelihood = marginal_case(name)
    free = [parameter for parameter, value in given.items() if value is None]
    best = optimize.minimize(
        lambda logs: (
            -log_likelihood(*(given | dict(zip(free, np.exp(logs), strict=True))).values())
        ),
        np.ones(len(free)),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-11},
    )
    model = cred.Bayes("risk", loss="x", weight="w", prior=type(PAIRS[name][0])(**given))
    fit = model.fit(long_form(x=loss.tolist(), w=w.tolist()))
    assert [fit.parameter(parameter) for parameter in free] == close(np.exp(best.x), 1e-5)


@pytest.mark.parametrize("prior", [cred.PoissonGamma(), cred.BinomialBeta(), cred.NormalNormal()])
@pytest.mark.parametrize("seed", [0, 1, 2, None])
def test_identical_risks_get_little_credibility(prior, seed):
    counts = (
        np.ones((2000, 5)) if seed is None else np.random.default_rng(seed).poisson(0.4, (2000, 5))
    )
    data = long_form(x=counts.tolist()).with_columns(w=50)
    with quietly():
        table = data.cred.bayes("risk", loss="x", weight="w", prior=prior)
    assert table["z"].max() < 0.1
    assert table["estimate"].mean() == close(counts.mean() / 50, 1e-6)


@pytest.mark.parametrize(
    ("prior", "x"),
    [
        (cred.PoissonGamma(), [[0, 0], [0, 0]]),
        (cred.PoissonGamma(), [[1, 2]]),
        (cred.BinomialBeta(), [[0], [1]]),
        (cred.NormalNormal(), [[1], [2]]),
    ],
)
def test_too_little_data_to_estimate_a_prior(prior, x):
    with pytest.raises(cred.DataError, match="give the prior's parameters"):
        long_form(x=x).cred.bayes("risk", loss="x", prior=prior)


def test_bad_priors():
    with pytest.raises(ValueError, match="`shape` must be above 1"):
        cred.ExponentialGamma(shape=1, rate=1)
    with pytest.raises(TypeError, match="takes a prior"):
        cred.Bayes("risk", loss="x", prior=cred.PoissonGamma)


def test_published_and_classroom_examples():
    table = example("papers/lecture_notes").examples()
    assert table["library"].to_list() == close([2500, 2050, 1600, 1.625, 2000, 2000, 2000])
    assert table["library"].to_list() == close(table["formula"])
    case = published("poisson_gamma")
    prior = cred.PoissonGamma(shape=case["inputs"]["shape"], rate=case["inputs"]["rate"])
    row = long_form(x=[case["inputs"]["claims"]]).cred.bayes("risk", loss="x", prior=prior)
    assert_printed(case["results"][0], {"z": row["z"], "premium": row["estimate"]})
