"""A delimited text file as a grid of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import polars as pl

from polars_cred.errors import DataError, warn
from polars_cred.reading.grid import Grid, require_size

# Longest first: UTF-32's mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 932, 936, 949, 950)
]
# A Latin word with an accent, as UTF-8 writes it.
_UTF8_WORD = re.compile(rb"[A-Za-z][\xc3-\xc5][\x80-\xbf][a-z]|\b\xc3[\x80-\xbf][a-z]{2}")
# €, £, ¥, ‰, dashes, apostrophes and hard spaces outside a word, which say nothing of the language.
_WESTERN_SIGNS = re.compile(
    rb"(?<![A-Za-z\x80-\xff])[\x80\x89\x92\x96\x97\xa0\xa3\xa5]+(?![A-Za-z\x80-\xff])"
)
# In a tie the comma comes last, since it is also a decimal mark.
_SEPARATORS = ["\t", ";", "|", ","]
_SAMPLE_ROWS = 500
_NOT_TEXT = "This is not a text file or a workbook. If it is text, pass `encoding`."


def read_text(content: bytes, encoding: str | None, separator: str | None) -> Grid:
    text = _decode(content, encoding).removeprefix("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise DataError(_NOT_TEXT)
    if hint := re.match(r'"?sep=(.)"?\s*?[\r\n]', text):
        # Excel's own note of the separator. Its line stays, empty, so that the numbers hold.
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    separator = separator or _separator(text)
    if separator == " ":
        text = re.sub(r" +(?=[\r\n]|$)", "", text)
    return _grid(text, separator)


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((e for mark, e in _MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise DataError(f"The file is not {encoding} ({error}). Pass `encoding`.") from error
    if 0 in content:
        raise DataError(_NOT_TEXT)
    try:
        return content.decode(_code_page(content))
    except UnicodeDecodeError as error:
        raise DataError(
            f"The file's encoding cannot be told ({error}). Pass `encoding`."
        ) from error


def _code_page(content: bytes) -> str:
    """The Windows code page in which the accented words look most like language."""
    from charset_normalizer.md import mess_ratio

    fields = re.split(rb"[\t;,|\r\n]", _WESTERN_SIGNS.sub(b"", content[:20_000_000]))
    sample = b" ".join(list(dict.fromkeys(f for f in fields if not f.isascii()))[:500])
    if _UTF8_WORD.search(sample):
        raise DataError(
            "The file mixes UTF-8 with another encoding. Save it again, or pass `encoding`."
        )
    readings: dict[str, str] = {}
    for page in _CODE_PAGES:
        try:
            readings.setdefault(sample.decode(page), page)
        except UnicodeDecodeError:
            continue
    if not readings or not sample:
        return _CODE_PAGES[0]
    oddity = {text: mess_ratio(text, 99) > 0.2 for text in readings}
    flaws = {text: (_misspelt(text), oddity[text]) for text in readings}
    best, *rivals = (text for text in readings if flaws[text] == min(flaws.values()))
    if rivals or any(flaws[best]) or readings[best] != _CODE_PAGES[0]:
        warn(
            f"The file does not say its encoding. It was read as {readings[best]}, which gives "
            f"{best[:60]!r}. If those letters are wrong, pass `encoding`."
        )
    return readings[best]


def _misspelt(text: str) -> int:
    """Counts what a wrong code page makes of words: odd signs in them, or mixed alphabets."""
    latin, accented = "A-Za-z", "\u00c0-\u024f"
    signs = "\u00a1-\u00a9\u00ab-\u00b3\u00b5-\u00b9\u00bb-\u00bf"
    flaws = [
        f"[{latin}{accented}][{signs}][{latin}{accented}]|[{signs}][{accented}]",
        f"[{latin}][\u0370-\u1fff\u2e80-\uffff]|[\u0370-\u1fff\u2e80-\uffff][a-z]",
        f"[{accented}]{{4}}",
    ]
    return len(re.findall("|".join(flaws), text))


def _records(text: str, separator: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline="")

    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for record in reader:
            if any(record):
                yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"Line {line:,} has an unmatched quote or is too long ({error})."
            ) from error


def _separator(text: str) -> str:
    """The one that gives the most rows the same number of fields."""

    def agreeing(separator: str) -> int:
        records = islice(_records(text[:1_000_000], separator, strict=False), _SAMPLE_ROWS)
        widths = Counter(len(record) for _, record in records if len(record) > 1)
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreeing)
    if agreeing(best) > 1 or agreeing(" ") <= agreeing(best):
        return best
    if all(
        re.fullmatch(r"\d{1,3}( \d{3})+\S*", line)
        for line in text[:10_000].strip().splitlines()[1:-1] or [""]
    ):
        raise DataError(
            'Spaces may separate columns here, or thousands. Pass separator=" " or ";".'
        )
    return " "


def _grid(text: str, separator: str) -> Grid:
    # Spaces after a closing quote are stray too, and the strict reader would refuse them.
    if separator != " ":
        text = re.sub(
            f'(?<=[^"{re.escape(separator)}\\s]") +(?={re.escape(separator)}|[\\r\\n]|$)', "", text
        )
    records, parts, width, height = _records(text, separator, strict=True), [], 0, 0
    while batch := list(islice(records, 50_000)):
        lines, fields = zip(*batch, strict=True)
        width, height = max(width, *map(len, fields)), height + len(batch)
        require_size(height, width)
        parts.append(
            pl.DataFrame({"line": lines, "fields": pl.Series(fields, dtype=pl.List(pl.String))})
        )
    if not parts:
        raise DataError("The file is empty.")
    table, fields_ = pl.concat(parts), pl.col("fields")
    cells = table.select(fields_.list.get(i, null_on_oob=True).alias(str(i)) for i in range(width))
    return Grid.of(cells, table["line"], table["fields"].list.len())
