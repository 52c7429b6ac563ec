"""Tell from a file's first lines what separates its fields."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Literal, NamedTuple

from polars_cred.errors import DataError
from polars_cred.reading.header import judged

# Any run of spaces and tabs; and the same, but for a single space, which stays in a label.
SPACES, GAPS = " ", "  "
QUOTED = r'"(?:[^"]|"")*"'
# One field of an aligned line. Both Python and Polars read these.
FIELDS = {
    SPACES: rf"{QUOTED}|[^ \t\r\n]+",
    GAPS: rf"{QUOTED}|[^ \t\r\n]+(?: [^ \t\r\n]+)*",
}
# In a tie the comma comes last, since it is also a decimal mark.
_SEPARATORS = ["\t", ";", "|", ","]
_SAMPLE_ROWS = 500
_NUMBER = re.compile(r'"?[-+(]?[.,]?\d[\d.,]*+\S*')
_YEAR = re.compile(r"(?:19|20)\d\d")

# Whether one field more in every row than in the header is R's row names.
RowNames = Literal["no", "perhaps", "yes"]


class Shape(NamedTuple):
    """The commonest number of fields, and how many lines have it."""

    lines: int
    width: int


def sample_lines(sample: str) -> list[str]:
    return re.split(r"\r\n?|\n", sample, maxsplit=_SAMPLE_ROWS)[:_SAMPLE_ROWS]


def fields(sample: str, separator: str) -> list[list[str]]:
    """Those of the first lines, empty lines included."""
    if separator in FIELDS:
        return [
            re.findall(FIELDS[separator], line)
            if separator == SPACES or re.search(r"\S(?:  |\t| \t)", line.rstrip())
            else [line.strip()][: bool(line.strip())]
            for line in sample_lines(sample)
        ]
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=separator, skipinitialspace=True)
    found: list[list[str]] = []
    try:
        found.extend(islice(filter(any, reader), _SAMPLE_ROWS))
    except csv.Error:
        return found
    return found


def shape(rows: list[list[str]]) -> Shape:
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max((Shape(count, width) for width, count in widths.items()), default=Shape(0, 1))


def sniff(sample: str) -> str:
    """The separator that gives the most lines the same number of fields."""
    shapes = {each: shape(fields(sample, each)) for each in [*_SEPARATORS, SPACES]}
    best = max(_SEPARATORS, key=lambda each: shapes[each].lines)
    agreeing, aligned = shapes[best].lines, max(shapes[SPACES], shape(fields(sample, GAPS))).lines
    if best == "\t" and _tabs_only_align(sample):
        return SPACES
    # A title has a comma or two, and so has a decimal number.
    incidental = 2 * agreeing < aligned or (best == "," and not re.search(r"\D,|,\D", sample))
    if best == "," and _commas_in_labels(sample):
        return GAPS
    if aligned <= agreeing or (agreeing > 1 and not incidental):
        return best
    rows = sample[:10_000].strip().splitlines()[1:-1]
    if rows and all(re.fullmatch(r"\d{1,3}( \d{3})++\S*", line) for line in rows):
        raise DataError(
            'Spaces may separate columns here, or thousands. Pass separator=" " or ";".'
        )
    words = fields(sample, SPACES)
    if len(words[0]) == 1 and all(words[1:-1]) and not any(map(_numbers, words)) and not agreeing:
        return best  # One column of labels.
    return GAPS if _gaps_separate(sample) else SPACES


def _commas_in_labels(sample: str) -> bool:
    """Whether gaps split every line alike, under a header that has no comma."""
    rows = list(filter(None, fields(sample, GAPS)))
    return (
        shape(rows).lines == len(rows) > 1
        and "," not in "".join(rows[0])
        and bool(_numbers(rows[1]))
    )


def _tabs_only_align(sample: str) -> bool:
    """Whether the table's lines have the same number of words, but not of tab-separated fields."""
    words, lines = fields(sample, SPACES), sample_lines(sample)
    width = shape(words).width
    table = [index for index, row in enumerate(words) if len(row) == width]
    while len(table) > 1 and "\t" not in lines[table[0]] and not _numbers(words[table[1]]):
        del table[0]  # A title of as many words.
    if len(table) < 2 or any(len(row) not in (0, width) for row in words[table[0] : table[-1]]):
        return False
    split = [lines[index].split("\t") for index in table]
    filled = {tuple(place for place, cell in enumerate(row) if cell.strip()) for row in split}
    if len(filled) == 1:
        return False
    columns = len(split[0])
    if any(re.search(r"\S \S", lines[index]) for index in table) and all(
        len(row) >= columns > 1 and not "".join(row[columns:]).strip() for row in split
    ):
        return False  # The header's tabs fit every row, and a label has a space.
    # With a tab for every column, an empty cell is a gap, unless the header has one too.
    after_header = "\t" in lines[table[0] - 1] if table[0] else False
    return not after_header and (len(set(map(len, split))) > 1 or "\t\t" in lines[table[0]].strip())


def _numbers(row: list[str]) -> list[str]:
    return list(filter(_NUMBER.fullmatch, row))


def _gaps_separate(sample: str) -> bool:
    by_space, by_gap = fields(sample, SPACES), fields(sample, GAPS)
    spaces, gaps = shape(by_space), shape(by_gap)
    if gaps.lines > spaces.lines:
        return True
    # Or they agree on a table with a header, and only a title has as many words as it has columns.
    first = next((index for index, row in enumerate(by_gap) if len(row) > 1), None)
    return (
        first is not None
        and by_gap[first:] == by_space[first:]
        and not _numbers(by_gap[first])
        and any(map(_numbers, by_gap[first:]))
    )


def titles(sample: str, separator: str, *, has_header: bool) -> int:
    """How many lines stand above an aligned table. Their words are no fields."""
    rows = fields(sample, separator)
    width = shape(rows).width
    table = [index for index, row in enumerate(rows) if len(row) == width]
    if not any(_numbers(rows[index]) for index in table[1:3]):
        return 0
    start = table[0]
    # R writes no name for its column of row names.
    has_one_less = start and len(rows[start - 1]) == width - 1
    if has_one_less and re.match(r'["\d]', rows[start][0]) and _numbers(rows[start]):
        start -= 1
    # Rows of data with too many or too few fields must not pass for titles.
    for row in rows[:start]:
        if sum(not _YEAR.search(each) for each in _numbers(row)) > max(has_header, len(row) / 4):
            return 0
    # Nor may a header, whose names have spaces, above a first row of data.
    if not has_header or not start or not rows[start - 1]:
        return start
    first, below = judged([[cell.strip('"') for cell in rows[index]] for index in table[:2]])
    return start if start < table[0] or first.could_be_header(below, contested=True) else 0


def is_row(line: str, sample: str, separator: str) -> bool:
    """Whether an aligned line has the fields of the table's rows, and as many numbers."""
    rows, own = fields(sample, separator), fields(line, separator)[0]
    width = shape(rows).width
    counts = Counter(len(_numbers(row[1:])) for row in rows if len(row) == width)
    del counts[0]
    return len(own) == width and any(len(_numbers(own[1:])) >= n for n, _ in counts.most_common(1))


def row_names(sample: str, separator: str) -> RowNames:
    """The other cause of a field too many is a stray separator, as in 1,5 or 1 250."""
    rows = [line.lstrip() for line in sample_lines(sample)[1:] if line.strip()]
    strays = {",": r"\d,\d", **dict.fromkeys(FIELDS, r"(?<![\d.])\d{1,3} \d{3}(?!\d)")}
    stray = strays.get(separator)
    if separator == SPACES and any(re.search(r" \d{4}-\d\d-\d\d \d\d:", row) for row in rows):
        return "no"
    if all(row.startswith('"') for row in rows):
        counting = all(row.startswith(f'"{number}"') for number, row in enumerate(rows, 1))
        suspect = stray and not counting and all(re.search(stray, row) for row in rows)
        return "perhaps" if suspect else "yes"
    if stray is None:
        return "perhaps"
    rests = [found[1] for row in rows if (found := re.fullmatch(r"\d+[ ,\t](.*)", row))]
    numbered = len(rests) == len(rows) and not all(re.search(stray, rest) for rest in rests)
    return "perhaps" if numbered else "no"
