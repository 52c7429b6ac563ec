"""Workbooks, and that labels stay text wherever a fit is shown."""

import dataclasses
import datetime
import json
import os
import sys
from functools import partial

import numpy as np
import openpyxl
import polars as pl
import pytest
import vl_convert
from cases import CASES
from support import close, portfolio, quietly, through_libreoffice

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


def test_libreoffice_recalculates_the_librarys_numbers(tmp_path):
    one = portfolio(0).head(1)
    odd = [
        one.with_columns(pl.col("line") + 5),
        one.with_columns(pl.col("risk") + 50, pl.col("exposure", "claims") * 0),
    ]
    data, tree = pl.concat([portfolio(0), *odd]), ["sector", "risk", "region"]
    plain, nested, limited = (
        partial(model, keys, **COUNTS)
        for model, keys in [
            (cred.BuhlmannStraub, "risk"),
            (cred.Hierarchical, tree),
            (cred.LimitedFluctuation, "risk"),
        ]
    )
    variances = {"within_variance": 30, "between_variance": {"sector": 2, "risk": 0, "region": 0.5}}
    # Each model, and a reviewer's edit of a parameter with the model that this must give.
    cases = [
        (plain(), ("between_variance", 0.5), plain(between_variance=0.5)),
        (
            plain(base_rate="base"),
            ("between_variance", 0.5),
            plain(base_rate="base", between_variance=0.5),
        ),
        *(
            (plain(**each), None, None)
            for each in [
                {"by": "line"},
                {"k": 40, "collective": "weighted"},
                {"between_variance": 0},
                {"collective": 3},
            ]
        ),
        (
            nested(**variances),
            ("within_variance", 90),
            nested(**variances | {"within_variance": 90}),
        ),
        *(
            (nested(**each), None, None)
            for each in [{"by": "line"}, {"base_rate": "base"}, {"collective": "weighted"}]
        ),
        (limited(standard=900), ("standard", 400), limited(standard=400)),
        (limited(standard=pl.col("base") * 500, complement="base", by="line"), None, None),
    ]
    expected, paths = [], [tmp_path / f"{index}.xlsx" for index in range(len(cases))]
    for path, (model, edit, edited) in zip(paths, cases, strict=True):
        with quietly():
            model.fit(data).write_excel(path)
            expected.append((edited or model).estimate(data))
        # openpyxl drops the stored values, so whatever comes back was computed.
        book = openpyxl.load_workbook(path)
        assert all(
            str(cell.value).startswith("=")
            for cell in book["Estimates"][2]
            if book["Estimates"].cell(1, cell.column).value in ("z", "estimate")
        )
        for row in book["Parameters"].rows if edit else ():
            if row[0].value == edit[0]:
                row[2].value = edit[1]
        book.save(path)
    for path, table in zip(through_libreoffice(paths), expected, strict=True):
        header, *rows = sheet_rows(path, "Estimates", data_only=True)
        for name in {"z", "estimate", "complement", "sector_estimate", "modifier"} & set(header):
            assert [row[header.index(name)] for row in rows] == close(table[name], 1e-12)


def test_the_rating_sheet_prices_the_chosen_risk(tmp_path):
    labels = pl.Series([*HOSTILE, "A*", "a*", "Ab", "5"])
    data = portfolio(0).with_columns(
        risk=labels[portfolio(0)["risk"]],
        day=pl.date("year", 3, 1),
        cost=pl.col("claims") * (50 + pl.col("region")),
    )
    with quietly():
        frequency = cred.Multiplicative(
            ["risk", "region"], **COUNTS, by="line", regressors="day", base_rate="base"
        ).fit(data)
        severity = cred.Multiplicative(
            ["region", "sector"], loss="cost", weight="claims", power=2
        ).fit(data)
        additive = cred.Additive(["risk", ("sector", "region")], **COUNTS, regressors="year").fit(
            data
        )
    expected, paths = [], []
    for fit in (frequency, cred.combine(frequency, severity), additive):
        for label in ("=1+1", "a*", "007"):
            risk = data.filter(risk=label, line=1).head(1)
            chosen = risk.row(0, named=True)
            chosen["sector:region"] = f"{chosen['sector']}:{chosen['region']}"
            fit.write_excel(path := tmp_path / f"{len(paths)}.xlsx")
            book = openpyxl.load_workbook(path)
            assert (
                book.sheetnames[:3] == ["Summary", "Relativities", "Rating"]
                and book.sheetnames[-1] == "Estimates"
            )
            assert book["Rating"].data_validations.count >= 2
            for name, level in book["Rating"].iter_rows(min_row=5, max_col=2):
                if name.value in chosen and level.fill.fill_type:
                    level.value = chosen[name.value]
                    level.data_type = "s" if name.value == "risk" else level.data_type
            book.save(path)
            paths.append(path)
            expected.append(fit.predict(risk)["estimate"].item())
    sheets = [sheet_rows(path, "Rating", data_only=True) for path in through_libreoffice(paths)]
    assert [row[2] for rows in sheets for row in rows if row[0] == "Rate"] == close(expected, 1e-11)
    assert set(labels) <= {row[1] for row in sheet_rows(paths[-1], "Relativities", data_only=True)}


def test_the_summary_and_a_large_tariffs_cells(tmp_path, monkeypatch):
    with quietly():
        fit = cred.Multiplicative(
            ["risk", "region"], **COUNTS, period="year", collective=1, power=2
        ).fit(portfolio(0).with_columns(pl.col("claims") * (pl.col("risk") > 0), region=1))
    monkeypatch.setattr("polars_cred.handover.workbook.sheets.MOST_CELLS", 5)
    for cells, rows in [(None, 2), (True, 13)]:
        fit.write_excel(tmp_path / "fit.xlsx", cells=cells)
        assert len(sheet_rows(tmp_path / "fit.xlsx", "Estimates")) == rows
    text = str(sheet_rows(tmp_path / "fit.xlsx", "Summary"))
    for part in (
        cred.__version__,
        str(datetime.date.today().year),
        "from 2015 to 2020",
        "and premium",
        "by no more than chance",
    ):
        assert part in text


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX files and limits")
@pytest.mark.parametrize("method", ["save", "write_excel"])
def test_writing_respects_what_is_there_and_leaves_nothing(method, tmp_path, monkeypatch):
    import resource

    write = getattr(hostile_fit(), method)
    (signed := tmp_path / "signed").write_text("signed off")
    signed.chmod(0o444)
    os.mkfifo(tmp_path / "pipe")
    for path, error in [
        (signed, PermissionError),
        (tmp_path / "pipe", OSError),
        (tmp_path, IsADirectoryError),
        (tmp_path / "no" / "folder", FileNotFoundError),
    ]:
        with pytest.raises(error) as raised:
            write(path)
        assert raised.value.filename == str(path)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large.*full"):
            write(tmp_path / "full")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["pipe", "signed"]
    assert signed.read_text() == "signed off" and (tmp_path / "pipe").is_fifo()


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
