"""A text file's bytes as UTF-8, whatever they were saved as."""

import codecs
import io
import re

import numpy as np

from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.errors import DataError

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
    rb"(?<![A-Za-z\x80-\xff])[\x80\x89\x92\x96\x97\xa0\xa3\xa5]++(?![A-Za-z\x80-\xff])"
)
_NOT_TEXT = "This is not a text file or a workbook. If it is text, pass `encoding`."
_PIECE, _SAMPLE_BYTES = 1 << 20, 1 << 19


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    encoding = encoding or next((e for mark, e in _MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        is_ascii = encoding is None and content.isascii()
        text = content if is_ascii else _recoded(content, encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"The file is not {encoding} ({error}). Pass `encoding`.") from error
        text = _from_code_page(content)
    if 0 in text:
        raise DataError(_NOT_TEXT)
    return text.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")


def _recoded(content: bytes, encoding: str) -> bytes:
    # In pieces: as one string, a single emoji would take four bytes for every letter.
    pieces = (content[start : start + _PIECE] for start in range(0, len(content), _PIECE))
    name = codecs.lookup(encoding).name
    if name in ("utf-16", "utf-32") and not content.startswith(tuple(_MARKS)):
        encoding = f"{name}-le"
    recoded = io.BytesIO()
    recoded.writelines(piece.encode() for piece in codecs.iterdecode(pieces, encoding))
    return recoded.getvalue()


def _from_code_page(content: bytes) -> bytes:
    if 0 in content:
        raise DataError(_NOT_TEXT)
    try:
        return _recoded(content, _code_page(content))
    except UnicodeDecodeError as error:
        raise DataError(
            f"The file's encoding cannot be told ({error}). Pass `encoding`."
        ) from error


def _accented_words(content: bytes) -> bytes:
    """All of a small file. Of a large one, from each piece some words around bytes past ASCII."""
    if len(content) <= _SAMPLE_BYTES:
        return content
    found: list[int] = []
    each = 1_000 * _PIECE // len(content) + 1
    for start in range(0, len(content), _PIECE):
        piece = np.frombuffer(content, np.uint8, min(_PIECE, len(content) - start), start)
        high = np.flatnonzero(piece[:-1] > 127)
        # What looks like UTF-8 comes first, so that a file of two encodings shows.
        like_utf8 = high[np.isin(piece[high], (0xC3, 0xC4, 0xC5)) & (piece[high + 1] >> 6 == 2)]
        found = [*(start + like_utf8[:3]), *found, *(start + high[:: len(high) // each + 1])]
    # A letter of two bytes may be cut at either end.
    stretches = (re.split(rb"([\t;,|\r\n ])", content[max(at - 60, 0) : at + 60]) for at in found)
    return b"\n".join(b"".join(words[1:-1]) for words in stretches)


def _code_page(content: bytes) -> str:
    """The Windows code page in which the accented words look most like language."""
    from charset_normalizer.md import mess_ratio

    fields = re.split(rb"[\t;,|\r\n]", _WESTERN_SIGNS.sub(b"", _accented_words(content)))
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
            Diagnostic(
                f"The file does not say its encoding. It was read as {readings[best]}, which gives "
                f"{best[:60]!r}. If those letters are wrong, pass `encoding`."
            )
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
