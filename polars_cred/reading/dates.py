"""Dates as people write them."""

import re
from datetime import datetime
from typing import NamedTuple

_ENGLISH = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_ENGLISH.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_TIME = (
    r"(?:[ T]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[AP]M)?Z?)?"
)
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<one>\d\d?)(?P<mark>[-/.])(?P<two>\d\d?)(?P=mark){_YEAR}",
        rf"{_DAY}[-/. ]*(?P<name>[a-z]{{3,9}})[-/., ]*{_YEAR}",
        rf"(?P<name>[a-z]{{3,9}})[-/. ]+{_DAY}[-/., ]+{_YEAR}",
    )
]


class Readings(NamedTuple):
    """None where the text is no date in that order."""

    day_first: datetime | None
    month_first: datetime | None
    short_year: bool


def read_date(text: str) -> Readings | None:
    """None if the text is not even shaped like a date."""
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if found is None:
        return None
    parts = found.groupdict()
    if "name" in parts:
        if parts["name"].lower() not in _MONTHS:
            return None
        parts["month"] = _MONTHS[parts["name"].lower()]
    if "one" in parts:
        orders = [(parts["one"], parts["two"]), (parts["two"], parts["one"])]
    else:
        orders = [(parts["day"], parts["month"])] * 2
    day_first, month_first = (_moment(parts, int(day), int(month)) for day, month in orders)
    return Readings(day_first, month_first, len(parts["year"]) == 2)


def _moment(parts: dict[str, str], day: int, month: int) -> datetime | None:
    year, hour, second = int(parts["year"]), int(parts["hour"] or 0), float(parts["second"] or 0)
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    try:
        microsecond = round(second % 1 * 1e6)
        return datetime(year, month, day, hour, int(parts["minute"] or 0), int(second), microsecond)
    except ValueError:
        return None
