"""The lazy plan, batches, merged months and Dask are four ways to one answer."""

import signal
import subprocess
import sys

import polars as pl
import pytest
from cases import CASES
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, counting_source, portfolio, quietly

import polars_cred as cred

COUNTS = {"loss": "claims", "weight": "exposure"}
MODEL = cred.BuhlmannStraub("risk", **COUNTS)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("polars_cred.experience.batching.BATCH_ROWS", 50)
    monkeypatch.setattr("polars_cred.experience.grouping._WORTH_PACKING", 1)


def drivers(model, data, folder, client):
    months = [data[:1], data[1:130], data[:0], data[130:]]
    for index, month in enumerate(months):
        month.write_parquet(folder / f"{index}.parquet", row_group_size=60)

    def merged():
        first, *rest = map(model.reduce, months)
        first.save(folder / "_first.cred")
        return model.fit(cred.load_experience(folder / "_first.cred").merge(*rest)).table

    return [
        model.estimate(data.lazy()).collect,
        lambda: model.fit(counting_source(data)[0]).table,
        merged,
        lambda: cred.fit_distributed(model, folder, client, rows_per_task=130).table,
    ]


@pytest.mark.parametrize("period", [None, "year"])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_all_drivers_agree_on_numbers_and_errors(case, period, tmp_path, client):
    data = portfolio(0).with_columns(pl.col("claims").cast(pl.Float64))
    model = case.model(period=period, by="line")
    with quietly():
        expected, *others = (driver() for driver in drivers(model, data, tmp_path, client))
    for table in others:
        assert_close(table, expected, case.tolerance)

    messages = set()
    bad = data.with_columns(data["claims"].scatter([3, 200, 399], float("inf")))
    for driver in drivers(model, bad, tmp_path, client):
        with pytest.raises(cred.DataError, match="3 rows") as raised:
            driver()
        messages.add(str(raised.value))
    assert len(messages) == 1


def test_merging_keeps_its_digits_at_a_large_mean():
    data = portfolio(0).with_columns(x=pl.col("claims") / pl.col("exposure"))
    shifted = cred.BuhlmannStraub("risk", ratio=pl.col("x") + 1e6, weight="exposure")
    z = shifted.fit(counting_source(data)[0]).table.select("z")
    assert_close(z, MODEL.estimate(data).select("z"), 1e-8)


@given(
    keys=st.lists(
        st.sampled_from(
            [
                pl.col("risk"),
                pl.col("risk") - 5,
                (pl.col("risk") * 20 - 128).cast(pl.Int8),
                pl.col("risk").cast(pl.UInt64) + 2**63,
                pl.col("region") * 2**40,
                pl.col("region").cast(pl.Int128) * 2**62,
                pl.col("year").cast(pl.Date),
                pl.col("sector").cast(pl.String),
                pl.lit(7),
            ]
        ),
        min_size=1,
        max_size=3,
    ),
    ordered=st.booleans(),
    once=st.booleans(),
)
def test_packed_keys_give_the_sums_of_a_plain_group_by(keys, ordered, once):
    named = {f"k{index}": key for index, key in enumerate(keys)}
    data = portfolio(0).with_columns(**named)
    data = data.unique(list(named), keep="first", maintain_order=True) if once else data
    data = data.sort(list(named)) if ordered else data
    table = data.cred.buhlmann_straub(list(named), **COUNTS, k=1)
    w = pl.sum("exposure")
    plain = data.group_by(list(named)).agg(n=pl.len(), weight=w, observed=pl.sum("claims") / w)
    assert_close(
        table.select(plain.columns), plain.sort(list(named)).cast({"n": float, "weight": float})
    )


def test_the_lazy_call_is_a_step_like_any_other(tmp_path):
    data, recent = portfolio(0), pl.col("year") > 2016
    expected = MODEL.estimate(data.filter(recent))
    source, reads = counting_source(data)
    query = MODEL.estimate(source.filter(recent))
    query.explain()
    assert reads == []
    query.sink_parquet(tmp_path / "rates.parquet")
    assert [sorted(columns) for columns in reads] == [["claims", "exposure", "risk", "year"]]
    assert_close(pl.read_parquet(tmp_path / "rates.parquet"), expected)
    others = [MODEL.estimate(data.lazy().filter(recent)) for _ in range(4)]
    for table in pl.collect_all([query, *others]):
        assert_close(table, expected)
    if not pl.__version__.startswith("1."):
        assert (
            "SELECTION"
            in MODEL.estimate(
                pl.scan_parquet(tmp_path / "rates.parquet")
                .filter(z=1)
                .rename({"n": "claims", "weight": "exposure"})
            ).explain()
        )


def test_a_claim_may_arrive_a_month_before_its_exposure():
    data, model = portfolio(0), cred.BuhlmannStraub("risk", **COUNTS, period="year")
    claims, exposure = (
        model.reduce(data.with_columns(pl.col(c) * 0)) for c in ("exposure", "claims")
    )
    with pytest.raises(cred.DataError, match="without weight"):
        model.fit(claims)
    assert_close(model.fit(claims.merge(exposure)).table, model.estimate(data))
    # Sums by period serve any model of the same columns.
    trimmed = cred.Trimmed("risk", **COUNTS, period="year", cap=5)
    assert_close(trimmed.fit(claims.merge(exposure)).table, trimmed.estimate(data))


def test_reducing_in_batches_runs_the_upstream_query_as_a_whole():
    source, reads = counting_source(portfolio(0))
    share = pl.col("exposure") / pl.col("exposure").sum()
    model = cred.BuhlmannStraub("risk", loss="claims", weight=share)
    assert_close(model.fit(source).table, model.estimate(portfolio(0)))
    assert len(reads) == 1
    with pytest.raises(cred.DataError, match="no rows"):
        model.fit(source.filter(line=9))
    with pytest.raises(cred.DataError, match="holds text"):
        MODEL.fit(source.cast({"claims": pl.String}))


def test_progress_counts_rows_then_passes_only_when_asked(capsys):
    model = cred.Additive(["risk", "region"], **COUNTS)
    with quietly():
        model.fit(portfolio(0).lazy())
        assert capsys.readouterr().err == ""
        portfolio(0).lazy().cred.fit(model, progress=True)
    shown = capsys.readouterr().err
    assert 0 <= shown.index("rows") < shown.index("passes")


ENDLESS = """
import polars as pl, polars_cred as cred
from polars.io.plugins import register_io_source
rows = pl.select(risk=pl.int_range(100_000) % 100, x=1.0)
def endless(*_):
    print("reading", flush=True)
    for _ in range(10**6):
        yield rows
source = register_io_source(endless, schema=rows.schema)
try:
    model = cred.Buhlmann("risk", ratio="x")
    {call}
except KeyboardInterrupt:
    print("stopped", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "call",
    [
        "model.fit(source)",
        "model.fit(source.group_by('risk').sum())",
        "model.estimate(source).collect()",
    ],
)
def test_ctrl_c_stops_a_fit(call):
    command = [sys.executable, "-c", ENDLESS.format(call=call)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "reading\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=20)[0] == "stopped\n"
        finally:
            process.kill()
