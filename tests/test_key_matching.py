"""A key finds its own rate in any dtype, and never a neighbour's."""

import itertools
from datetime import datetime
from decimal import Decimal

import polars as pl
import pytest
from support import quietly

import polars_cred as cred

# Neighbours that some dtype cannot tell apart.
NUMBERS = ["-3", "0", "7", "100", "0.1", "0.100000000001", "0.1000000000000000001"]
NUMBERS += [str(2**bits + step) for bits in (24, 53, 63) for step in (0, 1)]
DTYPES = [pl.Int8, pl.Int64, pl.UInt64, pl.Int128, pl.Float32, pl.Float64, pl.String]
DTYPES += [pl.Categorical, pl.Enum(NUMBERS), pl.Decimal(38, 0), pl.Decimal(38, 19)]


def held(dtype):
    """The numbers that the dtype holds as they are written."""
    keys = pl.Series("key", NUMBERS).cast(dtype, strict=False)
    pairs = zip(NUMBERS, keys.cast(pl.String), strict=True)
    kept = [text is not None and Decimal(text) == Decimal(number) for number, text in pairs]
    return list(itertools.compress(NUMBERS, kept)), keys.filter(pl.Series(kept))


def found(fitted, new):
    """For each new key, the place of the fitted key whose rate it gets."""
    rows = pl.DataFrame({"key": fitted}).with_columns(x=2.0 ** pl.int_range(pl.len()))
    with quietly():
        fit = cred.Buhlmann("key", ratio="x", k=1e-9, collective=0.5).fit(rows)
        rates = fit.predict(pl.DataFrame({"key": new}))["estimate"]
    return [None if place < 0 else place for place in rates.log(2).round().cast(int)]


@pytest.mark.parametrize(("one", "other"), list(itertools.product(DTYPES, repeat=2)), ids=str)
def test_every_pair_of_dtypes(one, other):
    (known, fitted), (asked, new) = held(one), held(other)
    widest = 2**24 if pl.Float32 in (one, other) else 2**53 if pl.Float64 in (one, other) else 1e30
    for number, place in zip(asked, found(fitted, new), strict=True):
        own = known.index(number) if number in known else None
        # So large a float may be a rounded neighbour, and need not be found.
        assert place == own or (place is None and abs(Decimal(number)) >= widest), number


def test_a_widened_float_and_padded_text_are_found():
    narrow = pl.Series([0.1, 0.2], dtype=pl.Float32)
    assert found(narrow, narrow.cast(pl.Float64)) == [0, 1]
    decimals = pl.Series([Decimal("7.50"), Decimal("-0.25"), Decimal("70.00")])
    assert found(decimals, ["007.5", " -.250", "+70", "7", "x"]) == [0, 1, 2, None, None]


def test_times_keep_their_nanoseconds():
    noon = pl.Series([datetime(2024, 1, 1, 12), datetime(2024, 1, 2)], dtype=pl.Datetime("ns"))
    later = (noon.cast(pl.Int64) + pl.Series([1, 0])).cast(noon.dtype)
    coarse = noon.cast(pl.Datetime("ms"))
    assert found(coarse, later) == found(later, coarse) == [None, 1]
    assert found(coarse, later.dt.to_string("%F %T%.9f")) == [None, 1]
    assert found(later, later.dt.to_string("%F %T%.9f")) == [0, 1]
    assert found(noon, noon.cast(pl.Date)) == [None, 1]
