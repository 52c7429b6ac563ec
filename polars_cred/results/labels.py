"""Keys of any dtype: as text, and matched between a fit and a new frame."""

import json
from collections.abc import Sequence

import polars as pl

from polars_cred.errors import DataError
from polars_cred.experience.checked import portfolio_numbers
from polars_cred.experience.layout import is_band, is_text, show
from polars_cred.experience.report import folded
from polars_cred.experience.rows import as_number
from polars_cred.numerics.arrays import Index, Vector


def as_text(key: pl.Series) -> pl.Series:
    """Distinct keys stay distinct."""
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
    """Each row's number, from 0, for the first so many columns, by which the table is sorted."""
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


def positions(fitted: pl.Series, new: pl.Expr, dtype: pl.DataType) -> tuple[Vector, pl.Expr]:
    """The fit's ordered labels and the frame's, on one scale. Null where a label has no place."""
    if isinstance(fitted.dtype, pl.Enum):
        labels = fitted.dtype.categories
        new = new.cast(pl.String).replace_strict(
            labels, range(len(labels)), default=None, return_dtype=pl.Float64
        )
        return fitted.alias("key").to_physical().cast(pl.Float64).to_numpy(), new
    if is_text(dtype) and fitted.dtype.is_numeric():
        fitted = fitted.cast(pl.Float64)
    known, new = comparable(fitted, new, dtype)
    old, new = (as_number(each, known.dtype, "", dates=True) for each in (pl.lit(known), new))
    return pl.select(old).to_series().to_numpy(), new.fill_nan(None)


def comparable(fitted: pl.Series, new: pl.Expr, dtype: pl.DataType) -> tuple[pl.Series, pl.Expr]:
    """The fit's labels and the frame's in one dtype, so that 7 finds '007'."""
    if dtype == fitted.dtype:
        return fitted, new
    if dtype == pl.Null:
        return fitted, new.cast(fitted.dtype)
    common = _common_dtype(fitted.name, fitted.dtype, dtype)
    fitted, name = fitted.alias("fitted"), fitted.name
    converted = pl.select(_convert(pl.lit(fitted), fitted.dtype, common)).to_series()
    readable = converted.is_not_null()
    if not readable.any() or converted.drop_nulls().n_unique() < fitted.filter(readable).n_unique():
        raise DataError(
            f"Column {name!r} is {dtype} here, and the fit's labels, such as {fitted[0]!r}, "
            f"cannot be told apart as {dtype}. Give the column the labels that were fitted."
        )
    return converted, _convert(new, dtype, common)


def doubt_about(fitted: pl.Series, new: pl.Series) -> str | None:
    """Why some of the new labels, which count as unseen, may not be meant to."""
    where = f"Column {fitted.name!r} has"
    fitted = fitted.alias("fitted")
    if new.has_nulls():
        return f"{where} nulls"
    new = new.unique()
    known, convert = comparable(fitted, pl.lit(new), new.dtype)
    converted = pl.select(convert).to_series()
    if converted.has_nulls():
        example = show(new.filter(converted.is_null())[0])
        return f"{where} labels such as {example}, unlike the fit's {show(fitted[0])}"
    if not (is_text(new.dtype) and is_text(fitted.dtype)):
        return None
    known, converted = known.cast(pl.String), converted.cast(pl.String)
    unseen = converted.filter(~converted.is_in(known.implode()))
    if unseen.is_empty():
        return None
    alike = unseen.filter(
        pl.select(folded(pl.lit(unseen)).is_in(folded(pl.lit(known)).implode())).to_series()
    )
    return (
        f"{where} {alike[0]!r}, a fitted label but for its case or spaces" if len(alike) else None
    )


def _common_dtype(name: str, one: pl.DataType, other: pl.DataType) -> pl.DataType:
    typed = [dtype for dtype in (one, other) if not is_text(dtype)]
    if not typed:
        return pl.String()
    if all(dtype.is_integer() or dtype == pl.Boolean for dtype in typed):
        return pl.Int128()
    if all(dtype.is_numeric() for dtype in typed):
        return pl.Float32() if pl.Float32 in typed else pl.Float64()
    if all(isinstance(dtype, pl.Date | pl.Datetime) for dtype in typed):
        # Two zoned times are instants. Otherwise they are compared as clocks show them.
        zones = [getattr(dtype, "time_zone", None) for dtype in (one, other)]
        return pl.Datetime("us", "UTC" if all(zones) else None)
    raise DataError(f"Column {name!r} was {one} in the fit and is {other} here. Cast it first.")


def _convert(labels: pl.Expr, dtype: pl.DataType, common: pl.DataType) -> pl.Expr:
    if is_text(dtype):
        labels = labels.cast(pl.String)
        if common.is_temporal():
            formats = ["%F", "%F %T%.f", "%FT%T%.f"]
            labels = pl.coalesce(labels.str.to_datetime(form, strict=False) for form in formats)
        elif common.is_integer():
            labels = (
                labels.str.strip_chars().str.to_lowercase().replace({"true": "1", "false": "0"})
            )
            labels = labels.str.replace(r"\.0*$", "")
    elif isinstance(dtype, pl.Datetime) and getattr(common, "time_zone", None) is None:
        labels = labels.dt.replace_time_zone(None)
    return labels.cast(common, strict=False)
