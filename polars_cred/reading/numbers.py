"""Numbers as people write them."""

import polars as pl

from polars_cred.reading.grid import NATIVE

MARKS = (".", ",")

CODES = "USD|EUR|GBP|CHF|JPY|CAD|AUD|NZD|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|INR|CNY|HKD|SGD"
_CURRENCY = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|{CODES}|S?Fr\.|kr\.?|zł|Kč|Ft)"
_PARTS = (
    rf"^(?P<front>(?:[-+(]\s*)?(?:{_CURRENCY}\s*)?(?:[-+(]\s*)?)"
    r"(?P<digits>[0-9.,](?:[0-9.,'’\s]*[0-9])?(?:e[-+]?[0-9]+|E[-+][0-9]+)?)"
    rf"(?P<back>\s*\)?\s*(?:{_CURRENCY}|%|‰)?\s*[-)]?)$"
)
_BARE = r"^\x00?-?[0-9]+(?:[.,][0-9]+)?$"
_MAY_BE_NUMBER = rf"^\x00|^(?:{_CURRENCY}|[^A-Za-z0-9])*[0-9０-９]"
_MISSING = (
    r"(?i)^(?:n/?a|n\.a\.?|#n/a|#nv|n/d|null|none|nil|nan|missing|<na>|\\n|\?|\.{1,3}"
    rf"|#[a-z/0]+[!?]|#getting_data|(?:{_CURRENCY}\s*)?[-–—]+(?:\s*{_CURRENCY})?)$"
)


def is_missing(cells: pl.Expr) -> pl.Expr:
    return cells.str.contains(_MISSING)


def numbers_in(cells: pl.Series) -> pl.Series:
    """Each cell's value under either decimal mark: enough to tell numbers from words."""
    return read_numbers(cells).select(pl.coalesce(list(MARKS))).to_series()


def read_numbers(cells: pl.Series) -> pl.DataFrame:
    """For each cell, its value if the decimal mark is `.`, and if it is `,`: null if it has none.

    Also its `digits`, and its `unit`: a currency or a percent sign.
    """
    table = cells.to_frame("cell").with_row_index()
    bare = cells.str.contains(_BARE).fill_null(False)
    dressed = ~bare & cells.str.contains(_MAY_BE_NUMBER).fill_null(False)
    unread = {**dict.fromkeys(MARKS, pl.Float64), "digits": pl.String, "unit": pl.String}
    words = table.filter(~bare & ~dressed).with_columns(
        pl.lit(None, kind).alias(name) for name, kind in unread.items()
    )
    parts = [
        read(table.filter(fit)) for read, fit in [(_bare, bare), (_dressed, dressed)] if fit.any()
    ]
    return pl.concat([words, *parts]).sort("index").drop("index")


def plain_whole(cells: pl.Series) -> pl.Series | None:
    """The column as integers, if it holds nothing else and none could be an identifier."""
    if cells.head(100).cast(pl.Int64, strict=False).count() < cells.head(100).count():
        return None
    whole = cells.cast(pl.Int64, strict=False)
    if not 0 < cells.count() == whole.count():
        return None
    length = cells.str.len_bytes()
    return None if ((length > 18) | ((length > 1) & cells.str.starts_with("0"))).any() else whole


def _bare(table: pl.DataFrame) -> pl.DataFrame:
    """The commonest cells, which need no taking apart."""
    cell = pl.col("cell")
    number = cell.str.strip_prefix(NATIVE)
    value = number.str.replace(",", ".", literal=True).cast(pl.Float64)
    native, other = cell.str.starts_with(NATIVE), dict(zip(MARKS, reversed(MARKS), strict=True))

    def under(mark: str) -> pl.Expr:
        # With three digits after it, the other mark groups thousands.
        grouped = pl.when(cell.str.contains(r"^-?[1-9][0-9]{0,2}[.,][0-9]{3}$"))
        plain = pl.when(native | ~cell.str.contains(other[mark], literal=True))
        return pl.coalesce(plain.then(value), grouped.then((value * 1000).round())).alias(mark)

    digits = pl.when(native).then(number).otherwise(cell.str.strip_prefix("-"))
    return table.lazy().with_columns(*map(under, MARKS), digits=digits, unit=pl.lit("")).collect()


def _dressed(table: pl.DataFrame) -> pl.DataFrame:
    cell, digits = pl.col("cell"), pl.col("digits")
    signs = pl.col("front") + pl.col("back")
    opens, closes, minuses = (signs.str.count_matches(sign, literal=True) for sign in "()-")
    sign = pl.when(opens == closes, opens + minuses <= 1).then(1 - 2.0 * (opens + minuses))
    unit = signs.str.replace_all(r"[-+()\s]", "")
    native = pl.when(cell.str.starts_with(NATIVE)).then(cell.str.slice(1))
    # NFKC turns full-width digits into plain ones. It would also turn the unit m² into m2.
    spelt = pl.when(cell.str.contains("[０-９]")).then(cell.str.normalize("NFKC")).otherwise(cell)
    spelt = spelt.str.replace_all("[−–]", "-").str.replace(r"([.,][0-9]+)E([0-9])", "${1}e${2}")

    def value(mark: str) -> pl.Expr:
        other = "," if mark == "." else "."
        # Groups of three, or India's groups of two, with one kind of mark between them.
        grouped = "|".join(
            rf"[1-9][0-9]{{0,2}}(?:{between}[0-9]{{3}})+"
            for between in (f"[{other}]", r"\s", "['’]")
        ) + (r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else "")
        well_formed = digits.str.contains(rf"^(?:[0-9]*|{grouped})(?:[{mark}][0-9]+)?(?:[eE].*)?$")
        plain = digits.str.replace_all(rf"[{other}'’\s]", "").str.replace(",", ".", literal=True)
        # Shifting the exponent, unlike dividing, gives 5.1% exactly as 0.051.
        shift = unit.replace_strict({"%": "e-2", "‰": "e-3"}, default="")
        number = pl.when(well_formed).then(plain + shift).cast(pl.Float64, strict=False) * sign
        return pl.coalesce(native.cast(pl.Float64, strict=False), number).alias(mark)

    parts = table.lazy().with_columns(parts=spelt.str.extract_groups(_PARTS))
    found = parts.unnest("parts").select(
        "index", cell, *map(value, MARKS), digits=pl.coalesce(native, digits), unit=unit
    )
    return found.collect()
