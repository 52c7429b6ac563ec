"""Products of fits and of models, such as frequency × severity."""

from functools import partial
from itertools import permutations

import numpy as np
import openpyxl
import polars as pl
import pytest
from motor import COSTS, COUNTS, FREQUENCY, PRODUCT, ROWS, SEVERITIES, SEVERITY, premium
from support import assert_close, close, counting_source, quietly

import polars_cred as cred

pytestmark = pytest.mark.filterwarnings("ignore:.*differ by no more than chance")


def test_a_product_of_models_is_the_product_of_their_fits(tmp_path):
    source, reads = counting_source(ROWS)
    fit = PRODUCT.fit(source)
    assert len(reads) == 1
    one, other = (model.fit(ROWS).predict(ROWS)["estimate"] for model in (FREQUENCY, SEVERITY))
    assert fit.predict(ROWS)["estimate"].to_list() == close(one * other, 1e-6)
    assert fit.balance.row(0)[:3] == close((ROWS["years"].sum(), ROWS["cost"].sum(), premium(fit)))
    assert fit.parameter("dispersion", "severity") == close(
        SEVERITY.fit(ROWS).parameter("dispersion"), 1e-6
    )
    assert_close(PRODUCT.estimate(ROWS.lazy()).collect(), fit.table, 1e-6)
    PRODUCT.reduce(ROWS[:2_000]).save(tmp_path / "early")
    merged = cred.load_experience(tmp_path / "early").merge(PRODUCT.reduce(ROWS[2_000:]))
    assert_close(PRODUCT.fit(merged).table, fit.table, 1e-6)
    assert_close(cred.combine(SEVERITY, FREQUENCY).fit(ROWS).table, fit.table, 1e-6)
    with pytest.raises(ValueError, match="incompatible"):
        FREQUENCY.fit(merged)
    with pytest.raises(TypeError, match="or else only models"):
        cred.combine(FREQUENCY, fit)


def test_a_product_is_validated_on_the_cost():
    rows = ROWS.with_columns(fold=pl.int_range(pl.len()) % 2)
    apart = pl.concat(
        PRODUCT.fit(rows.filter(fold=1 - k)).predict(rows.filter(fold=k)) for k in (0, 1)
    )
    assert_close(
        rows.cred.held_out(PRODUCT, folds="fold").sort("fold", maintain_order=True), apart, 1e-5
    )
    models = {"two": PRODUCT, "one": cred.Multiplicative("sex", **COSTS, power=1.5)}
    folds = rows.cred.cross_validate(models, folds="fold", power=1.5).filter(model="two").head(2)
    scores = apart.cred.score("estimate", **COSTS, power=1.5, by="fold")
    measures = ["n", "weight", "squared_error", "deviance", "actual_to_expected", "gini"]
    assert_close(folds.select(measures), scores.select(measures), 1e-5)
    with quietly():
        last = rows.cred.backtest(PRODUCT, "year", start=2023, new_risks=True).row(0, named=True)
    ahead = PRODUCT.fit(rows.filter(pl.col("year") < 2023)), rows.filter(year=2023)
    assert last["actual_to_expected"] == close(ahead[1]["cost"].sum() / premium(*ahead), 1e-5)


def test_doubtful_products_warn_and_keep_the_warning():
    tariff = FREQUENCY.fit(ROWS)
    modifier = cred.BuhlmannStraub("place", base_rate="estimate", **COUNTS).fit(
        tariff.predict(ROWS)
    )
    with pytest.warns(cred.CredibilityWarning, match="counts that rate twice"):
        assert cred.combine(tariff, modifier).warnings
    paid = cred.Multiplicative(
        "sex", fixed="sex", loss="cost", weight=pl.col("claims") * 0.75, power=2
    )
    with pytest.warns(cred.CredibilityWarning, match="Count the same claims"):
        assert cred.combine(tariff, paid.fit(ROWS)).balance["ratio"].item() == close(4 / 3, 1e-2)
    with quietly():
        falling = cred.Multiplicative("age", monotone={"age": "decreasing"}, **COUNTS).fit(ROWS)
    with pytest.warns(cred.CredibilityWarning, match="'age' is to be decreasing"):
        cred.combine(falling, SEVERITY.fit(ROWS))


def test_a_product_shows_each_part_for_what_it_is(tmp_path):
    sizes = cred.Multiplicative("sex", between_variance=0, **SEVERITIES).fit(ROWS)
    fit = cred.combine(cred.Multiplicative("sex", fixed="sex", **COUNTS).fit(ROWS), sizes)
    assert fit.relativities()["z"].to_list() == [None, None]
    text = str(fit)
    assert text.startswith("Frequency × severity")
    assert (
        f"severity: {(ROWS['claims'] > 0).sum():,} rows, with weight {ROWS['claims'].sum():,}"
        in text
    )
    assert "fit 1" not in text
    fit.write_excel(tmp_path / "fit.xlsx", title="=Motor", sheets={"Summary": ROWS.head(3).lazy()})
    book = openpyxl.load_workbook(tmp_path / "fit.xlsx")
    assert (book["Summary"]["A1"].value, book["Summary"]["A1"].data_type) == ("=Motor", "s")
    assert not any("fit 1" in str(list(sheet.values)) for sheet in book)
    assert next(book["Summary 2"].values) == tuple(ROWS.columns)
    header, first, _ = book["Relativities"].values
    row = dict(zip(header, first, strict=True))
    assert (row["claims"], row["frequency z"], row["severity z"]) == (
        ROWS.filter(sex="f")["claims"].sum(),
        1,
        0,
    )
    assert book["Relativities"].print_title_rows == "$1:$1"


TWO_PORTFOLIOS = pl.DataFrame(
    {"line": list("aabb"), "sex": list("fmfm"), "w": [200, 100, 100, 200], "n": [20, 20, 10, 40]}
).with_columns(cost=pl.Series([1e3, 2e3, 1e4, 2e4]), year=2024)


def test_a_combined_balance_matches_portfolios_by_their_keys():
    backwards = TWO_PORTFOLIOS.cast({"line": pl.Enum(["b", "a"])})
    frequency = cred.MarginalTotals("sex", by=["line", "year"], loss="n", weight="w")
    severity = cred.MarginalTotals("sex", by=["year", "line"], loss="cost", weight="n")
    with quietly():
        balance = cred.combine(frequency.fit(backwards), severity.fit(TWO_PORTFOLIOS)).balance
    assert dict(balance["line", "loss"].rows()) == {"a": 3e3, "b": 3e4}
    assert balance["ratio"].to_list() == close([1, 1])


CELLS = pl.DataFrame(
    {
        "age": ["old", "old", "young", "young"],
        "region": ["north", "south", "north", "south"],
        "years": [100.0, 150, 200, 400],
        "claims": [10, 20, 30, 40],
        "cost": [1000.0, 4000, 9000, 16000],
    }
).with_columns(frequency=pl.col("claims") / pl.col("years"), size=pl.col("cost") / pl.col("claims"))
# The factors and the `by` of a part that reproduces every cell.
SATURATED = [
    ([("age", "region")], None),
    ([("region", "age")], None),
    ("age", "region"),
    ("region", "age"),
]


@pytest.mark.parametrize("as_fits", [False, True])
@pytest.mark.parametrize("names", [(), ("frequency", "severity"), ("count", "severity")], ids=str)
@pytest.mark.parametrize("severity_first", [False, True])
@pytest.mark.parametrize("counts", [{"loss": "claims"}, {"ratio": "frequency"}], ids=str)
@pytest.mark.parametrize("sizes", [{"loss": "cost"}, {"ratio": "size"}], ids=str)
def test_each_cell_has_its_own_cost_however_the_parts_are_given(
    as_fits, names, severity_first, counts, sizes, tmp_path
):
    for one, other in [(0, 2), (2, 1), (1, 0), (3, 3), (1, 3)]:
        (factors, by), (other_factors, other_by) = SATURATED[one], SATURATED[other]
        parts = [
            cred.MarginalTotals(factors, by=by, weight="years", **counts),
            cred.MarginalTotals(other_factors, by=other_by, weight="claims", **sizes),
        ]
        parts = [part.fit(CELLS) if as_fits else part for part in parts]
        order = slice(None, None, -1 if severity_first else 1)
        named = dict(zip(names[order], parts[order], strict=False))
        product = cred.combine(*([] if names else parts[order]), **named)
        (product if as_fits else product.fit(CELLS)).save(tmp_path / "fit")
        fit = cred.load(tmp_path / "fit")
        keys = fit.table.columns[:2]
        expected = CELLS.sort(keys).select(
            *keys,
            n=1.0,
            weight="years",
            **dict.fromkeys(["observed", "estimate"], pl.col("cost") / pl.col("years")),
        )
        assert_close(fit.table, expected, 1e-7)
        assert fit.balance["premium"].sum() == close(30_000, 1e-7)
        assert fit.balance["weight"].sum() == close(850)


def test_rows_that_only_one_part_drops_do_not_shift_the_observed_costs():
    """Each part loses another cell, so the tables are equally long."""
    rows = CELLS.with_columns(
        CELLS["cost"].scatter(0, np.nan), CELLS["claims"].scatter(3, -1).alias("n")
    )
    options = {"factors": [("age", "region")], "on_invalid": "drop"}
    model = cred.combine(
        frequency=cred.MarginalTotals(loss="n", weight="years", **options),
        severity=cred.MarginalTotals(loss="cost", weight="claims", **options),
    )
    with quietly():
        assert model.fit(rows).table["observed"].to_list() == [None, close(4000 / 150), close(45)]


def test_a_selection_keeps_each_portfolios_premium_where_the_parts_have_other_portfolios():
    counts = cred.MarginalTotals(["age", "region"], loss="claims", weight="years")
    sizes = cred.MarginalTotals("age", loss="cost", weight="claims", by="region")
    abroad = pl.concat([CELLS.head(1).with_columns(region=pl.lit("east")), CELLS])
    with quietly():
        fit = cred.combine(counts.fit(CELLS), sizes.fit(abroad))
    selected = pl.DataFrame({"factor": "age", "level": "old", "relativity": 2.0, "region": "south"})
    adopted = fit.with_relativities(selected, {"age": "young", "region": "south"})
    assert_close(adopted.balance, fit.balance)
    assert_close(adopted.table.filter(region="north"), fit.table.filter(region="north"))
    with pytest.raises(cred.DataError, match="'region' is in a part that the portfolios share"):
        fit.with_relativities(selected.with_columns(factor=pl.lit("region"), level=pl.lit("north")))


def test_a_frequency_that_only_the_data_reveals_is_not_scored_on_the_wrong_weight():
    rows = ROWS.with_columns(frequency=pl.col("claims") / pl.col("years"))
    counts = cred.Multiplicative("sex", ratio="frequency", weight="years")
    model = cred.combine(cred.Multiplicative("size", **SEVERITIES), counts)
    with pytest.warns(cred.CredibilityWarning, match="lacks the exposures. Name that part"):
        assert model.fit(rows).table["observed"].count() == 0
    for validate in (partial(cred.backtest, period="year"), cred.cross_validate):
        with pytest.raises(cred.DataError, match="Name that part `frequency`"):
            validate(rows, model)


def test_an_error_names_its_part():
    with pytest.raises(cred.DataError, match="In 'severity': Invalid data"):
        PRODUCT.fit(ROWS.with_columns(-pl.col("cost")))


def test_three_parts_in_any_order_are_scored_on_the_cost_for_the_exposure():
    rows = ROWS.with_columns(paid=(pl.col("claims") * 0.8))
    parts = [
        cred.MarginalTotals("sex", **COUNTS),
        cred.MarginalTotals("sex", loss="paid", weight="claims"),
        cred.MarginalTotals("size", loss="cost", weight="paid"),
    ]
    sums = rows.group_by("sex", "size").agg(observed=pl.sum("cost") / pl.sum("years"))
    for order in permutations(parts):
        table = cred.combine(*order).fit(rows).table.select(sums.columns)
        assert_close(table, sums, check_row_order=False)
        scores = rows.cred.backtest(cred.combine(*order), "year", start=2023).filter(
            model="product"
        )
        assert 0.9 < scores["actual_to_expected"][0] < 1.1
