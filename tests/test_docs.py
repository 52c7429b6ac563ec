"""Run the code in the README, the docs and the examples.

A page's `python` blocks run in order, in one namespace. A `text` block straight after one is what
it must print.
"""

import inspect
import re
import subprocess
import sys

import polars as pl
import pytest
from support import ROOT, portfolio

import polars_cred as cred

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def run_example(name, *arguments, cwd):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", cwd=cwd, check=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:Fitting marginal_totals before 2019")
def test_page_runs_and_its_links_hold(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    with pl.Config(tbl_width_chars=120):
        for code, printed in BLOCK.findall(text):
            exec(compile(code, str(page), "exec"), namespace)
            assert capsys.readouterr().out.strip() == printed.strip()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", text):
        assert (page.parent / target).exists(), target


def test_the_api_page_has_every_name_and_argument():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    common = inspect.signature(cred.Model).parameters
    for name in cred.__all__:
        assert f"`{name}" in page
        member = getattr(cred, name)
        if inspect.isclass(member) and issubclass(member, cred.Model) and member is not cred.Model:
            (row,) = (line for line in page.splitlines() if line.startswith(f"| `{name}` |"))
            own = set(inspect.signature(member).parameters) - set(common)
            assert own == set(re.findall(r"`(\w+)`", row)[2:]) - set(common)


def test_pricing_example_on_its_own_and_on_a_users_file(tmp_path):
    assert "1442.9" in run_example("price_portfolio.py", cwd=tmp_path).stdout
    portfolio(0).write_parquet(tmp_path / "mine.parquet")
    mine = ["mine.parquet", "--risk", "risk", "--loss", "claims", "--weight"]
    assert (
        "12 estimates" in run_example("price_portfolio.py", *mine, "exposure", cwd=tmp_path).stdout
    )
    wrong = run_example("price_portfolio.py", *mine, "exposur", cwd=tmp_path)
    assert wrong.returncode != 0
    assert "Did you mean 'exposure'" in wrong.stderr
    assert "Traceback" not in wrong.stderr
