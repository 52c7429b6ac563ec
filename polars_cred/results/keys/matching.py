"""Match a fit's keys with a new frame's, whatever their dtypes, and never by rounding."""

from collections.abc import Sequence

import polars as pl

from polars_cred.errors import DataError, show
from polars_cred.experience.input_report import folded
from polars_cred.experience.layout import is_text
from polars_cred.experience.rows import as_number
from polars_cred.numerics.arrays import Vector

_BITS = {"Float16": 11, "Float32": 24, "Float64": 53}


def positions(fitted: pl.Series, new: pl.Expr, dtype: pl.DataType) -> tuple[Vector, pl.Expr]:
    """The fit's ordered labels and the frame's, on one scale. Null where a label has no place."""
    if isinstance(fitted.dtype, pl.Enum):
        labels = fitted.dtype.categories
        new = new.cast(pl.String).replace_strict(
            labels, range(len(labels)), default=None, return_dtype=pl.Float64
        )
        return fitted.alias("key").to_physical().cast(pl.Float64).to_numpy(), new
    if fitted.dtype.is_numeric() and (is_text(dtype) or dtype.is_numeric()):
        # Unlike a key, a position on a scale may be rounded.
        scale = pl.Float32 if pl.Float32 in (dtype, fitted.dtype) else pl.Float64
        new = new.cast(pl.String) if is_text(dtype) else new
        known, new = fitted.cast(scale), new.cast(scale, strict=False)
    else:
        known, new = comparable(fitted, new, dtype)
    old, new = (as_number(each, known.dtype, "", dates=True) for each in (pl.lit(known), new))
    return pl.select(old).to_series().to_numpy(), new.fill_nan(None)


def comparable(fitted: pl.Series, new: pl.Expr, dtype: pl.DataType) -> tuple[pl.Series, pl.Expr]:
    """The fit's labels and the frame's in one dtype, so that 7 finds '007'.

    A label that this dtype cannot hold exactly becomes null, and so finds no neighbour.
    """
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


def matched_rows(known: Sequence[pl.Series], asked: Sequence[pl.Series]) -> pl.Series:
    """For each row of the `asked` keys, its row among the distinct `known` ones, or null."""
    if not known:
        return pl.Series([0], dtype=pl.UInt32)
    pairs = list(zip(known, (key.alias("key") for key in asked), strict=True))
    if all(old.dtype == new.dtype and old.alias("key").equals(new) for old, new in pairs):
        return pl.int_range(len(known[0]), dtype=pl.UInt32, eager=True)
    rows, wanted = {}, {}
    for index, (old, new) in enumerate(pairs):
        rows[str(index)], wanted[str(index)] = comparable(old, pl.lit(new), new.dtype)
    numbered = pl.DataFrame(rows).with_row_index()
    return (
        pl.DataFrame()
        .select(**wanted)
        .join(numbered, on=list(rows), how="left", maintain_order="left")["index"]
    )


def as_labels(given: pl.Series, key: pl.Series, whose: str) -> pl.Series:
    """Labels that the user gave for a key column, in a dtype that holds the key's too.

    They match the key's own as in `predict`. `whose` names them for an error, with its verb.
    """
    name, given, known = key.name, given.alias("key"), key.alias("key").unique()
    dtype = pl.String() if is_text(key.dtype) else key.dtype
    if dtype.is_integer() and dtype not in (pl.UInt64, pl.Int128):
        dtype = pl.Int64()
    refusal = DataError(
        f"Column {name!r} is {key.dtype}, and {whose} labels that it cannot hold, of the dtype "
        f"{given.dtype}. Cast them to one dtype."
    )
    try:
        found = known.cast(dtype).gather(matched_rows([known.alias(name)], [given]))
        via = pl.Datetime("us") if dtype == pl.Date and is_text(given.dtype) else dtype
        own = pl.select(_convert(pl.lit(given), given.dtype, via).cast(dtype)).to_series()
    except (DataError, pl.exceptions.PolarsError):
        raise refusal from None
    if given.dtype.is_float() and dtype.is_integer():
        own = own.zip_with(own == given, own.clear(len(own)))
    if is_text(dtype) and given.dtype.is_numeric():
        own = own.str.strip_suffix(".0")
        if (widths := known.cast(pl.String).str.len_chars()).n_unique() == 1:
            # The key's codes all have one length, so these have lost their leading zeros.
            own = own.str.zfill(widths[0])
    labels = found.zip_with(found.is_not_null(), own)
    if labels.has_nulls() or labels.n_unique() < given.n_unique():
        raise refusal
    return labels


def likely_mistake(fitted: pl.Series, new: pl.Series) -> str | None:
    """Why some of these unseen labels may be mistakes, or None."""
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
        floats = [dtype for dtype in typed if dtype.is_float()]
        return min(floats, key=lambda dtype: _BITS[str(dtype)]) if floats else pl.Decimal(38, 0)
    if all(isinstance(dtype, pl.Date | pl.Datetime) for dtype in typed):
        # Two zoned times are instants. Otherwise they are compared as clocks show them.
        zones = [getattr(dtype, "time_zone", None) for dtype in (one, other)]
        fine = any(getattr(dtype, "time_unit", None) == "ns" for dtype in typed)
        return pl.Datetime("ns" if fine else "us", "UTC" if all(zones) else None)
    raise DataError(f"Column {name!r} was {one} in the fit and is {other} here. Cast it first.")


def _convert(labels: pl.Expr, dtype: pl.DataType, common: pl.DataType) -> pl.Expr:
    labels = labels.cast(pl.String) if is_text(dtype) else labels
    if common.is_decimal():
        # No Decimal type holds the values of every other, so Decimals are compared as text.
        return plain_number(labels)
    if common.is_float():
        return _as_float(labels, dtype, common)
    if isinstance(common, pl.Datetime):
        return _as_time(labels, dtype, common)
    if is_text(dtype) and common.is_integer():
        labels = labels.str.strip_chars().str.to_lowercase().replace({"true": "1", "false": "0"})
        labels = labels.str.replace(r"\.0*$", "")
    return labels.cast(common, strict=False)


def plain_number(labels: pl.Expr) -> pl.Expr:
    """One text for 7, '007' and 7.00, with all its digits. Null for what is no such number."""
    text = labels.cast(pl.String).str.strip_chars()
    plain = text.str.replace(r"^(?:\+|(-))?0*([0-9]*)(?:(\.[0-9]*[1-9])0*|\.0*)?$", "${1}0${2}${3}")
    return pl.when(text.str.contains(r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)$")).then(plain)


def _as_float(labels: pl.Expr, dtype: pl.DataType, common: pl.DataType) -> pl.Expr:
    if dtype == common:
        return labels
    rounded = (labels.cast(pl.String) if dtype.is_decimal() else labels).cast(common, strict=False)
    # Past 2 to the power of its bits, one float stands for several whole numbers.
    apart = rounded.cast(pl.Float64).abs() < 2.0 ** _BITS[str(common)]
    if dtype.is_integer():
        return pl.when(apart).then(rounded)
    given, kept = (
        each.cast(pl.String).str.replace_all(r"[eE].*|[^0-9]", "").str.strip_chars("0")
        for each in (labels, rounded)
    )
    exact = (given == kept) | (rounded.cast(dtype) == labels) if dtype.is_float() else given == kept
    return pl.when(exact & (apart | rounded.is_infinite() & (given == ""))).then(rounded)


def _as_time(labels: pl.Expr, dtype: pl.DataType, common: pl.Datetime) -> pl.Expr:
    fine = common.time_unit == "ns"
    if is_text(dtype):
        text = pl.when(~labels.str.contains(rf"\.[0-9]{{{9 if fine else 6}}}0*[1-9]")).then(labels)
        return pl.coalesce(
            text.str.to_datetime(form, time_unit=common.time_unit, strict=False)
            for form in ("%F", "%F %T%.f", "%FT%T%.f")
        )
    if isinstance(dtype, pl.Datetime) and common.time_zone is None:
        labels = labels.dt.replace_time_zone(None)
    # Nanoseconds wrap round outside these years.
    labels = pl.when(labels.dt.year().is_between(1678, 2261)).then(labels) if fine else labels
    return labels.cast(common, strict=False)
