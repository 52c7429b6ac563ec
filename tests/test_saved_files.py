"""Saved fits and experience, of this release and of every earlier one."""

import datetime
import json
import zipfile

import polars as pl
import pytest
from support import FIXTURES, assert_sheet_prices, close, quietly

import polars_cred as cred

MODEL = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
DATA = cred.datasets.hachemeister()
FIT = MODEL.fit(DATA)
STATE_4, COLLECTIVE = 1442.966549, 1683.713437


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


def test_a_format_3_selection_with_a_curve_a_map_and_an_interaction_still_opens(tmp_path):
    fit = cred.load(FIXTURES / "format-3" / "selected.cred")
    saved = pl.read_csv(FIXTURES / "format-3" / "predictions.csv")
    with quietly():
        assert fit.predict(saved)["estimate"].to_list() == close(saved["saved"].to_list())
    table = fit.relativities(base={"sex": "f"})
    assert table.filter(factor="sex")["relativity"].to_list() == close([1, 1.25])
    assert {"age", "zone", "age:sex"} <= set(table["factor"])
    assert (table["indicated"].count(), table["std_error"].count() > 0) == (table.height, True)
    assert_sheet_prices([(fit, saved.head(2))], tmp_path)


@pytest.mark.parametrize("name", ["selected", "selected-without-cells"])
def test_a_format_4_selection_from_a_product_with_every_kind_of_tariff_term_still_opens(name):
    fit = cred.load(FIXTURES / "format-4" / f"{name}.cred")
    saved = pl.read_csv(FIXTURES / "format-4" / "predictions.csv")
    assert fit.predict(saved)["estimate"].to_list() == close(saved["selected"].to_list())
    table = fit.relativities(base={"sex": "f"})
    expected = pl.read_csv(FIXTURES / "format-4" / "relativities.csv")
    for column in ("relativity", "indicated", "std_error"):
        assert table[column].fill_null(-1).to_list() == close(expected[column].fill_null(-1), 1e-6)
    assert fit.table.is_empty() == (name != "selected")
    assert fit.plot("lift").to_dict()["title"]


@pytest.mark.parametrize("name", ["evolutionary", "hachemeister", "hierarchical"])
def test_format_4_predictions_of_single_risks_still_work(name):
    fit = cred.load(FIXTURES / "format-4" / f"{name}.cred")
    saved = pl.read_csv(FIXTURES / "format-4" / "states.csv")
    assert fit.predict(saved)["estimate"].to_list() == close(saved[name].to_list())


@pytest.mark.parametrize("folder", ["format-3", "format-4"])
def test_experience_of_formats_2_and_3_still_merges(folder):
    """A folder is named for the format of its fits."""
    model = cred.Multiplicative("state", ratio="average_claim", weight="claims")
    early = cred.load_experience(FIXTURES / folder / "experience.cred")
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


def test_format_1_gets_a_balance_and_says_that_it_kept_no_warnings(tmp_path):
    cred.load(FIXTURES / "format-1" / "buhlmann_straub.cred").save(tmp_path / "again")
    fit = cred.load(tmp_path / "again")
    assert fit.balance.row(0) == close(FIT.balance.row(0))
    assert fit.warnings == ()
    assert "did not keep them" in str(fit)
