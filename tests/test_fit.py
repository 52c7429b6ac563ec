import datetime
import json
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from support import FIXTURES, close, counting_source, portfolio, quietly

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


def test_parameter_names_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'within_variance'"):
        FIT.parameter("within")


def test_a_fit_cannot_be_changed():
    FIT.table.drop_in_place("z")
    assert "z" in FIT.table.columns
    with pytest.raises(AttributeError):
        FIT.table = DATA


def test_summary_states_data_assumptions_and_parameters():
    for part in ["60 rows, with weight 174,047", "5 estimates", "unbiased", "89,638.72623"]:
        assert part in str(FIT)


def test_format_1_still_opens():
    fit = cred.load(FIXTURES / "format-1" / "buhlmann_straub.cred")
    assert fit.parameter("between_variance") == close(89_638.72623)
    assert fit.table["estimate"][3] == close(STATE_4)
    predicted = fit.predict(pl.DataFrame({"state": [4, 9]}))["estimate"]
    assert predicted.to_list() == close([STATE_4, COLLECTIVE])
    assert "60 rows" in str(fit)


@pytest.mark.parametrize(
    ("name", "row", "expected"),
    [
        ("hierarchical", {"cohort": 1, "state": 9}, 1946.859181),
        ("hachemeister", {"state": 4, "quarter": datetime.date(1970, 1, 14)}, 1596.987076),
        ("multiplicative", {"line": "motor", "fleet": "taxi", "tariff": 19.0}, 28),
        ("limited_fluctuation", {"state": 9, "quarter": 5}, 5),
    ],
)
def test_every_kind_of_format_1_predictor_still_works(name, row, expected):
    fit = cred.load(FIXTURES / "format-1" / f"{name}.cred")
    assert fit.predict(pl.DataFrame([row]))["estimate"].item() == close(expected)
    assert fit.plot().to_dict()["title"]


def test_a_format_2_product_of_tariffs_still_opens():
    """Frequencies 0.1 and 0.3 that double each year, and severities 100 and 50."""
    fit = cred.load(FIXTURES / "format-2" / "combined.cred")
    rows = pl.DataFrame({"fleet": ["bus", "van"], "year": [1, 3]})
    assert fit.predict(rows)["estimate"].to_list() == close([10, 60], 1e-6)
    table = fit.relativities(base={"fleet": "bus"})
    assert table["relativity"].to_list() == close([1, 1.5, 2], 1e-6)
    assert table["std_error"].count() == 3
    assert fit.balance.select("loss", "premium").row(0) == close((7500, 7500), 1e-6)


@pytest.mark.parametrize("name", ["evolutionary", "hachemeister"])
def test_format_2_predictions_over_time_still_work(name):
    fit = cred.load(FIXTURES / "format-2" / f"{name}.cred")
    saved = pl.read_csv(FIXTURES / "format-2" / "predictions.csv")
    assert fit.predict(saved)["estimate"].to_list() == close(saved[name].to_list())
    assert fit.plot().to_dict()["title"]


def test_a_format_3_selection_with_a_curve_a_map_and_an_interaction_still_opens():
    fit = cred.load(FIXTURES / "format-3" / "selected.cred")
    saved = pl.read_csv(FIXTURES / "format-3" / "predictions.csv")
    with quietly():
        assert fit.predict(saved)["estimate"].to_list() == close(saved["saved"].to_list())
    table = fit.relativities(base={"sex": "f"})
    assert table.filter(factor="sex")["relativity"].to_list() == close([1, 1.25])
    assert {"age", "zone", "age:sex"} <= set(table["factor"])
    assert (table["indicated"].count(), table["std_error"].count() > 0) == (table.height, True)


def test_format_2_experience_still_merges():
    model = cred.Multiplicative("state", ratio="average_claim", weight="claims")
    early = cred.load_experience(FIXTURES / "format-3" / "experience.cred")
    fit = model.fit(early.merge(model.reduce(DATA.filter(pl.col("quarter") > 8))))
    assert fit.table["estimate"].to_list() == close(model.estimate(DATA)["estimate"].to_list())


def test_format_1_experience_still_merges():
    early = cred.load_experience(FIXTURES / "format-1" / "experience.cred")
    fit = MODEL.fit(early.merge(MODEL.reduce(DATA.filter(pl.col("quarter") > 8))))
    assert fit.table["estimate"][3] == close(STATE_4)


def test_truncated_damaged_and_foreign_files(tmp_path):
    path = tmp_path / "fit"
    FIT.save(path)
    whole = path.read_bytes()
    at = whole.index(b"PAR1") + 30
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", "[1]")
    for content in [b"", whole[:100], whole[:-10], flipped, b"a,b\n1,2", path.read_bytes()]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is not a saved fit"):
            cred.load(path)
    with pytest.raises(FileNotFoundError):
        cred.load(tmp_path / "absent")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        manifest = {"format": "polars_cred fit", "format_version": 99}
        archive.writestr("manifest.json", json.dumps(manifest))
    with pytest.raises(ValueError, match="version 99, from a newer.*Upgrade"):
        cred.load(tmp_path / "fit")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "fit"
    FIT.save(path)
    before = path.read_bytes()

    def disk_full(*_):
        raise OSError("disk full")

    monkeypatch.setattr(pl.DataFrame, "write_parquet", disk_full)
    with pytest.raises(OSError, match="disk full"):
        FIT.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_fit_keeps_its_warnings_and_its_balance(tmp_path):
    dirty = DATA.with_columns(DATA["claims"].scatter(0, -1), premium=pl.col("state") > 2)
    model = cred.BuhlmannStraub(
        "state",
        ratio="average_claim",
        weight="claims",
        on_invalid="drop",
        by="premium",
        collective=1,
        k=1e4,
    )
    with pytest.warns(cred.CredibilityWarning) as warned:
        model.fit(dirty).save(tmp_path / "fit")
    fit = cred.load(tmp_path / "fit")
    assert fit.warnings == tuple(str(each.message) for each in warned)
    assert "Warnings\n  Left out 1 row" in str(fit)
    rows, w = fit.predict(dirty[1:]), pl.col("claims")
    sums = rows.group_by("premium").agg(
        w.sum(), w.dot("average_claim").alias("l"), w.dot("estimate").alias("p")
    )
    assert fit.balance.columns == ["premium", "weight", "loss", "premium_", "ratio"]
    for found, (_, weight, loss, premium) in zip(
        fit.balance.rows(), sums.sort("premium").rows(), strict=True
    ):
        assert found[1:] == close((weight, loss, premium, premium / loss))
    assert FIT.warnings == ()


def test_format_1_gets_a_balance_and_says_that_it_kept_no_warnings(tmp_path):
    cred.load(FIXTURES / "format-1" / "buhlmann_straub.cred").save(tmp_path / "again")
    fit = cred.load(tmp_path / "again")
    assert fit.balance.row(0) == close(FIT.balance.row(0))
    assert fit.warnings == ()
    assert "did not keep them" in str(fit)


def test_backtests_in_threads_leave_the_warnings_alone():
    filters, show = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda p: cred.backtest(DATA, MODEL, "quarter", power=p), [1, 1.2, 1.5, 2]))
    assert (warnings.filters, warnings.showwarning) == (filters, show)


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


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: DATA.cred.buhlmann_straub("state", weights="claims"), TypeError, "mean 'weight'"),
        (lambda: cred.PoissonGamma(shap=1), TypeError, "mean 'shape'"),
        (lambda: FIT.predict(DATA, on_unsen="raise"), TypeError, "mean 'on_unseen'"),
        (lambda: DATA.cred.backtest(MODEL, periods="quarter"), TypeError, "mean 'period'"),
        (
            lambda: cred.Additive("state", ratio="claims").fit(DATA).levels["stat"],
            KeyError,
            "mean 'state'",
        ),
        (lambda: cred.Buhlmann("a", ratio="x", collective="manual"), ValueError, "a number"),
    ],
)
def test_mistakes_get_a_hint(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_help_has_each_methods_own_name():
    for name, method in vars(type(DATA.cred)).items():
        assert name.startswith("_") or method.__name__ == name
