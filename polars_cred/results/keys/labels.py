"""Keys of any dtype: as text, in order, and as places on a scale."""

import json
from collections.abc import Sequence

import polars as pl

from polars_cred.experience.checked import portfolio_numbers
from polars_cred.experience.layout import is_band
from polars_cred.experience.rows import as_number
from polars_cred.numerics.arrays import Index, Vector


def as_text(key: pl.Series) -> pl.Series:
    """The key as text, in which distinct keys stay distinct."""
    # A Series' own methods read a name such as ^a.*$ as a pattern.
    return _as_text(key.alias("key")).alias(key.name)


def _as_text(key: pl.Series) -> pl.Series:
    if isinstance(dtype := key.dtype, pl.BaseExtension):
        key = key.ext.storage()
        if dtype.ext_name() == "pandas.interval":
            closed = json.loads(dtype.ext_metadata() or "{}").get("closed", "right")
            left, right = "(["[closed in ("left", "both")], ")]"[closed in ("right", "both")]
            return (left + joined_text(key.struct.unnest().get_columns(), ", ") + right).alias(
                key.name
            )
    if is_band(key.dtype):
        return joined_text(key.struct.unnest().get_columns(), " to ")
    if key.dtype == pl.Binary:
        return key.bin.encode("hex")
    if isinstance(key.dtype, pl.Duration | pl.Time):
        return key.dt.to_string("polars" if key.dtype == pl.Duration else "%T%.f")
    if key.dtype.is_nested():
        return pl.Series(key.name, list(map(str, key)))
    return key.cast(pl.String)


def joined_text(keys: Sequence[pl.Series], separator: str) -> pl.Series:
    """Several keys as one text. If that could make two alike, each is quoted."""
    texts = pl.DataFrame({str(index): as_text(key) for index, key in enumerate(keys)})
    joined = texts.select(pl.concat_str(pl.all(), separator=separator)).to_series()
    if len(keys) == 1 or joined.n_unique() == texts.n_unique():
        return joined
    quoted = '"' + pl.all().str.replace_all('"', '""') + '"'
    return texts.select(pl.concat_str(quoted, separator=separator)).to_series()


def natural_order(labels: pl.Expr) -> pl.Expr:
    """Text that sorts as a person would sort the labels: B2 before B10."""
    padded = labels.cast(pl.String).str.replace_all("([0-9]+)", "0" * 20 + "${1}")
    return padded.str.replace_all("0*([0-9]{20})", "${1}")


def portfolio_of_rows(table: pl.DataFrame, keys: int) -> pl.Series:
    """Each row's portfolio, from 0. The table starts with this many keys, and is sorted by them."""
    names = [str(index) for index in range(keys)]
    first = pl.DataFrame(
        [
            pl.int_range(table.height, eager=True),
            *(table[:, i].alias(n) for i, n in enumerate(names)),
        ]
    )
    return pl.Series(portfolio_numbers(first, names))


def rows_in(keys: Sequence[pl.Series], table: pl.DataFrame) -> Index:
    """For each row of a table that has columns like these distinct keys, its place among them."""
    known = pl.DataFrame({str(index): key for index, key in enumerate(keys)})
    asked = pl.DataFrame(
        {str(index): table[key.name].cast(key.dtype) for index, key in enumerate(keys)}
    )
    found = asked.join(known.with_row_index(), on=known.columns, how="left", maintain_order="left")
    return found["index"].cast(pl.Int64).fill_null(-1).to_numpy()


def position_of(key: pl.Series) -> Vector | None:
    """Numbers, dates in days, or an Enum's places. None if the labels have no order."""
    key = key.alias("key")
    if isinstance(key.dtype, pl.Enum):
        return key.to_physical().cast(pl.Float64).to_numpy()
    if not (key.dtype.is_numeric() or isinstance(key.dtype, pl.Date | pl.Datetime)):
        return None
    # As a Float32, 0.1 is not the 0.1 that a user types.
    key = as_text(key).cast(pl.Float64) if key.dtype == pl.Float32 else key
    return pl.select(as_number(pl.lit(key), key.dtype, "", dates=True)).to_series().to_numpy()
