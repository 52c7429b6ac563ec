"""Where a delimited file's records are, and how many fields each has. Polars does not say."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from polars_cred.errors import DataError
from polars_cred.reading.grid import require_size

_WINDOW = 1 << 22
_QUOTE, _FEED, _RETURN = b'"\n\r'


@dataclass(frozen=True)
class Records:
    """Those that hold more than separators."""

    text: bytes
    lines: NDArray[np.int32]
    widths: NDArray[np.int32]


def find_records(text: bytes, separator: bytes) -> Records | None:
    """None if the quotes or the line ends are irregular. A file past the limits is refused."""
    pieces, lines, widths = [], [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
    start = line = height = width = 0
    while start < len(text):
        window = np.frombuffer(text, np.uint8, min(_WINDOW, len(text) - start), start)
        if start + len(window) == len(text) and window[-1] != _FEED:
            window = np.append(window, np.uint8(_FEED))
        feeds = ends = np.flatnonzero(window == _FEED)
        separates = window == separator[0]
        returns = window[:-1] == _RETURN
        if text.find(b'"', start, start + len(window)) >= 0:
            outside = ~np.logical_xor.accumulate(window == _QUOTE)
            ends = feeds[outside[feeds]]
            separates, returns = separates & outside, returns & outside[:-1]
            if not len(ends) or not _regular_quotes(window[: ends[-1] + 1], separator[0]):
                return None
        if (returns & (window[1:] != _FEED)).any():
            return None
        if not len(ends):
            require_size(1, int(separates.sum()) + 1)
            raise DataError(f"Line {line + 1:,} is too long.")
        window, starts = window[: ends[-1] + 1], np.append(0, ends[:-1] + 1)
        # Bytes add up fastest, and hold the count of a short line.
        kind = np.uint8 if (ends - starts).max() < 256 else np.int32
        marks = separates[: len(window)].view(np.uint8)
        count = np.add.reduceat(marks, starts, dtype=kind).astype(np.int32)
        holds = ends - starts > count + (window[ends - 1] == _RETURN)
        height += int(holds.sum())
        width = max(width, int(count.max(where=holds, initial=0)) + 1)
        require_size(height, width)
        above = np.flatnonzero(holds) if ends is feeds else np.searchsorted(feeds, starts[holds])
        lines.append((line + 1 + above).astype(np.int32))
        widths.append(count[holds] + 1)
        pieces.append(window if holds.all() else window[np.repeat(holds, ends + 1 - starts)])
        start, line = start + len(window), line + int(np.searchsorted(feeds, ends[-1])) + 1
    # Polars takes the width from the first line.
    first = separator.join(b"%d" % index for index in range(width)) + b"\n"
    joined = b"".join([first, *(piece.data for piece in pieces)])
    return Records(joined, np.concatenate(lines), np.concatenate(widths))


def _regular_quotes(window: NDArray[np.uint8], separator: int) -> bool:
    """Whether every quote opens a field, closes one, or is doubled inside one."""
    quotes, borders = np.flatnonzero(window == _QUOTE), np.zeros(256, dtype=bool)
    borders[[separator, _QUOTE, _FEED, _RETURN]] = True
    return bool(borders[window[quotes[::2] - 1]].all() and borders[window[quotes[1::2] + 1]].all())
