"""Charts, HTML and workbooks."""

import dataclasses
import datetime
import json
import shutil
import subprocess
import sys

import numpy as np
import openpyxl
import polars as pl
import pytest
import vl_convert
from cases import CASES
from support import close, portfolio, quietly

import polars_cred as cred

COUNTS = {"loss": "claims", "weight": "exposure"}
HOSTILE = [
    "=1+1",
    "<b>",
    "</script><i>",
    "<r><t>x</t></r>",
    "http://example.com",
    "{=A1}",
    "007",
    "a.b[0]",
]


def hostile_fit(model=cred.BuhlmannStraub):
    labels = pl.Series(HOSTILE).gather(portfolio(0)["risk"] % len(HOSTILE))
    return model("=<b>a.b", **COUNTS).fit(portfolio(0).with_columns(labels.alias("=<b>a.b")))


def svg(chart):
    return vl_convert.vegalite_to_svg(chart.to_json())


def plotted(chart):
    return [row for rows in chart.to_dict()["datasets"].values() for row in rows]


def sheet_rows(path, name, **options):
    return list(openpyxl.load_workbook(path, **options)[name].values)


@pytest.mark.parametrize("by", [None, "line"])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_model_is_drawn_and_written(case, by, tmp_path):
    with quietly():
        case.model(by=by).fit(portfolio(0)).save(tmp_path / "fit")
    fit = cred.load(tmp_path / "fit")
    assert "role-mark" in svg(fit.plot())
    fit.write_excel(tmp_path / "fit.xlsx")
    for name, table in {"Estimates": fit.table, **fit.levels}.items():
        header, *rows = sheet_rows(tmp_path / "fit.xlsx", name, data_only=True)
        assert list(header) == table.columns
        assert np.ravel(rows).tolist() == close(np.ravel(table.rows()).tolist(), 1e-14)


def test_charts_hold_the_fits_numbers():
    data, columns = cred.datasets.hachemeister(), {"ratio": "average_claim", "weight": "claims"}
    rows = plotted(cred.BuhlmannStraub("state", **columns).fit(data).plot())
    (bar,) = (row for row in rows if row["label"] == "4" and "lower" in row)
    assert [bar["lower"], bar["upper"]] == close(
        [1442.9665 + s * 1.96 * 160.8272 for s in (-1, 1)], 1e-4
    )

    dated = data.with_columns(pl.col("quarter").cast(pl.Date))
    for each, unit in [(data, 1), (dated, 86_400_000)]:
        fit = cred.Hachemeister("state", regressors="quarter", **columns).fit(each)
        ends = {
            row["x"] / unit: row["estimate"] for row in plotted(fit.plot()) if row["label"] == "1"
        }
        assert ends == close(
            dict(zip([1, 12], fit.predict(each[[0, 11]])["estimate"], strict=True))
        )


def test_a_large_portfolio_is_thinned_and_says_so():
    data = pl.select(risk=pl.int_range(100_000)).with_columns(
        w=pl.col("risk") + 1, x=pl.col("risk") % 7
    )
    fit = cred.BuhlmannStraub("risk", ratio="x", weight="w", k=9, between_variance=1).fit(data)
    assert "99,970 left out" in svg(fit.plot())
    assert {row["weight"] for row in plotted(fit.plot(most=2))} == {99_999, 100_000}
    assert "98,000 left out" in svg(fit.plot("credibility"))
    with pytest.raises(ValueError, match="'estimates', 'credibility'"):
        fit.plot("trend")


@pytest.mark.parametrize("model", [cred.BuhlmannStraub, cred.Multiplicative])
def test_labels_stay_text(model, tmp_path):
    fit = hostile_fit(model)
    assert "&lt;b&gt;" in svg(fit.plot())
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "<b>" not in svg(fit.plot()) + fit._repr_html_()
    assert "</script><i>" not in fit.plot().to_html() + json.dumps(
        fit.plot()._repr_mimebundle_(None, None)
    )

    fit.write_excel(tmp_path / "fit.xlsx")
    labels = openpyxl.load_workbook(tmp_path / "fit.xlsx")["Estimates"]["A"]
    assert [cell.value for cell in labels] == ["=<b>a.b", *sorted(HOSTILE)]
    assert {(cell.data_type, cell.hyperlink) for cell in labels} == {("s", None)}


def test_keys_survive_excel(tmp_path):
    keys = {
        "big": [2**60 + 1],
        "day": [datetime.date(2020, 1, 2)],
        "old": [datetime.date(1850, 1, 2)],
    }
    fit = cred.Buhlmann(list(keys), ratio="x", k=1).fit(pl.DataFrame(keys | {"x": [1]}))
    fit.write_excel(tmp_path / "fit.xlsx")
    expected = (str(2**60 + 1), datetime.datetime(2020, 1, 2), "1850-01-02")
    assert sheet_rows(tmp_path / "fit.xlsx", "Estimates")[1][:3] == expected


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_recalculates_the_librarys_numbers(tmp_path):
    one = portfolio(0).head(1)
    odd = [
        one.with_columns(pl.col("line") + 5),
        one.with_columns(pl.col("risk") + 50, pl.col("exposure", "claims") * 0),
    ]
    data, fits = pl.concat([portfolio(0), *odd]), {}
    variants = [
        {},
        {"by": "line"},
        {"k": 40, "collective": "weighted"},
        {"between_variance": 0},
        {"collective": 3},
    ]
    for index, options in enumerate(variants):
        with quietly():
            fits[index] = cred.BuhlmannStraub("risk", **COUNTS, **options).fit(data)
        fits[index].write_excel(tmp_path / f"{index}.xlsx")
    # A reviewer's edit must flow through to the premiums.
    fits[0] = cred.BuhlmannStraub("risk", **COUNTS, between_variance=0.5).fit(data)
    for index in fits:
        # openpyxl drops the stored values, so whatever comes back was computed.
        book = openpyxl.load_workbook(tmp_path / f"{index}.xlsx")
        if index == 0:
            assert book["Parameters"]["A4"].value == "between_variance"
            book["Parameters"]["C4"] = 0.5
        book.save(tmp_path / f"{index}.xlsx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [
        "soffice",
        profile,
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        tmp_path / "out",
    ]
    subprocess.run(
        [*command, *tmp_path.glob("*.xlsx")], check=True, capture_output=True, timeout=120
    )
    for index, fit in fits.items():
        header, *rows = sheet_rows(tmp_path / "out" / f"{index}.xlsx", "Estimates", data_only=True)
        for name in ("z", "estimate"):
            assert [row[header.index(name)] for row in rows] == close(fit.table[name], 1e-12)


def test_z_and_estimate_are_formulas(tmp_path):
    hostile_fit().write_excel(tmp_path / "fit.xlsx")
    row = dict(zip(*sheet_rows(tmp_path / "fit.xlsx", "Estimates")[:2], strict=True))
    assert row["estimate"] == "=F2*D2+(1-F2)*G2"
    assert "C2/(C2+Parameters!" in row["z"]


def test_too_many_rows_are_refused_before_writing(tmp_path):
    record = hostile_fit()._record
    huge = cred.Fit(dataclasses.replace(record, table=record.table[[0] * 1_048_576]))
    with pytest.raises(ValueError, match="1,048,576 rows, and Excel's limit"):
        huge.write_excel(tmp_path / "fit.xlsx")
    assert list(tmp_path.iterdir()) == []


def test_a_missing_extra_says_how_to_install_it(monkeypatch, tmp_path):
    fit, path = hostile_fit(), tmp_path / "fit.xlsx"
    fit.write_excel(path)
    for module, extra, use in [
        ("altair", "plot", fit.plot),
        ("xlsxwriter", "excel", lambda: fit.write_excel(path)),
        ("fastexcel", "excel", lambda: cred.read_experience(path)),
        ("distributed", "distributed", lambda: cred.fit_distributed(CASES[0].model(), path, None)),
    ]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=rf'pip install ".\[{extra}\]"'):
            use()
