"""One fit in progress: what it has found to say, and the count of its sweeps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import polars as pl

from polars_cred.common.progress import Tick, no_tick
from polars_cred.errors import ConvergenceError, Findings, counted
from polars_cred.experience.layout import Layout


@dataclass(frozen=True)
class Run:
    findings: Findings = field(default_factory=list)
    tick: Tick = no_tick

    def sweeps(self, most: int, what: str, cure: str = "") -> Iterator[int]:
        """Count an iteration's steps from 1. A loop that outlasts them has not converged."""
        for count in range(1, most + 1):
            self.tick(1)
            yield count
        raise ConvergenceError(
            f"{what} did not converge in {counted(most, 'iteration')}. {cure}".strip()
        )


def each_portfolio(
    layout: Layout, function: Callable[[pl.DataFrame], pl.DataFrame], cells: pl.DataFrame
) -> pl.DataFrame:
    """For an iteration that cannot run on all portfolios at once."""
    if not layout.by:
        return function(cells)
    solved = []
    for portfolio in cells.partition_by(layout.by):
        try:
            solved.append(function(portfolio))
        except ConvergenceError as error:
            where = layout.locate(portfolio[layout.by].row(0, named=True))
            raise ConvergenceError(f"For {where}: {error}") from error
    return pl.concat(solved)
