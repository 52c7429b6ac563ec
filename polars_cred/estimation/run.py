"""One fit in progress: its diagnostics so far, and the count of its sweeps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import polars as pl

from polars_cred.common.progress import Tick, no_tick
from polars_cred.diagnostics import Diagnostic
from polars_cred.errors import ConvergenceError, counted
from polars_cred.experience.layout import Layout
from polars_cred.numerics.arrays import Index, Mask
from polars_cred.shards.store import Shards


@dataclass
class Run:
    diagnostics: list[Diagnostic] = field(default_factory=list)
    tick: Tick = no_tick
    # Whether this is the severity of a product, which should not be told to fit claim sizes apart.
    is_severity: bool = False
    # If every `by` portfolio has too little data, the diagnostic that says so.
    nothing_fitted: Diagnostic | None = None
    # What a model's `_solve` has for the fit that a row for each key cannot hold.
    levels: dict[str, pl.DataFrame] = field(default_factory=dict)
    observed_points: pl.DataFrame | None = None
    # False for a tariff that keeps only sums. It can then give its table in shards, to a product.
    keeps_cells: bool = True
    table: Callable[[], Shards] | None = None

    def sweeps(self, most: int) -> Iterator[int]:
        """Count an iteration's steps from 1."""
        for count in range(1, most + 1):
            self.tick(1)
            yield count


class Unsettled(ConvergenceError):
    """The portfolio at `place` did not converge. `naming_portfolios` adds its keys."""

    def __init__(self, place: int, message: str) -> None:
        super().__init__(message)
        self.place = place

    @classmethod
    def check(cls, settled: Mask, places: Index, what: str, most: int, cure: str = "") -> None:
        if not settled.all():
            message = f"{what} did not converge in {counted(most, 'iteration')}. {cure}"
            raise cls(int(places[~settled][0]), message.strip())


@contextmanager
def naming_portfolios(cells: pl.LazyFrame, layout: Layout) -> Iterator[None]:
    try:
        yield
    except Unsettled as error:
        where = ""
        if layout.by:
            portfolios = cells.select(layout.by).unique().sort(layout.by).collect()
            where = f"For {layout.locate(portfolios.row(error.place, named=True))}: "
        raise ConvergenceError(f"{where}{error}") from None
