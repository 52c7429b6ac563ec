"""Held-out estimates and cross-validation."""

import re

import numpy as np
import polars as pl
import pytest
from cases import CASES
from support import (
    assert_close,
    close,
    counting_source,
    example,
    portfolio,
    quietly,
    shared_file,
    through_libreoffice,
)

import polars_cred as cred

COUNTS = {"loss": "claims", "weight": "exposure"}
MODEL = cred.BuhlmannStraub("risk", **COUNTS)
DATA = portfolio(0, 700).with_columns(fold=pl.int_range(pl.len()) % 2)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_held_out_equals_refitting(case):
    model, late = case.model(by="line"), DATA.with_columns(pl.col("year").clip(lower_bound=2018))
    with quietly():
        by_fold = DATA.cred.held_out(model, folds="fold")
        rows = DATA.filter(fold=1)
        # The past of a risk that drifts is not priced, but its next period.
        expected = model.fit(DATA.filter(fold=0)).predict(
            rows.drop("year") if model.period else rows
        )
        assert by_fold.filter(fold=1)["estimate"].to_list() == close(
            expected["estimate"], 10 * case.tolerance
        )
        by_period = late.cred.held_out(model, period="year")
        expected = model.fit(late.filter(pl.col("year") < 2020)).predict(late.filter(year=2020))
    assert_close(by_period.filter(year=2020), expected, 10 * case.tolerance)
    assert by_period.filter(year=2018)["estimate"].count() == 0


@pytest.mark.parametrize(
    ("split", "changed"),
    [({"folds": "fold"}, pl.col("fold") == 1), ({"period": "year"}, pl.col("year") == 2018)],
)
def test_a_rows_own_losses_do_not_reach_it(split, changed):
    louder = DATA.with_columns(pl.col("claims") * (1 + 9 * changed))
    before, after = (rows.cred.held_out(MODEL, **split)["estimate"] for rows in (DATA, louder))
    own = DATA.select(changed).to_series()
    assert after.filter(own).to_list() == close(before.filter(own), 1e-12)
    assert (after - before).abs().max() > 1


def test_folds_are_seeded_lazy_and_read_once():
    source, reads = counting_source(DATA)
    query = source.cred.held_out(MODEL, folds=4, name="feature")
    assert reads == []
    assert_close(query.collect(), cred.held_out(DATA, MODEL, folds=4, name="feature"))
    assert len(reads) == 1
    assert query.collect().n_unique(["risk", "feature"]) == 4 * 12
    assert not query.collect().equals(cred.held_out(DATA, MODEL, folds=4, seed=1, name="feature"))


def test_a_claim_stays_in_the_fold_of_its_exposure():
    stacked = pl.concat([DATA.with_columns(pl.col(name) * 0) for name in ("claims", "exposure")])
    model = cred.BuhlmannStraub("risk", **COUNTS, period="year")
    assert stacked.cred.held_out(model, folds=3).n_unique(["risk", "year", "estimate"]) == 72
    assert_close(stacked.cred.cross_validate(model), DATA.cred.cross_validate(model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"folds": 700}, "leaving one out"),
        ({"folds": pl.int_range(pl.len())}, "leaving one out"),
        ({"folds": pl.col("fold").replace(0, None)}, "null in 350 rows"),
        ({"period": "risk"}, "is a key"),
        ({"folds": 2, "name": "claims"}, "already has"),
    ],
)
def test_what_held_out_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        DATA.cred.held_out(MODEL, **options)


def test_invalid_rows_are_an_error_and_not_a_null():
    with pytest.raises(cred.DataError, match="negative weight"):
        DATA.with_columns(pl.col("exposure") - 2).cred.held_out(MODEL, period="year")


def test_cross_validation_scores_the_held_out_rows():
    scores = DATA.cred.cross_validate({"it": MODEL}, folds=3, seed=2)
    rows = DATA.cred.held_out(MODEL, folds=3, seed=2)
    w, y, mean = (
        rows[name].to_numpy().astype(float) for name in ("exposure", "claims", "estimate")
    )
    found = scores.filter(pl.col("fold").is_null(), model="it").row(0, named=True)
    assert found["squared_error"] == close(np.average((y / w - mean) ** 2, weights=w))
    assert found["deviance"] == close(
        2 * np.sum(y * np.log(np.maximum(y, 1) / w / mean) - y + w * mean) / w.sum()
    )
    # A flat rate has one value in each fold, which tells the folds apart.
    flat = cred.BuhlmannStraub("risk", loss="claims", weight="exposure", k=1e30)
    fold = DATA.cred.held_out(flat, folds=3, seed=2)["estimate"].round(9)
    ginis, pairs = [], []
    for part in rows.with_columns(fold=fold).partition_by("fold"):
        lorenz = part.group_by("estimate").agg(pl.sum("exposure", "claims")).sort("estimate")
        across, up = (np.append(0, sums.cum_sum() / sums.sum()) for sums in lorenz[:, 1:])
        ginis.append(1 - np.sum(np.diff(across) * (up[1:] + up[:-1])))
        pairs.append(part["exposure"].sum() * part["claims"].sum())
    assert len(ginis) == 3
    assert found["gini"] == close(np.average(ginis, weights=pairs))
    assert scores["fold"].to_list() == [1, 2, 3, None] * 3
    assert scores.filter(model="collective_mean")["gini"][:3].abs().max() < 1e-12


def test_the_baselines_come_from_the_other_folds():
    scores = (
        DATA.lazy()
        .cred.cross_validate(cred.BuhlmannStraub("risk", **COUNTS, k=0), folds="fold")
        .collect()
    )
    assert_close(
        *(scores.filter(model=name).drop("model") for name in ("buhlmann_straub", "own_mean"))
    )
    flat = DATA.filter(fold=0).select(pl.sum("claims") / pl.sum("exposure")).item()
    rows = DATA.filter(fold=1)
    assert scores.filter(model="collective_mean", fold=1)["actual_to_expected"].item() == close(
        rows["claims"].sum() / flat / rows["exposure"].sum()
    )


def test_folds_warn_that_they_cannot_price_drift():
    model = cred.Evolutionary("state", ratio="average_claim", weight="claims", period="quarter")
    with pytest.warns(cred.CredibilityWarning, match="Use `backtest`"):
        cred.datasets.hachemeister().cred.held_out(model, folds=2)


def test_the_filed_belgian_tariff_keeps_its_gain_in_under_twenty_pages(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with quietly():
        example("filed_tariff").main(shared_file("data/belgian_motor.parquet").parent)
    assert int(re.search(r"keeps (\d+)%", capsys.readouterr().out)[1]) >= 95
    (printed,) = through_libreoffice([tmp_path / "filing.xlsx"], "pdf")
    assert 10 < len(re.findall(rb"/Type\s*/Page\b", printed.read_bytes())) < 20
