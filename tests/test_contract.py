"""What holds for every model."""

import dataclasses
import inspect

import polars as pl
import pytest
from cases import CASES
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import assert_close, close, counting_source, portfolio

import polars_cred as cred

pytestmark = [
    pytest.mark.parametrize("case", CASES, ids=str),
    pytest.mark.filterwarnings("ignore::polars_cred.CredibilityWarning"),
]
portfolios = st.builds(portfolio, st.integers(0, 10**6), st.integers(250, 500))
periods = st.sampled_from([None, "year"])
quick = settings(max_examples=3)


def spoiled(data, column="claims"):
    return data.with_columns(data[column].cast(pl.Float64).scatter(5, float("nan")))


@quick
@given(data=portfolios, period=periods)
def test_lazy_eager_and_fit_agree(case, data, period):
    eager = case.table(data, period=period, by="line")
    lazy = case.table(data.lazy(), period=period, by="line")
    assert isinstance(eager, pl.DataFrame)
    assert lazy.collect_schema() == eager.schema
    for engine in ("streaming", "in-memory"):
        assert_close(lazy.collect(engine=engine), eager, case.tolerance)
    assert_close(data.cred.fit(case.model(period=period, by="line")).table, eager, case.tolerance)


def test_table_has_the_common_shape(case):
    data = portfolio(0)
    table, keys = case.model(by="line").estimate(data), ["line", *case.key_columns]
    assert table.columns[: len(keys) + 4] == [*keys, "n", "weight", "observed", "estimate"]
    assert_frame_equal(table.select(keys), data.select(keys).unique().sort(keys))
    values = table.drop(keys)
    assert set(values.dtypes) == {pl.Float64}
    assert not any(column.is_nan().any() for column in values)
    assert not table["estimate"].has_nulls()
    assert (table["weight"] * table["observed"]).sum() == close(data["claims"].sum())


@pytest.mark.parametrize("period", [None, "year"])
def test_source_is_read_once_and_only_on_collect(case, period):
    source, reads = counting_source(portfolio(1))
    query = case.model(period=period, by="line").estimate(source)
    query.collect_schema()
    assert reads == []
    query.collect()
    assert len(reads) == 1
    case.model(period=period).fit(source)
    assert len(reads) == 2


def test_later_steps_change_neither_numbers_nor_errors(case):
    key, data, model = case.key_columns[0], portfolio(2), case.model(by="line")
    steps = [
        lambda table: table.filter(pl.col(key) == 2, pl.col("line") == 1),
        lambda table: table.select("estimate"),
        lambda table: table.select(key).head(1),
        lambda table: table.select(pl.len()),
    ]
    whole = model.estimate(data)
    for step in steps:
        assert_close(step(model.estimate(data.lazy())).collect(), step(whole), case.tolerance)
        with pytest.raises(cred.DataError, match="1 row with NaN or infinity in 'claims'"):
            step(model.estimate(spoiled(data).lazy())).collect()


def test_dropping_equals_filtering(case):
    # Each part of a product drops the rows that are invalid in its own columns.
    data = spoiled(spoiled(portfolio(3)), "counts")
    with pytest.warns(cred.CredibilityWarning, match="Left out 1 row"):
        dropped = case.model(on_invalid="drop").estimate(data)
    filtered = data.filter(pl.col("claims").is_not_nan())
    assert_close(dropped, case.model().estimate(filtered), case.tolerance)


@quick
@given(data=portfolios, period=periods)
def test_by_equals_separate_fits(case, data, period):
    together = case.model(period=period, by="line").fit(data)
    for line in (0, 1):
        rows = data.filter(line=line)
        alone = case.model(period=period).fit(rows)
        assert_close(together.table.filter(line=line).drop("line"), alone.table, case.tolerance)
        ahead = rows.with_columns(pl.col("year") + 5)
        assert_close(together.predict(ahead), alone.predict(ahead), case.tolerance)
        settled = pl.col("parameter") != "iterations"
        assert_close(
            together.parameters.filter(settled, line=line).drop("line"),
            alone.parameters.filter(settled),
            100 * case.tolerance,
        )


def test_a_portfolio_with_too_little_data_spoils_no_other(case):
    data, model = portfolio(4), case.model(by="line")
    one_row = data.head(1).with_columns(line=pl.lit(7, pl.Int64))
    parts = [data, one_row]
    if case.method != "buhlmann":
        parts.append(
            one_row.with_columns(pl.col("exposure", "claims", "counts") * 0, pl.col("line") + 1)
        )
    table = model.fit(pl.concat(parts)).table
    assert_close(table.filter(pl.col("line") < 7), model.estimate(data), case.tolerance)
    assert table.filter(line=7)["estimate"].item() is not None
    assert not any(column.is_nan().any() for column in table.select(pl.selectors.float()))


@quick
@given(
    data=portfolios,
    period=periods,
    number=st.sampled_from([pl.Int16, pl.UInt32, pl.Float32, pl.Decimal(12, 2)]),
    label=st.sampled_from([pl.String, pl.Categorical, pl.Enum(list(map(str, range(12)))), pl.Date]),
)
def test_row_order_and_dtypes_do_not_matter(case, data, period, number, label):
    keys, model = pl.col(case.key_columns), case.model(period=period)
    label = case.label(label)
    as_label = keys.cast(label) if label == pl.Date else keys.cast(pl.String).cast(label)
    changed = data.sample(fraction=1, shuffle=True, seed=1).with_columns(
        pl.col("claims", "exposure").cast(number), as_label
    )
    table = model.estimate(changed)
    assert table.schema[case.key_columns[0]] == label
    restored = (keys if label == pl.Date else keys.cast(pl.String)).cast(pl.Int64)
    table = table.with_columns(restored).sort(case.key_columns)
    assert_close(table, model.estimate(data), case.tolerance)


@quick
@given(data=portfolios, period=periods)
def test_rows_without_observation_do_not_matter(case, data, period):
    nothing = data.head(40).with_columns(pl.col("exposure", "claims", "counts") * 0)
    blank = nothing.with_columns(exposure=None, claims=None, counts=None)
    extra = pl.concat([nothing, blank], how="vertical_relaxed")
    model = case.model(period=period)
    if case.method == "buhlmann":
        extra, model = blank, case.model(period=period, loss=None, ratio="claims")
    # A risk with only such rows stays, and is priced like one never seen.
    new = extra.head(1).with_columns(pl.col(case.key_columns[-1]) + 100)
    padded = model.estimate(pl.concat([data, extra, new], how="vertical_relaxed"))
    assert_close(padded.filter(pl.col("n") > 0), model.estimate(data), case.tolerance)
    stays = padded.filter(n=0).row(0, named=True)
    assert (stays["weight"], stays["observed"], stays.get("z", 0)) == (0, None, 0)
    assert stays["estimate"] is not None


@quick
@given(data=portfolios, period=periods, scale=st.sampled_from([1e-6, 0.37, 1e7]))
def test_scaling_the_losses_scales_the_estimates(case, data, period, scale):
    if not case.scales:
        pytest.skip("this model has a scale of its own")
    scaled = case.model(period=period, loss=pl.col("claims") * scale).estimate(data)["estimate"]
    plain = case.model(period=period).estimate(data)["estimate"]
    assert (scaled / scale).to_list() == close(plain, case.tolerance)


@pytest.mark.parametrize("by", [None, "line"])
def test_save_load_and_predict_round_trip(case, by, tmp_path):
    data = portfolio(5).with_columns(
        pl.col(case.key_columns[0]).cast(pl.String).cast(case.label(pl.Categorical))
    )
    fit = case.model(by=by, loss=pl.col("claims") * 1).fit(data)
    fit.save(tmp_path / "fit")
    loaded = cred.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    assert_frame_equal(loaded.table, fit.table, check_exact=True)
    assert_frame_equal(loaded.parameters, fit.parameters, check_exact=True)
    assert list(loaded.levels) == list(fit.levels)
    for name, level in fit.levels.items():
        assert_frame_equal(loaded.levels[name], level, check_exact=True)

    new = portfolio(6).with_columns(pl.col("risk") + 2, pl.col("year") + 5)
    predicted = fit.predict(new)
    assert_frame_equal(predicted.drop("estimate"), new)
    assert not predicted["estimate"].has_nulls()
    assert_frame_equal(loaded.predict(new.lazy()).collect(), predicted, check_exact=True)


@pytest.mark.parametrize("by", [None, "line"])
def test_a_portfolio_without_losses_is_never_priced_at_0_in_silence(case, by):
    data = portfolio(7).with_columns(pl.col("claims") * pl.col("line"))
    try:
        fit = case.model(by=by).fit(data if by else data.filter(line=0))
    except cred.DataError:
        assert case.method == "bayes" and by is None
        return
    table = fit.table.filter(line=0) if by else fit.table
    said = [text for text in fit.warnings if "There are no losses in 'claims'" in text]
    assert len(said) == (table["estimate"] == 0).any()
    if said:
        assert ("1 portfolio (line=0)" in said[0]) == (by is not None)
        for each in [table, *(t.filter(line=0) if by else t for t in fit.levels.values())]:
            assert "std_error" not in each or each["std_error"].count() == 0
    if by and "std_error" in table:
        assert not fit.table.filter(line=1)["std_error"].has_nulls()


def test_no_rows_is_an_error(case):
    with pytest.raises(cred.DataError, match="no rows"):
        case.model(by="line").estimate(portfolio(0).clear())


def test_model_is_frozen_and_the_method_has_its_arguments(case):
    model = case.model()
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.by = "line"
    assert model == case.model() != case.model(by="line")
    if method := getattr(pl.DataFrame().cred, case.method, None):
        assert inspect.signature(method).parameters == inspect.signature(type(model)).parameters
