import polars as pl
import pytest
from scipy import stats
from support import assert_printed, close, published

import polars_cred as cred

DATA = pl.DataFrame(
    {
        "risk": ["a", "a", "b", "c"],
        "loss": [100, 500, 900, 0],
        "w": [1, 3, 36, 0],
        "claims": [4, 5, 1, 0],
        "manual": [40, 80, 10, 55],
    }
)


def model(**options):
    return cred.LimitedFluctuation("risk", loss="loss", weight="w", standard=16, **options)


@pytest.mark.parametrize(
    ("options", "z", "estimates"),
    [
        ({}, [0.5, 1, 0], [93.75, 25, 37.5]),
        ({"complement": 50}, [0.5, 1, 0], [100, 25, 50]),
        ({"complement": "manual"}, [0.5, 1, 0], [110, 25, 55]),
        ({"volume": "claims", "complement": 50}, [0.75, 0.25, 0], [125, 43.75, 50]),
    ],
)
def test_square_root_rule(options, z, estimates):
    table = model(**options).estimate(DATA)
    assert (table["z"].to_list(), table["estimate"].to_list()) == (z, close(estimates))


def test_an_unseen_risk_gets_its_own_complement():
    fit = model(complement="manual").fit(DATA)
    new = pl.DataFrame({"risk": ["a", "new"], "manual": [1, 77]})
    assert fit.predict(new)["estimate"].to_list() == [110, 77]
    with pytest.warns(cred.CredibilityWarning, match="is missing"):
        assert fit.predict(new.drop("manual"))["estimate"].to_list() == [110, None]


@pytest.mark.parametrize("value", [None, -1, float("nan")])
def test_a_bad_volume_is_invalid(value):
    with pytest.raises(cred.DataError, match="3 rows with .* in 'claims'"):
        model(volume="claims").estimate(DATA.with_columns(claims=value))


def test_published_standards():
    example = published("limited_fluctuation")
    # The books round the quantile, which amounts to a slightly different probability.
    standards = [
        cred.full_credibility(
            p=2 * stats.norm.cdf(case["quantile"]) - 1,
            k=case["k"],
            severity_cv=case.get("severity_cv2", 0) ** 0.5,
            variance_to_mean=case.get("var_to_mean", 1),
        )
        for case in example["inputs"]["cases"]
    ]
    claims = pl.DataFrame({"risk": 1, "x": 1, "w": example["inputs"]["observed_claims_last_case"]})
    z = claims.cred.limited_fluctuation("risk", ratio="x", weight="w", standard=standards[-1])["z"]
    assert_printed(example["results"][0], {"standard": standards, "z_last_case": z})


def test_a_percentage_is_no_probability():
    with pytest.raises(ValueError, match="`p` must be below 1"):
        cred.full_credibility(p=90, k=0.05)
