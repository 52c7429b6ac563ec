"""A tariff is the same in one shard or many: in memory, in temporary files and on Dask."""

import errno
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from motor import COUNTS, FREQUENCY, FULL, PRODUCT, ROWS, SEVERITIES, SEVERITY
from support import assert_close, close, counting_source
from test_without_cells import assert_all_but_the_table

import polars_cred as cred
from polars_cred.shards import batches, regrouping
from polars_cred.shards.regrouping import FRAME
from polars_cred.shards.store import InMemory

pytestmark = pytest.mark.filterwarnings("ignore::polars_cred.CredibilityWarning")

# Some rows are empty, and some invalid in several ways. One label is mistyped.
_ROW = pl.int_range(pl.len())
MESSY = ROWS.with_columns(
    years=pl.when(_ROW % 97 == 0).then(0.0).when(_ROW % 211 == 1).then(-1.0).otherwise("years"),
    sex=pl.when(_ROW % 501 == 7).then(None).when(_ROW == 4_000).then(pl.lit("F")).otherwise("sex"),
)
# Each claim is a row of its own, far from its exposure.
APART = pl.concat([ROWS.with_columns(claims=0 * pl.col("claims")), ROWS.with_columns(years=0.0)])
# The totals force the young in the first places to a rate of 0, and one size has no claims.
_NORTH, _YOUNG = pl.col("place") < 6, pl.col("age") < 30
FORCED = ROWS.filter(_YOUNG | ~_NORTH).with_columns(
    claims=pl.col("claims") * (_NORTH | ~_YOUNG) * (pl.col("size") != "tiny")
)
OUTLIER = ROWS.with_columns(cost=pl.col("cost") * pl.when(_ROW == 1_000).then(3e3).otherwise(1))
ON_BASE = cred.Multiplicative(
    ["sex", "size", "age"], fixed="sex", base_rate="base", regressors="year", **COUNTS
)
CASES = {
    "shapes": (FULL(by="line"), ROWS),
    "base rate": (ON_BASE, ROWS),
    "a slope for every row": (cred.Multiplicative("sex", regressors="base", **COUNTS), ROWS),
    "additive": (cred.Additive(["sex", "place"], regressors="age", by="line", **COUNTS), ROWS),
    "marginal": (cred.Additive(["sex", "place", "age"], method="marginal", **COUNTS), ROWS),
    "nested": (cred.Multiplicative(["sex", "place", ("place", "year")], **COUNTS), ROWS),
    "cap": (cred.Multiplicative(["sex", "age", "place"], cap=300, **SEVERITIES), ROWS),
    "large claim": (cred.Multiplicative(["sex", "age", "place"], **SEVERITIES), OUTLIER),
    "messy": (cred.Multiplicative(["sex", "age", "place"], on_invalid="drop", **COUNTS), MESSY),
    "period": (cred.Multiplicative(["sex", "age", "place"], period="year", **COUNTS), APART),
    "boundary": (cred.MarginalTotals(["sex", "age", "place", "size"], **COUNTS), FORCED),
    "product": (PRODUCT, ROWS),
    "product on a base rate": (cred.combine(frequency=ON_BASE, severity=SEVERITY), ROWS),
}


def in_small_shards(monkeypatch, rows=150):
    monkeypatch.setattr(regrouping, "SHARD_ROWS", rows)


def assert_same_fit(small, full, name, folder):
    if name == "boundary":
        # The effects are not unique there, but the prices of the observed cells are.
        assert small.warnings == full.warnings
        rates = (each.predict(FORCED)["estimate"] for each in (small, full))
        np.testing.assert_allclose(*rates, rtol=1e-6, atol=1e-9)
    else:
        assert_all_but_the_table(small, full, folder, 1e-6)


@pytest.mark.parametrize("name", CASES)
def test_shards_in_memory_and_in_files_give_the_fit_of_one_frame(name, tmp_path, monkeypatch):
    model, rows = CASES[name]
    whole = model.fit(rows)
    in_small_shards(monkeypatch, 400)
    assert_close(model.fit(rows).table[:, :7], whole.table[:, :7], 1e-6)
    source, reads = counting_source(rows)
    assert_same_fit(model.fit(source, cells=False), whole, name, tmp_path)
    assert len(reads) == 1


def test_the_cases_reach_the_warnings_that_they_are_for():
    for name, text in [
        ("boundary", "on the boundary"),
        ("large claim", "A few large observations"),
        ("messy", "a null key"),
        ("messy", "differ only in case"),
    ]:
        model, rows = CASES[name]
        assert any(text in warning for warning in model.fit(rows).warnings)


@pytest.mark.parametrize("name", CASES)
def test_cells_on_the_workers_give_the_fit_of_one_frame(name, tmp_path, client, monkeypatch):
    model, rows = CASES[name]
    whole = model.fit(rows)
    # The files' dtypes differ, as those of two months may.
    rows[::2].write_parquet(tmp_path / "0.parquet")
    rows[1::2].cast({"age": pl.Int32}).write_parquet(tmp_path / "1.parquet")
    in_small_shards(monkeypatch, 3_000 if name == "shapes" else 1_500)
    fit = cred.fit_distributed(model, tmp_path, client, cells=False)
    assert_same_fit(fit, whole, name, tmp_path)


def test_a_worker_lost_between_two_passes_changes_nothing(tmp_path, client, monkeypatch):
    model = cred.Multiplicative(["age", "sex", "place", "size"], **COUNTS)
    whole, passes, total = model.fit(ROWS), [], batches.total
    ROWS.write_parquet(tmp_path / "policies.parquet")

    def losing_a_worker(*arguments):
        passes.append(None)
        if len(passes) == 9:
            holding = max(client.has_what().items(), key=lambda each: len(each[1]))[0]
            client.restart_workers([holding])
        return total(*arguments)

    in_small_shards(monkeypatch, 1_000)
    monkeypatch.setattr(batches, "total", losing_a_worker)
    fit = cred.fit_distributed(model, tmp_path, client, cells=False, rows_per_task=2_000)
    assert len(passes) > 9
    assert_close(fit.relativities(), whole.relativities(), 1e-7)


@pytest.mark.parametrize("most_at_once", [128, 2])
def test_regrouping_keeps_every_row_and_puts_each_key_in_one_shard(most_at_once, monkeypatch):
    in_small_shards(monkeypatch, 500)
    monkeypatch.setattr(regrouping, "_MOST_AT_ONCE", most_at_once)
    shards = InMemory({FRAME: each} for each in ROWS.with_row_index().iter_slices(400))
    frames = regrouping.regrouped(shards, ["age", "place"], pl.concat).total(lambda s: [s[FRAME]])
    assert len(frames) >= 12 and max(map(len, frames)) < 750
    assert pl.concat(frames).sort("index").drop("index").equals(ROWS)
    assert sum(each.n_unique(["age", "place"]) for each in frames) == ROWS.n_unique(
        ["age", "place"]
    )


def test_experience_can_be_fitted_without_cells(tmp_path):
    for model in FREQUENCY, PRODUCT:
        small = model.fit(model.reduce(ROWS), cells=False)
        assert_all_but_the_table(small, model.fit(ROWS), tmp_path, 1e-6)


def test_what_needs_all_the_cells_is_refused_by_name_before_any_row_is_read():
    source, reads = counting_source(ROWS)
    reml, one_way = (
        cred.Additive("sex", method="reml", **COUNTS),
        cred.Buhlmann("sex", ratio="cost"),
    )
    for model, message in [
        (reml, 'method="reml" needs all the cells'),
        (cred.combine(reml, SEVERITY), 'method="reml" needs all the cells'),
        (one_way, "cells=False is for"),
        (cred.combine(FREQUENCY, one_way), "cells=False is for"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(source, cells=False)
    with pytest.raises(TypeError, match="cells"):
        FREQUENCY.fit(source, cells="no")
    assert not reads


@pytest.mark.skipif(sys.platform != "linux", reason="open files are listed in Linux's /proc")
@pytest.mark.parametrize("ending", [None, KeyboardInterrupt, MemoryError])
def test_temporary_files_have_no_name_and_are_closed(ending, tmp_path, monkeypatch):
    def open_files():
        links = (os.readlink(each) for each in Path("/proc/self/fd").iterdir() if each.exists())
        return [link for link in links if link.startswith(str(tmp_path))]

    seen, total = [], batches.total

    def watching(*arguments):
        seen.append((open_files(), list(tmp_path.iterdir())))
        if ending and len(seen) == 9:
            raise ending
        return total(*arguments)

    in_small_shards(monkeypatch, 1_000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(batches, "total", watching)
    if ending:
        with pytest.raises(ending) as kept:
            FREQUENCY.fit(ROWS, cells=False)
        assert kept.traceback
    else:
        kept = FREQUENCY.fit(ROWS, cells=False)
    assert all(files and not named for files, named in seen)
    assert not open_files()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "r+b", 0))  # noqa: SIM115
    with pytest.raises(OSError, match="no room left.*set TMPDIR") as caught:
        FREQUENCY.fit(ROWS, cells=False)
    assert caught.value.errno == errno.ENOSPC


def test_the_lift_of_very_many_estimates_is_close_to_the_exact_one(monkeypatch):
    model = cred.Multiplicative(["age", "sex", "place", "size"], **COUNTS)
    exact = model.fit(ROWS)._record.table.sort("estimate")
    monkeypatch.setattr("polars_cred.results.lift._MOST_ESTIMATES", 10)
    lift = model.fit(ROWS, cells=False)._record.lift
    lowest = exact.filter(pl.col("weight").cum_sum() <= pl.sum("weight") / 2)
    assert lift["expected"][: lift.height // 2].sum() == close(
        lowest["weight"].dot(lowest["estimate"]), 2e-3
    )
