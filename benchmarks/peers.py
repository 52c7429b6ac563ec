"""Reaching the peers, which need not be installed."""

import importlib
import shutil
import subprocess
from pathlib import Path
from types import ModuleType

import polars as pl
from harness import Bench, NotRun


def python_package(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise NotRun(f"{error.name} is not installed") from error


def require_r(package: str) -> None:
    if not shutil.which("Rscript") or rscript("-e", f'cat(system.file(package="{package}"))') == "":
        raise NotRun(f"R with {package} is not installed")


def rscript(*arguments: object) -> str:
    return subprocess.check_output(["Rscript", *map(str, arguments)], text=True)


def in_r(bench: Bench, task: str, data: pl.DataFrame) -> tuple[float, pl.Series]:
    """The time of a task in peers.R, and its answers. These are slow, so they run once."""
    given, answers = bench.folder / "given.csv", bench.folder / "answers.csv"
    data.write_csv(given)
    script = Path(__file__).with_name("peers.R")
    seconds = float(rscript(script, task, given, answers, 1))
    return seconds, pl.read_csv(answers, infer_schema_length=None)["answer"]
