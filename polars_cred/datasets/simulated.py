"""A claim extract of any size, whose true risk means are known."""

import io
from pathlib import Path

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.files import PathLike, replacing

_FREQUENCY, _SEVERITY = 0.2, 1000.0


@arguments.suggesting
def simulate_claims(
    folder: PathLike,
    *,
    rows: int = 100_000,
    risks: int = 1_000,
    sectors: int = 10,
    years: int = 10,
    rows_per_part: int = 2_000_000,
    seed: int = 0,
) -> pl.DataFrame:
    """Write `part-00000.parquet`, … into `folder`, and give each risk's `true_mean`.

    Each row is a policy of a random `risk` (nested in a `sector`) and `year`, with its
    `exposure`, Poisson `claims` and their exponential amounts summed as `loss`. `true_mean` is
    the expected loss for a unit of exposure. Only one part is in memory at a time. The same
    arguments give the same files.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     truth = simulate_claims(folder, rows=500, risks=20, rows_per_part=200)
    ...     pl.read_parquet(f"{folder}/*.parquet").shape, truth.columns
    ((500, 6), ['sector', 'risk', 'true_mean'])
    """
    sizes = {"rows": rows, "risks": risks, "sectors": sectors, "years": years}
    for name, size in (sizes | {"rows_per_part": rows_per_part}).items():
        arguments.count(name, size)
    target = Path(folder)
    target.mkdir(parents=True, exist_ok=True)
    if any(target.glob("*.parquet")):
        raise FileExistsError(f"{str(target)!r} already holds Parquet files. Use an empty folder.")

    random = np.random.default_rng(seed)
    sector = np.arange(risks) % sectors
    frequency = _FREQUENCY * random.gamma(16, 1 / 16, sectors)[sector]
    frequency *= random.gamma(4, 1 / 4, risks)
    for part, start in enumerate(range(0, rows, rows_per_part)):
        size = min(rows_per_part, rows - start)
        risk = random.integers(risks, size=size)
        exposure = random.uniform(0.1, 1.0, size)
        claims = random.poisson(exposure * frequency[risk])
        columns = {
            "sector": sector[risk],
            "risk": risk,
            "year": random.integers(2015, 2015 + years, size, dtype=np.int32),
            "exposure": exposure,
            "claims": claims,
            "loss": random.gamma(claims, _SEVERITY),
        }
        pl.DataFrame(columns).write_parquet(content := io.BytesIO())
        with replacing(target / f"part-{part:05}.parquet") as file:
            file.write(content.getbuffer())
    truth = {"sector": sector, "risk": np.arange(risks), "true_mean": frequency * _SEVERITY}
    return pl.DataFrame(truth)
