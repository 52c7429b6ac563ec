"""The balance and the lift of a product of tariffs that keeps no cells.

They are sums over the product's table, which is made one shard at a time.
"""

from dataclasses import replace

import polars as pl

from polars_cred.common.frames import with_names
from polars_cred.results.products.combination import has_all, premiums, table_of, with_losses
from polars_cred.results.record import Record
from polars_cred.results.table_sums import TableSums
from polars_cred.shards.regrouping import FRAME, regrouped
from polars_cred.shards.store import Shard, Shards

_VALUES = ["n", "weight", "observed", "estimate"]


def with_table_sums(record: Record, frequency: Shards | None, joint: Shards | None) -> Record:
    """Each of the two has frames with all the keys under the user's names, if it is at hand.

    `frequency` has that part's table, and `joint` the joint cells.
    """
    names, roles = record.by + record.keys, record.roles
    keys = [str(index) for index in range(len(names))]
    sources = {"frequency": frequency, "joint": joint}
    stacked = [_marked(each, name, names) for name, each in sources.items() if each is not None]
    if not stacked:
        return record
    shards, at_hand = stacked[0], {name for name, each in sources.items() if each is not None}
    if len(stacked) > 1:
        shards.take_over(stacked[1])
        shards = regrouped(shards, keys, pl.concat)
    # The parts' own sums are large, and are not needed here.
    bare = [replace(part, cell_sums=None, lift=None) for part in record.parts]
    by = record.by

    def sums_of(shard: Shard) -> TableSums:
        rows = {
            name: with_names(shard[FRAME].filter(source=name).drop("source"), names)
            for name in at_hand
        }
        parts = list(bare)
        if "frequency" in rows:
            parts[roles.frequency] = replace(parts[roles.frequency], table=rows["frequency"])
        table = table_of(parts, roles, names, rows.get("joint"))
        unknown = table["weight"].clear(table.height)
        premium = premiums(parts, roles, table, names)
        return TableSums.of(table, [table[name] for name in by], unknown, premium)

    record = shards.total(sums_of).put_in(record)
    return replace(record, balance=with_losses(record.balance, record.parts, roles, by))


def needs_frequency(record: Record) -> bool:
    """Whether the product's table has the rows of the frequency's."""
    return has_all(record.parts[record.roles.frequency], record.by + record.keys)


def _marked(shards: Shards, source: str, names: list[str]) -> Shards:
    def marked(shard: Shard) -> Shard:
        frame: pl.DataFrame = shard[FRAME]
        keys = {str(index): frame[name] for index, name in enumerate(names)}
        unknown = frame["weight"].clear(frame.height)
        values = {name: frame.get_column(name, default=unknown) for name in _VALUES}
        kind = pl.lit(source, pl.Enum(["frequency", "joint"]))
        return {FRAME: pl.DataFrame(keys | values).with_columns(source=kind)}

    return shards.map(marked, consume=True)
