"""Any name and any key works everywhere."""

import datetime
from decimal import Decimal

import openpyxl
import polars as pl
import pytest
import vl_convert
from cases import CASES
from support import close, portfolio

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore::polars_cred.CredibilityWarning")
ODD = [
    "*",
    "^a.*$",
    "",
    "two\nlines",
    "dept\\unit",
    'a\\"b',
    "it's",
    "a.b[0]",
    "</script>",
    "0",
    "by_0",
    "fold",
    "label",
    "level",
    "=1+1",
    "^.*$",
]
DATA = portfolio(0, 500)


def everything(case, names, folder):
    """The numbers that every step gives, with the columns renamed."""
    data = DATA.rename(names)
    model, year = case.model(names, by="line"), names.get("year", "year")
    model.fit(data).save(folder / "fit")
    fit = cred.load(folder / "fit")
    assert model.estimate(data.lazy()).collect().columns == fit.table.columns
    assert "2 portfolios" in str(fit) and "2 portfolios" in fit._repr_html_()
    predicted = fit.predict(data.filter(DATA["year"] == 2020).lazy()).collect()
    assert predicted.columns == [*data.columns, "estimate"]
    if names:
        for kind in (None, "estimates"):
            assert "role-mark" in vl_convert.vegalite_to_svg(fit.plot(kind, most=3).to_json())
        fit.write_excel(folder / "fit.xlsx")
        header = next(
            openpyxl.load_workbook(folder / "fit.xlsx", read_only=True)["Estimates"].values
        )
        assert [name or "" for name in header] == fit.table.columns
    scores = [data.cred.backtest(model, year, start=2020), data.cred.cross_validate(model, folds=2)]
    held = data.cred.held_out(model, period=year)
    by = [names.get(each, each) for each in ("line", "risk")]
    rates = held.drop_nulls("estimate").cred.actual_to_expected(
        "estimate", loss=names.get("claims", "claims"), by=by, bands=2
    )
    capped = predicted.cred.cap_changes(
        pl.col("estimate").abs(), current=names.get("base", "base"), up=1e3, by=by
    )
    assert rates.columns[:2] == by and capped.columns == [*predicted.columns, "capped"]
    assert scores[0].columns[1] == year
    return [
        *predicted["estimate"],
        *fit.balance[:, -1],
        *(each["squared_error"][0] for each in scores),
    ]


@pytest.mark.parametrize(
    "case", [c for c in CASES if not isinstance(c.options.get("standard"), pl.Expr)], ids=str
)
def test_any_name_works_everywhere(case, tmp_path):
    # Over the cases, every name takes every role.
    columns, shift = (
        ["risk", "line", "year", "sector", "region", "base", "claims", "exposure"],
        CASES.index(case) % len(ODD),
    )
    names, folder = dict(zip(columns, ODD[shift:] + ODD[:shift], strict=False)), tmp_path
    assert everything(case, names, folder) == close(
        everything(case, {}, folder), 100 * case.tolerance
    )


def bands():
    pandas = pytest.importorskip("pandas")
    return pl.from_pandas(pandas.DataFrame({"key": pandas.cut([20, 40, 60], [17, 30, 50, 70])}))[
        "key"
    ]


MOMENT = datetime.datetime(2020, 1, 2)
KEYS = {
    "bands": bands,
    "nanoseconds": lambda: (
        pl.Series([MOMENT] * 3).cast(pl.Datetime("ns")).cast(pl.Int64) + pl.Series([0, 1, 2])
    ).cast(pl.Datetime("ns")),
    "microseconds": lambda: pl.Series([MOMENT.replace(microsecond=n) for n in range(3)]),
    "floats": lambda: pl.Series([0.3, 0.1 + 0.2, 1e-300]),
    "decimals": lambda: pl.Series([Decimal(f"1.0000000000000000{n}") for n in range(3)]),
    "large": lambda: pl.Series([2**60, 2**60 + 1, 5]),
    "times": lambda: pl.Series([0, 1, 2]).cast(pl.Time),
    "durations": lambda: pl.Series([0, 1, 86_400 * 10**9]).cast(pl.Duration("ns")),
    "bytes": lambda: pl.Series([b"\xff", b"\xfe", b"a"]),
    "text": lambda: pl.Series(["a", "a ", 'A\n"\\']),
}


@pytest.mark.parametrize("model", [cred.BuhlmannStraub, cred.Multiplicative])
@pytest.mark.parametrize("kind", KEYS)
def test_distinct_keys_stay_distinct(kind, model, tmp_path):
    keys = KEYS[kind]()
    data = DATA.with_columns(key=keys[DATA["risk"] % 3], part=keys[DATA["line"]])
    model(["key"], loss="claims", weight="exposure", by="part").fit(data).save(tmp_path / "fit")
    fit = cred.load(tmp_path / "fit")
    assert fit.predict(data, on_unseen="raise")["estimate"].dot(data["exposure"]) == close(
        data["claims"].sum()
    )
    assert "role-mark" in vl_convert.vegalite_to_svg(fit.plot().to_json())
    assert "2 portfolios" in str(fit)
    fit.write_excel(tmp_path / "fit.xlsx")
    _, *rows = openpyxl.load_workbook(tmp_path / "fit.xlsx")["Estimates"].values
    assert len({row[:2] for row in rows}) == 6
