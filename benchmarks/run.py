"""Run the benchmarks and print one table. See docs/benchmarks.md."""

import argparse
import os
import platform
import sys
import tempfile
import warnings
from pathlib import Path

import against_actuar
import drift
import files
import polars as pl
import policies
import python_peers
import robust
import shapes
import size
import summing
import tariffs
from harness import Bench, NotRun

import polars_cred as cred

MODULES = [
    summing,
    python_peers,
    against_actuar,
    tariffs,
    shapes,
    policies,
    drift,
    robust,
    files,
    size,
]
BENCHMARKS = {each.__name__: each for module in MODULES for each in module.BENCHMARKS}
HEADER = ["Case", "Against", "Ours", "Theirs", "Ours / theirs", "Answers differ by"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    parser.add_argument("--runs", type=int, default=5, help="each time is the median of so many")
    parser.add_argument("--data", type=Path, help="a folder with the real data sets, as Parquet")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version, to race")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cred.CredibilityWarning)

    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"Polars {pl.__version__}\n"
    )
    show(HEADER)
    show(["---"] * len(HEADER))
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.data, options.baseline, options.runs)
        for name in options.only:
            try:
                for row in BENCHMARKS[name](bench):
                    show(row.cells())
            except NotRun as reason:
                show([name, f"not run: {reason}"] + [""] * (len(HEADER) - 2))


def show(cells: list[str]) -> None:
    print("| " + " | ".join(cells) + " |")
    sys.stdout.flush()


if __name__ == "__main__":
    main()
