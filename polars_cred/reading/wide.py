"""From a column for each period to a row for each period."""

import re
from collections.abc import Mapping
from datetime import date

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.arguments import Names
from polars_cred.common.frames import Frame, named

Measures = Names | Mapping[str, str] | None
_GAP = r"[\s._()\[\]-]*"
# A date; a year with its month, next year, quarter or half; a quarter with its year; a number.
_PERIOD = (
    r"(?P<period>[0-9]{4}(?:-[0-9]{2}-[0-9]{2}|[-/][0-9]{2}(?:[0-9]{2})?|[-_ ]?[QHM][0-9]{1,2})"
    r"|\b[QH][1-4][-_ ]?[0-9]{4}|[0-9]+)"
)
_FORMS = [
    re.compile(rf"(?P<stem>.*?){_GAP}{_PERIOD}[)\]]?"),
    re.compile(rf"{_PERIOD}{_GAP}(?P<stem>\D.*)"),
]
_MONTH_STEMS = {"jan", "feb", "mar", "january", "february", "march"}


@arguments.suggesting
def from_wide(frame: Frame, measures: Measures = None, *, period: str = "period") -> Frame:
    """A table with a column for each period, in long form. Other columns are repeated.

    Args:
        measures: The columns' names without their period: ["EXP", "OBT"] for EXP2012, OBT2012, ….
            A mapping renames them, as in {"exposure": "EXP"}. If the columns are bare years, give
            one name for their values. Left out: every name that occurs with several periods.
        period: The name of the new column.

    >>> wide = pl.DataFrame({"age": [60], "EXP2012": 90, "EXP2013": 80, "OBT2012": 1, "OBT2013": 2})
    >>> from_wide(wide, period="year").rows(named=True)[1]
    {'age': 60, 'year': 2013, 'EXP': 80, 'OBT': 2}
    """
    schema = frames.lazy(frame).collect_schema()
    found = _by_stem(schema.names())
    stems: dict[str, str] = _stems(measures, found)
    periods = sorted({each for stem in stems.values() for each in found[stem]}, key=_order)
    for stem in stems.values():
        if missing := [each for each in periods if each not in found[stem]]:
            raise ValueError(
                f"{stem!r} has no column for the period {missing[0]}. Add it, or name only the "
                f"measures that belong together; those found are {list(stems.values())}."
            )
    used = {name for stem in stems.values() for name in found[stem].values()}
    kept: list[str] = [name for name in schema if name not in used]
    if clashes := [name for name in [period, *stems] if [*kept, period, *stems].count(name) > 1]:
        raise ValueError(f"There is already a column {clashes[0]!r}. Choose another name.")
    _require_all_periods(kept, list(stems.values()), found)
    labels = _labels(periods)

    def lengthen(rows: pl.LazyFrame) -> pl.LazyFrame:
        values = {
            name: pl.concat_list(named(found[stem][each]) for each in periods)
            for name, stem in stems.items()
        }
        lists = rows.select(*map(named, kept), pl.lit(labels).alias(period), **values)
        return lists.explode(period, *stems, empty_as_null=False)

    return frames.transform(frame, lengthen)


def _by_stem(names: list[str]) -> dict[str, dict[str, str]]:
    """For each stem, its column in each period."""
    found: dict[str, dict[str, str]] = {}
    for name in names:
        # A year in a spreadsheet's header can take the number format of its column.
        plain = re.sub(r"\b([12])[,.' ]?([09][0-9]{2})(?:[.,]0+)?$", r"\1\2", name.strip())
        if match := next(filter(None, (form.fullmatch(plain) for form in _FORMS)), None):
            period = re.sub(r"^([QH].)[-_ ]?(.{4})$", r"\2\1", match["period"])
            period = str(int(period)) if period.isdigit() else period
            if (other := found.setdefault(match["stem"], {}).setdefault(period, name)) != name:
                raise ValueError(f"{other!r} and {name!r} name the same measure and period.")
    return found


def _stems(measures: Measures, found: dict[str, dict[str, str]]) -> dict[str, str]:
    """Each new column's stem."""
    if measures is None:
        stems = {stem or "value": stem for stem in _repeated(found)}
    elif isinstance(measures, Mapping):
        stems = dict(measures)
    else:
        stems = {name: name for name in arguments.names("measures", measures)}
        if len(stems) == 1 and _repeated(found) == [""] and not stems.keys() & found.keys():
            stems = dict.fromkeys(stems, "")
    if not stems or not found:
        raise ValueError("No columns are named by period, such as 2019, ratio.1 or EXP2012.")
    for stem in stems.values():
        arguments.choice("measures", stem, list(found))
    return stems


def _repeated(found: dict[str, dict[str, str]]) -> list[str]:
    return [stem for stem, columns in found.items() if len(columns) > 1]


def _require_all_periods(
    kept: list[str], stems: list[str], found: dict[str, dict[str, str]]
) -> None:
    """`2021*` or `loss 2021` beside `Loss 2020` is a period too, and must not be left behind."""
    others = {name for stem in _repeated(found) for name in found[stem].values()}
    for stem in stems:
        if stem.casefold() in _MONTH_STEMS:
            raise ValueError(
                "These columns are named by month. Rename them as 2020-01, 2020-02, …."
            )
        start = rf"{re.escape(stem)}{_GAP}[0-9]" if stem else "[0-9]"
        for name in kept:
            if name not in others and re.match(start, name, re.IGNORECASE):
                raise ValueError(
                    f"Column {name!r} looks like one more period, but is not named like "
                    f"{next(iter(found[stem].values()))!r}. Rename it, or drop it."
                )


def _labels(periods: list[str]) -> list[int] | list[date] | list[str]:
    if all(re.fullmatch("[0-9]{4}-[0-9]{2}-[0-9]{2}", period) for period in periods):
        return list(map(date.fromisoformat, periods))
    if not all(map(str.isdigit, periods)):
        return periods
    if {"0", "99"} <= set(periods) and "50" not in periods:
        raise ValueError("The years 99 and 00 would sort the wrong way. Give them four digits.")
    return list(map(int, periods))


def _order(period: str) -> list[int]:
    return [int(number) for number in re.findall("[0-9]+", period)]
