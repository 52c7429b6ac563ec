"""What a fit without cells keeps of its table. These sums add up over parts of the table."""

from dataclasses import dataclass, replace

import polars as pl

from polars_cred.results import lift
from polars_cred.results.balance import balance
from polars_cred.results.record import Record


@dataclass(frozen=True)
class TableSums:
    balance: pl.DataFrame
    observations: float
    estimates: int
    lift: pl.DataFrame

    @classmethod
    def of(
        cls, table: pl.DataFrame, by: list[pl.Series], loss: pl.Series, premium: pl.Series
    ) -> "TableSums":
        totals = balance(by, table["weight"], loss, premium)
        by_rate = lift.merged([lift.of_rows(table)])
        return cls(totals, float(table["n"].sum()), table.height, by_rate)

    def __add__(self, other: "TableSums") -> "TableSums":
        *by, weight, loss, premium, _ = pl.concat([self.balance, other.balance])
        return TableSums(
            balance(by, weight, loss, premium),
            self.observations + other.observations,
            self.estimates + other.estimates,
            lift.merged([self.lift, other.lift]),
        )

    def put_in(self, record: Record) -> Record:
        by = self.balance.columns[: len(record.by)]
        has_lift = self.lift.height and self.balance["premium"].count()
        return replace(
            record,
            balance=self.balance.sort(by) if by else self.balance,
            cell_counts={"observations": self.observations, "estimates": self.estimates},
            lift=lift.narrow_bands(self.lift) if has_lift else None,
        )
