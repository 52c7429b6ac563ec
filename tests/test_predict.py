"""Predictions for seen and unseen keys."""

import datetime

import polars as pl
import pytest
from support import close, counting_source, portfolio, quietly

import polars_cred as cred

MODEL = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
DATA = cred.datasets.hachemeister()
FIT = MODEL.fit(DATA)
STATE_4, COLLECTIVE = 1442.966549, 1683.713437


def test_predict_keeps_rows_and_gives_unseen_risks_the_collective():
    source, reads = counting_source(pl.DataFrame({"id": [1, 2, 3, 4], "state": [9, 4, None, 4]}))
    query = FIT.predict(source, name="premium")
    assert reads == []
    with pytest.warns(cred.CredibilityWarning, match="'state' has nulls"):
        assert query.collect()["premium"].to_list() == close([COLLECTIVE, STATE_4] * 2)


def test_predict_never_overwrites():
    with pytest.raises(ValueError, match="already has a column 'estimate'"):
        FIT.predict(FIT.table)


LABELS = [
    pl.Series([1, 2, 3, 4, 5], dtype=pl.UInt8),
    pl.Series([1, 2, 3, 4, 5]),
    pl.Series([1.0, 2, 3, 4, 5]),
    pl.Series(list("12345")),
    pl.Series(list("12345"), dtype=pl.Categorical),
    pl.Series(list("12345"), dtype=pl.Enum(list("654321"))),
]
DAYS = pl.Series([datetime.date(2020, 1, day) for day in range(1, 6)])
PADDED = pl.Series(["001", "002", "003", "004", "005"])


def relabelled(labels):
    return MODEL.fit(DATA.with_columns(state=labels.gather(DATA["state"] - 1)))


@pytest.mark.parametrize(
    "kinds",
    [
        LABELS,
        [DAYS, DAYS.cast(pl.String), DAYS.cast(pl.Datetime)],
        [PADDED, LABELS[0]],
        [DAYS, DAYS.cast(pl.Datetime), DAYS.cast(pl.Datetime).dt.replace_time_zone("Europe/Paris")],
        [LABELS[1], LABELS[2].cast(pl.String)],
    ],
)
def test_keys_may_differ_in_dtype_between_fit_and_predict(kinds):
    for fitted in kinds:
        fit = relabelled(fitted)
        for new in kinds:
            assert fit.predict(new.to_frame("state"))["estimate"][3] == close(STATE_4)


@pytest.mark.parametrize("labels", [DAYS, pl.Series(list("abcde")), pl.Series(["1", "01", *"345"])])
def test_keys_that_cannot_be_matched_are_refused(labels):
    with pytest.raises(cred.DataError, match="'state'"):
        relabelled(labels).predict(pl.DataFrame({"state": [1]}))


@pytest.mark.parametrize(
    ("labels", "new", "message"),
    [(DAYS, "04/01/2020", "unlike the fit's"), (pl.Series(list("abcde")), " D", "case or spaces")],
)
def test_a_key_that_may_be_mistaken_is_unseen_with_a_warning(labels, new, message):
    with pytest.warns(cred.CredibilityWarning, match=message):
        predicted = relabelled(labels).predict(pl.DataFrame({"state": [new]}))
    assert predicted["estimate"].item() == close(COLLECTIVE)


def test_an_unseen_portfolio_is_null_with_a_warning():
    model = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims", by="line")
    fit = model.fit(DATA.with_columns(line=1))
    with pytest.warns(cred.CredibilityWarning, match="portfolio has no fit"):
        predicted = fit.predict(pl.DataFrame({"line": [1, 2], "state": [9, 4]}))
    assert predicted["estimate"].to_list() == [close(COLLECTIVE), None]
    with pytest.raises(ValueError, match="fit.parameters"):
        fit.parameter("collective")


def test_unseen_levels():
    data = portfolio(0).with_columns(thin=pl.int_range(pl.len()) % 90)
    model = cred.Multiplicative(["region", "thin"], fixed="region", loss="claims", by="line")
    with quietly():
        fit = model.fit(data)
    new_region, new_thin = (data.head(3).with_columns(**{c: 99}) for c in ("region", "thin"))
    assert fit.predict(new_thin)["estimate"].min() > 0
    with pytest.warns(cred.CredibilityWarning, match="not seen line=., region=99"):
        priced = fit.predict(new_region)
    assert priced.equals(fit.predict(new_region, on_unseen="ignore"))
    for each, rows in [(fit, new_thin), (FIT, pl.DataFrame({"state": [1, 9]}))]:
        with pytest.raises(cred.DataError, match="has not seen .*9"):
            each.predict(rows.lazy(), on_unseen="raise").collect()
    credible = cred.Multiplicative("sector", loss="claims", weight="exposure", dispersion=1).fit(
        data
    )
    with pytest.warns(cred.CredibilityWarning, match="almost fully credible"):
        credible.predict(pl.DataFrame({"sector": [7]}))


def test_a_negative_forecast_warns_unless_the_data_had_negative_values():
    model = cred.Hachemeister("state", regressors="quarter", ratio="average_claim")
    long_ago = pl.DataFrame({"state": [1], "quarter": [-100]})
    with pytest.warns(cred.CredibilityWarning, match="negative for some rows"):
        model.fit(DATA).predict(long_ago)
    recovery = DATA.with_columns(pl.col("average_claim") - 1100)
    assert model.fit(recovery).predict(long_ago)["estimate"].item() < 0
