"""One fit in a process of its own, so that its peak memory can be read. Run by size.py."""

import json
import sys
import time
import warnings
from pathlib import Path

import polars as pl
from harness import COLUMNS

import polars_cred as cred

MODELS = {
    "`buhlmann_straub`": cred.BuhlmannStraub("risk", **COLUMNS),
    "`buhlmann_straub` with `period`": cred.BuhlmannStraub("risk", **COLUMNS, period="year"),
    "`hierarchical`": cred.Hierarchical(["sector", "risk"], **COLUMNS),
    "`multiplicative`": cred.Multiplicative(["sector", "year"], loss="claims", weight="exposure"),
}


def peak_gigabytes() -> float:
    # Not getrusage: its peak is inherited from the parent process.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e9


if __name__ == "__main__":
    warnings.simplefilter("ignore", cred.CredibilityWarning)
    name, driver, *files = sys.argv[1:]
    model, scan, start = MODELS[name], pl.scan_parquet(files), time.perf_counter()
    if driver == "fit":
        model.fit(scan, progress=False)
    else:
        model.estimate(scan).collect()
    print(json.dumps([time.perf_counter() - start, peak_gigabytes()]))
