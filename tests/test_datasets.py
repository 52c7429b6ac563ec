import polars as pl
import pytest

import polars_cred as cred


def test_simulator_is_seeded_and_writes_parts(tmp_path):
    def simulate(name, seed):
        cred.datasets.simulate_claims(tmp_path / name, rows=250, rows_per_part=100, seed=seed)
        return pl.read_parquet(tmp_path / name / "*.parquet")

    first = simulate("a", 1)
    assert (first.height, len(list((tmp_path / "a").iterdir()))) == (250, 3)
    assert first.equals(simulate("b", 1))
    assert not first.equals(simulate("c", 2))
    with pytest.raises(FileExistsError, match="already holds"):
        simulate("a", 1)
