"""Tariffs that keep no cells, and selections whose premium is kept on given policies."""

import zipfile

import numpy as np
import openpyxl
import polars as pl
import pytest
from motor import COUNTS, FREQUENCY, FULL, PRODUCT, ROWS, SEVERITIES, SEVERITY, premium
from support import assert_close, close, counting_source, quietly

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(differ by no more than chance|is negative for some rows)"
)
MODELS = {
    "shapes": FULL(by="line"),
    "base rate": cred.Multiplicative(
        ["sex", "place"], fixed="sex", base_rate="base", regressors="year", **COUNTS
    ),
    "additive": cred.Additive(["sex", "size"], regressors=["year", "age"], by="line", **COUNTS),
    "marginal totals": cred.MarginalTotals([("sex", "size"), "year"], **COUNTS),
    "cap": cred.Multiplicative(["sex", "age"], cap=300, **SEVERITIES),
    "product": PRODUCT,
}
MEN = pl.DataFrame({"factor": "sex", "level": "m", "relativity": 1.5})


def saved_without_cells(fit, folder):
    fit.save(folder / "small.cred", cells=False)
    return cred.load(folder / "small.cred")


def chart_values(chart):
    return sorted(
        row["value"]
        for rows in chart.to_dict()["datasets"].values()
        for row in rows
        if row.get("value")
    )


def assert_all_but_the_table(small, full, folder, tolerance=1e-9):
    assert small.table.is_empty() and small.table.schema == full.table.schema
    assert small.warnings == full.warnings
    assert list(small.levels) == list(full.levels)
    for name, level in full.levels.items():
        assert_close(small.levels[name], level, tolerance)
    assert_close(small.balance, full.balance, tolerance)
    assert_close(small.predict(ROWS), full.predict(ROWS), tolerance)
    base = {"sex": "m"} if "sex" in full.relativities()["factor"] else None
    assert_close(small.relativities(base), full.relativities(base), 1000 * tolerance)
    for kind in ("relativities", "lift"):
        assert chart_values(small.plot(kind)) == close(
            chart_values(full.plot(kind)), 1000 * tolerance
        )
    assert (
        f"giving {full.table.height:,} estimates" in str(small)
        or small.parameters["term"].str.contains(": ").any()
    )
    small.write_excel(folder / "small.xlsx")
    assert len(list(openpyxl.load_workbook(folder / "small.xlsx")["Estimates"].values)) == 2


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_saved_without_cells_has_everything_but_its_table(name, tmp_path):
    with quietly():
        fit = MODELS[name].fit(ROWS)
    small = saved_without_cells(fit, tmp_path)
    assert_all_but_the_table(small, fit, tmp_path)
    assert_close(saved_without_cells(small, tmp_path).relativities(), small.relativities())


def test_the_file_does_not_grow_with_the_policies(tmp_path):
    sizes = []
    for count in (20_000, 100_000):
        random = np.random.default_rng(0)
        rows = pl.DataFrame({f"f{i}": random.integers(8, size=count) for i in range(8)})
        rows = rows.with_columns(claims=random.poisson(1 + sum(rows).to_numpy() / 50))
        fit = cred.Multiplicative(rows.columns[:-1], loss="claims").fit(rows)
        fit.with_relativities(fit.relativities().head(0)).save(tmp_path / "fit", cells=False)
        with zipfile.ZipFile(tmp_path / "fit") as archive:
            tables = [name for name in archive.namelist() if name.endswith(".parquet")]
            sizes.append(sum(pl.read_parquet(archive.read(name)).height for name in tables))
    assert sizes[0] == sizes[1] < 8_000


@pytest.mark.parametrize("name", ["shapes", "base rate", "additive", "product"])
@pytest.mark.parametrize("total", [None, 12_345.0])
def test_a_selection_keeps_or_reaches_its_premium_on_the_given_rows(name, total, tmp_path):
    with quietly():
        fit = MODELS[name].fit(ROWS)
    in_force, base = ROWS.filter(pl.col("age") < 40), {"sex": "f"}
    adopted = []
    for each in fit, saved_without_cells(fit, tmp_path):
        source, reads = counting_source(in_force)
        adopted.append(each.with_relativities(MEN, base, total, rows=source, weight="years"))
        assert len(reads) == 1
        assert premium(adopted[-1], in_force) == close(total or premium(fit, in_force))
        assert adopted[-1].relativities(base).filter(factor="sex", level="m")["relativity"][
            0
        ] == close(1.5)
    with_cells, without = adopted
    assert_close(without.predict(ROWS), with_cells.predict(ROWS))
    assert_close(
        saved_without_cells(without, tmp_path).relativities(), with_cells.relativities(), 1e-6
    )
    assert with_cells.balance["premium"].sum() == close(premium(with_cells))
    assert without.balance["premium"].count() == 0
    if "line" in fit.table:
        first = in_force.filter(line=0)
        share = premium(fit, first) / premium(fit, in_force)
        assert premium(without, first) == close(share * premium(without, in_force))


def test_fits_without_cells_combine(tmp_path):
    counts, sizes = FREQUENCY.fit(ROWS), SEVERITY.fit(ROWS)
    whole = cred.combine(counts, sizes)
    for parts in [
        (saved_without_cells(counts, tmp_path), sizes),
        (counts, saved_without_cells(sizes, tmp_path)),
    ]:
        product = cred.combine(*parts)
        assert_close(product.predict(ROWS), whole.predict(ROWS))
        assert_close(product.relativities(), whole.relativities())
        assert_close(product.balance, whole.balance)
        adopted = product.with_relativities(MEN, {"sex": "f"}, 1e6, ROWS, "years")
        assert premium(adopted) == close(1e6)


def test_what_needs_the_cells_or_sound_rows_says_so(tmp_path):
    fit = cred.Multiplicative("sex", by="line", **COUNTS).fit(ROWS)
    small, base = saved_without_cells(fit, tmp_path), {"sex": "f"}
    with pytest.raises(ValueError, match="keeps no cells.*Pass `rows`"):
        small.with_relativities(MEN, base)
    with pytest.raises(ValueError, match="keeps no cells"):
        small.write_excel(tmp_path / "fit.xlsx", cells=True)
    with pytest.raises(ValueError, match="needs `rows`"):
        fit.with_relativities(MEN, base, weight="years")
    with pytest.raises(ValueError, match="cells=False is for"):
        cred.BuhlmannStraub("place", **COUNTS).fit(ROWS).save(tmp_path / "fit", cells=False)
    for rows, message in [
        (ROWS.with_columns(pl.col("years") - 1), "`weight` is invalid"),
        (ROWS.with_columns(pl.col("line") + 1), "cannot price"),
        (ROWS.clear(), "no weight"),
    ]:
        with pytest.raises(cred.DataError, match=message):
            small.with_relativities(MEN, base, rows=rows, weight="years")
    with pytest.warns(cred.CredibilityWarning, match=r"\(line=1\): `rows` has no weight"):
        small.with_relativities(MEN, base, rows=ROWS.filter(line=0), weight="years")
