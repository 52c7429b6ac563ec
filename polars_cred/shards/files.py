"""Shards in temporary files, of which one at a time is in memory.

The files have no name in any folder. So no other user can open them, and the system takes their
space back however the process ends.
"""

import errno
import mmap
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from polars_cred.shards.store import InMemory, Shard

_ALIGNMENT = 64


class _File:
    def __init__(self) -> None:
        with _naming_a_full_disk():
            self._file = tempfile.TemporaryFile(prefix="polars_cred_", buffering=0)  # noqa: SIM115
        self._end = 0
        # It is also closed as soon as no shard has anything in it.
        self.close = weakref.finalize(self, self._file.close)

    def write(self, value: Any) -> "_Entry":
        """An array is written as it is, so that it can be read without a copy."""
        is_array = isinstance(value, np.ndarray)
        content = (
            value.tobytes() if is_array else value.write_ipc(None, compression="lz4").getvalue()
        )
        start, left = self._end, memoryview(content)
        self._file.seek(start)
        with _naming_a_full_disk():
            while left:
                left = left[self._file.write(left) :]
        self._end += len(content) + -len(content) % _ALIGNMENT
        shape, dtype = (value.shape, value.dtype) if is_array else ((len(value),), None)
        return _Entry(self, start, len(content), shape, dtype)

    def mapped(self) -> mmap.mmap:
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)

    def read(self, start: int, length: int) -> bytes:
        with self.mapped() as content:
            return content[start : start + length]


class _Entry(NamedTuple):
    """Where one value of a shard is."""

    file: _File
    start: int
    length: int
    shape: tuple[int, ...]
    # None for a frame.
    dtype: np.dtype[Any] | None


class InFiles(InMemory):
    """A handle has an entry for each of the shard's names."""

    def __init__(self, files: weakref.WeakSet[_File]) -> None:
        super().__init__()
        self._files = files
        self._writing: _File | None = None

    def append(self, shard: Shard) -> None:
        self._handles.append(self._written(shard, {}))

    def sizes(self) -> list[int]:
        return [next(iter(handle.values())).shape[0] for handle in self._handles]

    def _opened(self, handle: dict[str, _Entry]) -> Shard:
        """An array takes memory only where it is read, and only until it is dropped."""
        maps: dict[_File, mmap.mmap] = {}
        shard: dict[str, Any] = {}
        for name, (file, start, length, shape, dtype) in handle.items():
            if dtype is None:
                shard[name] = pl.read_ipc(file.read(start, length))
            elif length:
                if file not in maps:
                    maps[file] = file.mapped()
                shard[name] = np.ndarray(shape, dtype, maps[file], start)
            else:
                shard[name] = np.empty(shape, dtype)
        return shard

    def _append_from(self, handle: dict[str, _Entry], function: Callable[[Shard], Shard]) -> None:
        shard = self._opened(handle)
        known = {_identity(shard[name]): entry for name, entry in handle.items()}
        self._handles.append(self._written(function(shard), known))

    def _written(self, shard: Shard, known: dict[object, _Entry]) -> dict[str, _Entry]:
        """What is in a file already, or has two names, is not written again."""
        if self._writing is None:
            self._writing = _File()
            self._files.add(self._writing)
        for value in shard.values():
            if _identity(value) not in known:
                known[_identity(value)] = self._writing.write(value)
        return {name: known[_identity(value)] for name, value in shard.items()}

    def _given_up(self) -> list[Any]:
        self._writing = None
        return super()._given_up()

    def _with(self, handles: list[Any]) -> Self:
        other = super()._with(handles)
        other._writing = None
        return other


@contextmanager
def temporary_files() -> Iterator[InFiles]:
    """No shards yet. The files of all that are made from them are closed when the block ends."""
    files: weakref.WeakSet[_File] = weakref.WeakSet()
    try:
        yield InFiles(files)
    finally:
        for file in list(files):
            with suppress(OSError):
                file.close()


def _identity(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value.ctypes.data, value.shape, value.strides, value.dtype
    return id(value)


@contextmanager
def _naming_a_full_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"There is no room left in {tempfile.gettempdir()!r}, where a fit with cells=False "
            "keeps its cells. Free some space, or set TMPDIR to a folder on a larger disk",
        ) from None
