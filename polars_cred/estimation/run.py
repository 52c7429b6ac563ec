"""How a model's steps that are not expressions get run."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import polars as pl

from polars_cred.common.progress import Tick, no_tick
from polars_cred.errors import ConvergenceError, counted
from polars_cred.experience.layout import Layout


@dataclass(frozen=True)
class Run:
    lazy: bool
    tick: Tick = no_tick

    def step(
        self,
        cells: pl.LazyFrame,
        function: Callable[[pl.DataFrame], pl.DataFrame],
        adds: list[str],
        shape: pl.LazyFrame | None = None,
    ) -> pl.LazyFrame:
        """The cells with the Float64 columns `adds`, which `function` computes from all of them.

        If it gives other rows than the cells, `shape` has their columns.
        """
        schema: Mapping[str, pl.DataType] = {
            **(cells if shape is None else shape).collect_schema(),
            **dict.fromkeys(adds, pl.Float64()),
        }

        def conforming(collected: pl.DataFrame) -> pl.DataFrame:
            result = function(collected).select(list(schema))
            return result.with_columns(pl.col(adds).cast(pl.Float64))

        if self.lazy:
            return cells.map_batches(conforming, schema=schema)
        # In the caller's thread, where Ctrl-C reaches it.
        return conforming(cells.collect(engine="in-memory")).lazy()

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
