"""Data and comparisons that several test files use."""

import json
import runpy
import shutil
import subprocess
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.io.plugins import register_io_source
from polars.testing import assert_frame_equal

import polars_cred as cred

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = ROOT.parent / "shared"


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent; its licence keeps it out of the project")
    return SHARED / name


def real_data(name):
    return pl.scan_parquet(shared_file(f"data/{name}.parquet"))


def published(name):
    examples = json.loads(shared_file("published.json").read_text())["examples"]
    return next(example for example in examples if example["id"] == name)


def assert_printed(result, found):
    """Every figure of a published result, to its printed digits."""
    for name, expected in result["expected"].items():
        np.testing.assert_allclose(
            found[name], expected, rtol=0, atol=result["abs_tol"][name], err_msg=name
        )


def long_form(**matrices):
    """Matrices of a row a risk and a column a period, as one long frame."""
    first = next(iter(matrices.values()))
    cells = [(i, j) for i, row in enumerate(first) for j in range(len(row))]
    columns = {
        name: pl.Series([matrix[i][j] for i, j in cells], dtype=pl.Float64, strict=False)
        for name, matrix in matrices.items()
    }
    return pl.DataFrame(
        {"risk": [i + 1 for i, _ in cells], "period": [j + 1 for _, j in cells], **columns}
    )


def portfolio(seed, rows=400):
    """Two lines of unbalanced, heterogeneous claim counts, in whole numbers throughout."""
    random = np.random.default_rng(seed)
    line, sector, risk = (random.integers(size, size=rows) for size in (2, 4, 3))
    region, year = random.integers(5, size=rows), random.integers(6, size=rows)
    mean = (1 + line) * random.gamma(3, 1, 4)[sector] * random.gamma(5, 0.2, (4, 3))[sector, risk]
    mean *= random.gamma(8, 1 / 8, 5)[region] * (1 + year * random.uniform(0, 0.2, 4)[sector])
    exposure = random.integers(1, 30, size=rows)
    return pl.DataFrame(
        {
            "line": line,
            "sector": sector,
            "risk": 3 * sector + risk,
            "region": region,
            "year": 2015 + year,
            "exposure": exposure,
            "claims": random.poisson(exposure * (1 + mean)),
            "base": random.integers(1, 3, size=rows),
            "counts": (exposure + 2) // 3,
        }
    )


def counting_source(frame):
    """A LazyFrame of `frame`, and a list that grows by one each time it is read."""
    reads = []

    def source(columns, predicate, n_rows, batch_size):
        reads.append(columns)
        rows = frame if predicate is None else frame.filter(predicate)
        yield from (rows if columns is None else rows.select(columns)).iter_slices(97)

    return register_io_source(source, schema=frame.schema), reads


def assert_close(left, right, tolerance=1e-9, **options):
    assert_frame_equal(left, right, rel_tol=tolerance, abs_tol=tolerance * 1e-3, **options)


def close(expected, tolerance=1e-8):
    if isinstance(expected, pl.Series):
        expected = expected.to_list()
    return pytest.approx(expected, rel=tolerance, abs=1e-300)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cred.CredibilityWarning)
        yield


def example(name):
    """The functions of a script in examples/."""
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


def from_r(name):
    return json.loads((FIXTURES / "r" / f"{name}.json").read_text())


def plain_scale(x, w, c1, c2, gamma=0, tau=0):
    """Künsch's T: the midpoint of the solutions of (6.2), whose ends are found by bisection."""
    ends = []
    for threshold in (1e-13, -1e-13):
        low, high = 0.0, 1e4 * (max(x) + tau + 1)
        for _ in range(90):
            t = (low + high) / 2
            excess = w @ np.clip(x / t - 1, -c1, c2) - gamma * (1 - tau / t)
            low, high = (t, high) if excess > threshold else (low, t)
        ends.append(low)
    return sum(ends) / 2


def through_libreoffice(paths, kind="xlsx"):
    """The files as LibreOffice saves them, with any formula that has no value calculated."""
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed")
    folder = paths[0].parent
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", kind, "--outdir", folder / "out"]
    subprocess.run([*command, *paths], check=True, capture_output=True, timeout=120)
    return [folder / "out" / path.with_suffix(f".{kind}").name for path in paths]


def assert_sheet_prices(cases, folder):
    """For each fit and frame: type every row into its rating sheet, and recalculate."""
    paths, expected = [], []
    for fit, risks in cases:
        with quietly():
            fit.write_excel(folder / "tariff.xlsx", cells=False)
            expected += fit.predict(risks)["estimate"].to_list()
        book = openpyxl.load_workbook(folder / "tariff.xlsx")
        shaded = [
            row for row in book["Rating"].iter_rows(min_row=5, max_col=2) if row[1].fill.fill_type
        ]
        assert len({name.value for name, _ in shaded}) == len(shaded)
        for risk in risks.iter_rows(named=True):
            for name, cell in shaded:
                value = risk[name.value]
                cell.value = str(value) if cell.number_format == "@" else value
            paths.append(folder / f"risk {len(paths)}.xlsx")
            book.save(paths[-1])
    sheets = (
        openpyxl.load_workbook(path, data_only=True)["Rating"]
        for path in through_libreoffice(paths)
    )
    rates = [next(row[2] for row in sheet.values if row[0] == "Rate") for sheet in sheets]
    assert rates == close(expected)
