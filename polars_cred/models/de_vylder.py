"""De Vylder's (1977) two-way iterative credibility. See docs/models/de-vylder.md."""

from dataclasses import dataclass
from typing import ClassVar

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import Groups, quotient
from polars_cred.estimation import tables
from polars_cred.estimation.contract import Levels
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import observed, weight
from polars_cred.models.buhlmann_straub import (
    OneLevel,
    between,
    collective,
    short,
    squared_error,
    z,
)

u, v, beta, gamma = pl.col("u"), pl.col("v"), pl.col("beta"), pl.col("gamma")
_SHARES = {
    "share_own": "observed",
    "share_row": "row_mean",
    "share_column": "column_mean",
    "share_overall": "collective",
}


@dataclass(frozen=True, eq=False, repr=False)
class DeVylder(OneLevel):
    """Blend each cell of a two-way table with its row, its column and the whole.

    Args:
        row: The column that holds the first rating factor.
        column: The column that holds the second.

    The other arguments are those of `BuhlmannStraub`, with the cells as risks.

    >>> import polars_cred as cred
    >>> model = cred.DeVylder("a", "b", ratio="average_claim", weight="claims", k=300)
    >>> round(model.estimate(cred.datasets.gisler_muller())["share_own"][3], 2)
    0.97
    """

    row: str
    column: str

    _title: ClassVar[str] = "De Vylder's two-way credibility"
    _unit: ClassVar[str] = "cell"

    def _key_names(self) -> tuple[str, ...]:
        return arguments.names("row and column", (self.row, self.column))

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        by = self._layout().by
        row, column = Groups([*by, "key_0"]), Groups([*by, "key_1"])
        cells = self._credibility(cells, run).with_columns(
            # The z of the *other* cells in the row and in the column.
            u=(row.sum(z) - z).clip(lower_bound=0),
            v=(column.sum(z) - z).clip(lower_bound=0),
            row_mean=pl.coalesce(row.mean(observed, z), row.mean(observed, weight)),
            column_mean=pl.coalesce(column.mean(observed, z), column.mean(observed, weight)),
        )
        d = u * v * z * (u + v) + u * v * (1 + z) ** 2 + z * (u + v)
        cells = cells.with_columns(
            beta=quotient(z * v * (1 + u) * (u + z), d).fill_null(z / 2),
            gamma=quotient(z * u * (1 + v) * (v + z), d).fill_null(z / 2),
        ).with_columns(
            share_own=z * (beta + gamma),
            share_row=(1 - z) * beta,
            share_column=(1 - z) * gamma,
            share_overall=(1 - beta - gamma).clip(lower_bound=0),
        )
        estimate = collective + pl.sum_horizontal(
            pl.col(share) * (pl.col(mean) - collective) for share, mean in _SHARES.items()
        )
        error = pl.col("squared_error")
        cells = cells.with_columns(
            estimate=estimate,
            squared_error=pl.when(z == 1).then(squared_error()).otherwise(self._error(row, column)),
        ).with_columns(
            std_error=pl.when(~short).then(self._for_its_mean(error).sqrt()),
            r=pl.when(~short & error.is_not_null()).then(
                (quotient(error, squared_error()) - 1).fill_null(0.0)
            ),
        )
        return self._diagnosed(cells, run)

    def _error(self, row: Groups, column: Groups) -> pl.Expr:
        """Section 4.3's mean squared error, written to hold for every kind of collective."""
        # A cell's coefficient in the row's or the column's term is its z times these.
        in_row = quotient(pl.col("share_row"), u + z).fill_null(0.0)
        in_column = quotient(pl.col("share_column"), v + z).fill_null(0.0)
        own = in_row + in_column + beta + gamma
        known_collective = u * in_row**2 + v * in_column**2 + z * own**2 - 2 * z * own + 1

        # Each cell's coefficient in the collective.
        g = pl.lit(0.0) * z
        if self.collective == "credibility":
            g = quotient(z, pl.col("total_z")).fill_null(0.0)
        elif self.collective == "weighted":
            g = quotient(weight, pl.col("total_weight"))
        covariance = in_row * row.sum(g) + in_column * column.sum(g) + (beta + gamma - 1) * g
        overall = pl.col("share_overall")
        error = between * (known_collective + 2 * overall * covariance)
        return (error + overall**2 * pl.col("collective_variance")).clip(lower_bound=0)

    def _columns(self) -> list[str]:
        return ["z", "std_error", *_SHARES, "row_mean", "column_mean", "r"]

    def _levels(self, solved: pl.DataFrame) -> Levels:
        return {
            name: tables.level(solved, self._layout(), [key], **{mean: pl.first(mean)})
            for name, key, mean in [
                (self.row, "key_0", "row_mean"),
                (self.column, "key_1", "column_mean"),
            ]
        }
