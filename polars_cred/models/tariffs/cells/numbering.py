"""Give a level the same number in every shard.

A shard first numbers its own levels, and lists them in a small table. Only those tables are brought
together.
"""

from collections.abc import Mapping, Sequence

import polars as pl

from polars_cred.experience.numbering import Numbers, one_of_each
from polars_cred.results.keys.labels import rows_in
from polars_cred.shards.batches import compact
from polars_cred.shards.store import Shard, Shards

Tables = dict[str, pl.DataFrame]


def own_numbers(
    name: str, numbers: Numbers, keys: Mapping[str, pl.Series], dtypes: pl.Schema | None = None
) -> Shard:
    """A shard's column `name`, and its table. The numbers must be in the order of the keys."""
    rows = one_of_each(numbers)
    table = pl.DataFrame({column: key.gather(rows) for column, key in keys.items()})
    table = table.cast({column: dtypes[column] for column in keys}) if dtypes else table
    return {name: compact(*numbers), _table(name): table}


def share_numbers(shards: Shards, names: Sequence[str]) -> Tables:
    """Renumber these columns from `own_numbers`. A number is then a row of the column's table."""

    def merge(one: Tables, other: Tables) -> Tables:
        both = {name: pl.concat([one[name], other[name]]) for name in names}
        return {name: table.unique() for name, table in both.items()}

    tables = shards.total(lambda shard: {name: shard[_table(name)] for name in names}, merge)
    if is_shared := len(shards) > 1:
        tables = {name: table.sort(table.columns) for name, table in tables.items()}

    def renumbered(shard: Shard) -> Shard:
        columns = dict(shard)
        for name, table in tables.items():
            own = columns.pop(_table(name))
            if is_shared and own.height < table.height:
                columns[name] = compact(rows_in(table.get_columns(), own), table.height)[
                    shard[name]
                ]
        return columns

    shards.update(renumbered)
    return tables


def _table(name: str) -> str:
    return f"table of {name}"
