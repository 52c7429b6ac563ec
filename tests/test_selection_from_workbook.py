"""Relativities that are edited in our own workbook come back whole, and nothing else changes."""

import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import polars as pl
import pytest
from motor import FULL, PRODUCT, ROWS
from support import assert_sheet_prices, close, quietly, through_libreoffice

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore:.*(than chance|are thin|outer spaces)")

MOMENTS = pl.Series([datetime.datetime(2020, month, 1, month - 1) for month in (1, 2, 7)])
LEVELS = {
    "sum insured": ["N/A", "NULL", "-"],
    "Total": ["Total", "All", "Average"],
    "padded": ["A  ", " A", "A"],
    "shares": ["5%", "10%", "0.05"],
    "amounts": ["$1,000", "1.000", "1000"],
    "codes": ["007", "07", "7"],
    "odd": ["=1+1", "", "#N/A"],
    "marks": ["true", "a\nb", '="x"'],
    "flag": [True, False],
    "long": [2**62, 2**62 + 1, -1],
    "float": pl.Series([0.1, 1e-7, 3e20], dtype=pl.Float32),
    "decimal": [Decimal("1.10"), Decimal("1.25"), Decimal("100.00")],
    "day": MOMENTS.dt.date(),
    "moment": MOMENTS.dt.cast_time_unit("ns"),
    "zoned": MOMENTS.dt.replace_time_zone("Europe/Paris"),
    "span": MOMENTS - MOMENTS[0],
    "enum": pl.Series(["low", "mid", "top"], dtype=pl.Enum(["top", "mid", "low"])),
    "a:b": ["x:y", "x", "y"],
}


def edit(path, row, **values):
    book = openpyxl.load_workbook(path)
    header, *body = book["Relativities"].iter_rows()
    cells = dict(zip((cell.value for cell in header), body[row], strict=True))
    before = cells["relativity"].value
    for name, value in values.items():
        cells[name].value = value
    book.save(path)
    return before


def changed(new, base=None):
    table = new.relativities(base)
    return table.filter(~pl.col("relativity").is_close(pl.col("indicated"), rel_tol=1e-9))


@pytest.mark.parametrize("seed", range(len(LEVELS)))
def test_only_the_edited_row_changes(seed, tmp_path):
    random, path = np.random.default_rng(seed), tmp_path / "tariff.xlsx"
    name, other, by = ([*LEVELS][(seed + step) % len(LEVELS)] for step in (0, 5, 7))
    keys = {
        key: pl.Series(LEVELS[key]).sample(300, with_replacement=True, seed=n)
        for n, key in enumerate((name, other, by))
    }
    rows = pl.DataFrame(keys | {"claims": random.poisson(9, 300)})
    fit = cred.MarginalTotals([name, other], loss="claims", by=by if seed % 2 else None).fit(rows)
    base = {name: rows[name][0]}
    fit.write_excel(path, base=base)
    marks = cred.read_experience(path, sheet="Relativities").with_row_index()
    row = int(
        random.choice(marks.filter(pl.col("base_level") != pl.col("level"), factor=name)["index"])
    )
    before = edit(path, row, relativity=2.5)
    found = changed(fit.with_relativities(path), base)
    assert found.select("factor", "relativity", "indicated").rows() == [
        (name, close(2.5), close(before))
    ]


def test_a_workbook_that_libreoffice_saved_knows_its_base(tmp_path):
    base, path = {"sex": "f", "age": 20, "year": 2021}, tmp_path / "tariff.xlsx"
    with quietly():
        fits = [FULL(regressors="year").fit(ROWS), PRODUCT.fit(ROWS)]
    for fit in fits:
        own = {name: base[name] for name in base if name in fit.relativities()["factor"]}
        fit.write_excel(path, base=own, cells=False)
        edit(path, 0, relativity=1.5)
        (saved,) = through_libreoffice([path])
        for selected in saved, cred.read_experience(saved, sheet="Relativities"):
            assert changed(fit.with_relativities(selected), own)["level"].to_list() == ["18"]
    with pytest.raises(cred.DataError, match="of 'age' has another base level in the sheet"):
        fit.with_relativities(path, {"age": 30, "sex": "f"})


def test_the_other_rows_may_be_deleted(tmp_path):
    fit, path = PRODUCT.fit(ROWS), tmp_path / "tariff.xlsx"
    fit.write_excel(path, base={"age": 70}, cells=False)
    edit(path, 0, relativity=1.5)
    book = openpyxl.load_workbook(path)
    book["Relativities"].delete_rows(3, 100)
    book.save(path)
    young, old = fit.with_relativities(path).predict(
        pl.DataFrame({"age": [18, 70], "sex": "m", "size": "tiny"})
    )["estimate"]
    assert young / old == close(1.5)


def test_what_cannot_be_adopted_is_said(tmp_path):
    fit, path = PRODUCT.fit(ROWS), tmp_path / "tariff.xlsx"
    fit.write_excel(path, cells=False)
    edit(path, 0, base_premium=100)
    with pytest.warns(cred.CredibilityWarning, match="`base_premium` is not the fit's.*`premium`"):
        fit.with_relativities(path)
    fit.write_excel(path, cells=False)
    edit(path, 0, **{"frequency relativity": 1.5})
    with pytest.warns(cred.CredibilityWarning, match="`frequency relativity` is not the fit's"):
        fit.with_relativities(path)
    edit(path, 0, relativity=None)
    with pytest.raises(cred.DataError, match="'18' of 'age' needs a positive"):
        fit.with_relativities(path)
    fit.relativities().write_csv(text := tmp_path / "tariff.csv")
    with pytest.raises(cred.DataError, match="lacks the Relativities sheet"):
        fit.with_relativities(text)


def test_a_factor_that_sounds_like_a_total_comes_back_from_a_csv_file(tmp_path):
    rows = ROWS.rename({"size": "sum insured"})
    fit = cred.MarginalTotals(["place", "sum insured"], loss="claims", weight="years").fit(rows)
    fit.relativities().write_csv(tmp_path / "tariff.csv")
    with quietly():
        assert cred.read_experience(tmp_path / "tariff.csv").height == fit.relativities().height


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_base_level_matches_as_in_predict(unit, zone):
    moments = MOMENTS.dt.cast_time_unit(unit).dt.replace_time_zone(zone)
    fit = cred.MarginalTotals("at", loss="x").fit(
        pl.DataFrame({"at": moments, "x": [1, 2, 2]})[[0, 1, 2, 2]]
    )
    for base in datetime.date(2020, 1, 1), MOMENTS[0], moments[0], "2020-01-01":
        assert fit.relativities({"at": base})["relativity"].to_list() == close([1, 2, 2])
    with pytest.raises(ValueError, match="no level"):
        fit.relativities({"at": datetime.date(2020, 2, 1)})


def test_the_rating_sheet_reads_times_as_local_clocks_show_them(tmp_path):
    clock = pl.datetime(2020, pl.col("age") // 7, 1, 9)
    rows = ROWS.with_columns(at=clock.dt.replace_time_zone("Asia/Tokyo"))
    fit = cred.Multiplicative(
        ["at", "sex"],
        smooth="at",
        between_variance={"at": 0.1},
        interactions=[("at", "sex")],
        loss="claims",
    ).fit(rows)
    typed = [datetime.datetime(2020, 3, 1, 9), datetime.datetime(2020, 8, 20)]
    assert_sheet_prices([(fit, pl.DataFrame({"at": typed, "sex": "m"}))], tmp_path)


def test_counts_and_round_figures_print_as_such(tmp_path):
    fit = PRODUCT.fit(ROWS)
    fit = fit.with_relativities(fit.relativities().with_columns(pl.col("relativity").round(2)))
    fit.write_excel(tmp_path / "tariff.xlsx", cells=False)
    header, first, *_ = openpyxl.load_workbook(tmp_path / "tariff.xlsx")["Relativities"].iter_rows()
    patterns = {name.value: cell.number_format for name, cell in zip(header, first, strict=True)}
    assert (patterns["claims"], patterns["relativity"]) == ("#,##0", "#,##0.00")
