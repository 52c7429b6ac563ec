"""A delimited or aligned text file as a grid of cells. Python looks at a sample; Polars parses."""

import csv
import io
import re

import numpy as np
import polars as pl

from polars_cred.errors import DataError
from polars_cred.reading import separators
from polars_cred.reading.encoding import as_utf8
from polars_cred.reading.grid import INVISIBLE, Grid, require_size
from polars_cred.reading.records import Records, find_records
from polars_cred.reading.separators import FIELDS, RowNames

_SAMPLE_BYTES = 200_000
# What a file is rewritten with, where Polars cannot split it as it stands.
_OURS = "\x1f"
# How anything starts that may pad a cell, or leave it empty.
_BLANKS = b' |\t|\x0b|\x0c|"|\xc2\xa0|\xc2\x85|\xe1\x9a|\xe2\x80|\xe2\x81|\xe3\x80|\xef\xbb'


def read_text(
    content: bytes,
    encoding: str | None,
    separator: str | None,
    header_lines: list[int],
    *,
    has_header: bool,
) -> tuple[Grid, RowNames]:
    text = as_utf8(content, encoding)
    if hint := re.match(rb'"?sep=(.[\x80-\xbf]*)"?[^\S\r\n]*+[\r\n]', text):
        # Excel's own note of the separator. Its line stays, empty, so that the numbers hold.
        separator, text = separator or hint[1].decode(), text[hint.end() - 1 :]
    if text.startswith(b'"') and re.search(rb'\\"\w', text):
        # R's write.table puts a backslash before a quote.
        text = text.replace(b'\\"', b'""')
    sample = _sample(text)
    separator = separator or separators.sniff(sample)
    width = separators.shape(separators.fields(sample, separator)).width
    require_size(1, width)

    row_names = separators.row_names(sample, separator)

    used, records, aligned = separator, None, separator in FIELDS
    if not aligned and separator.isascii():
        records = find_records(text, separator.encode())
    if records is None:
        # Rewriting is slower, so a file that is far too long is refused first.
        require_size(_least_rows(text, separator, width), width)
        if aligned:
            titles = separators.titles(sample, separator, has_header=has_header)
            titles = header_lines[0] - 1 if header_lines else titles
            text, separator = _unaligned(text, sample, separator, titles), _OURS
        used, records = _OURS, _regular(text, separator)
    if not len(records.lines):
        raise DataError("The file is empty.")
    cells = pl.read_csv(records.text, separator=used, infer_schema=False)
    grid = Grid(cells, pl.Series(records.lines), pl.Series(records.widths))
    if aligned and grid.widths.filter(grid.lines.is_in(header_lines)).n_unique() > 1:
        raise DataError(
            "The header's rows have different numbers of names, and spaces do not show which "
            "belong together. Pass only the last as `header_row`."
        )

    def holds(part: bytes) -> bool:
        return part[0] in records.text and part in records.text  # One byte is found much faster.

    # Trimming is a pass over every cell, and most large files need none.
    if any(holds(blank) for blank in _BLANKS.split(b"|") if blank != used.encode()):
        grid = grid.trimmed(invisible=any(holds(each.encode()) for each in INVISIBLE))
    return grid, row_names


def _sample(text: bytes) -> str:
    """Whole first lines, which a long run of spaces does not crowd out."""
    start = text[: _SAMPLE_BYTES + 1]
    if b" " * 1_000 in start:
        start = re.sub(rb"   +", b"  ", text[: 100 * _SAMPLE_BYTES])
    sample = start[:_SAMPLE_BYTES].decode(errors="ignore")
    return (sample[: sample.rfind("\n") + 1] or sample) if len(start) > _SAMPLE_BYTES else sample


def _least_rows(text: bytes, separator: str, width: int) -> int:
    """From the lines that are not empty, and from the fields if no quote can hide a separator."""
    end = b"\r\n" if b"\r\n" in text[:_SAMPLE_BYTES] else b"\n" if b"\n" in text else b"\r"
    rows = min(text.count(end) - 2 * text.count(end * 2), len(text) // width)
    if separator != separators.SPACES or b'"' in text:
        return rows
    filled = np.frombuffer(text, np.uint8) > ord(" ")
    return max(rows, int(np.count_nonzero(filled[1:] > filled[:-1])) // width)


def _unaligned(text: bytes, sample: str, separator: str, titles: int) -> bytes:
    """With our separator for each run of blanks. Titles and notes stay one cell each."""
    *above, table = re.split(rb"\r\n?|\n", text, maxsplit=titles) if titles else [text]
    notes: list[bytes] = []
    for line in reversed(table[-2_000:].splitlines(keepends=True)[1:]):
        marked = re.match(rb"\s*+(?:[#*]|[A-Za-z]++: |$)", line)
        if not marked or separators.is_row(line.decode(), sample, separator):
            break
        notes.insert(0, line)
    cut = len(table) - sum(map(len, notes))
    split = (
        pl.Series([table[:cut].decode()])
        .str.replace_all(rf"[ \t]*({FIELDS[separator]})[ \t]*", "${1}" + _OURS)
        .str.replace_many([f"{_OURS}\r", f"{_OURS}\n"], ["\r", "\n"])
        .str.strip_suffix(_OURS)
    )

    def whole(lines: list[bytes]) -> bytes:
        return b"".join(b'"' + line.rstrip().replace(b'"', b'""') + b'"\n' for line in lines)

    return whole(above) + str(split.item()).encode() + whole(notes)


def _regular(text: bytes, separator: str) -> Records:
    """The records, once the quotes and line ends are as Polars takes them."""
    if separator == _OURS and (records := find_records(text, _OURS.encode())):
        return records
    rewritten = _rewritten(text.decode(), separator)
    if (records := find_records(rewritten, _OURS.encode())) is None:
        raise DataError("A line is too long.")
    return records


def _rewritten(text: str, separator: str) -> bytes:
    # Spaces after a closing quote are stray too, and the strict reader would refuse them.
    mark = re.escape(separator)
    if '" ' in text:
        text = re.sub(f'(?<=[^"{mark}\\s]")(?: ++)(?={mark}|[\\r\\n]|$)', "", text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    writer, line = csv.writer(rewritten := io.StringIO(), delimiter=_OURS), 1
    try:
        for record in reader:
            writer.writerow(record)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line:,} has an unmatched quote or is too long ({error})."
        ) from error
    return rewritten.getvalue().encode()
