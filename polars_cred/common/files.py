"""Files that are written whole or not at all, and the archive format of saved objects."""

import errno
import io
import json
import os
import shutil
import stat
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import polars as pl

PathLike = str | os.PathLike[str]
Manifest = dict[str, Any]
# From a name in the manifest to its frame.
TableReader = Callable[[str], pl.DataFrame]
T = TypeVar("T")

_MANIFEST = "manifest.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    pl.exceptions.PolarsError,
)


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk.

    An OSError inside names `path`, and not the draft or any other working file.
    """
    try:
        if os.fspath(path).endswith(("/", os.sep)):
            raise OSError(errno.EISDIR, "This is a folder")
        target = Path(os.path.realpath(Path(path).expanduser()))
        _require_replaceable(Path(path).expanduser(), target.parent)
        draft = target.with_name(f".{uuid.uuid4().hex}.part")
        file = draft.open("xb")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(
            error.errno or errno.EIO, error.strerror or str(error), os.fspath(path)
        ) from None


def _require_replaceable(path: Path, folder: Path) -> None:
    """A rename needs no right to the file that it replaces, so that is checked here."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        if not folder.is_dir():
            raise OSError(errno.ENOENT, "There is no folder to write in") from None
        return
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, "This is a folder")
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "This is a pipe or a device, and only a file can be written")
    effective = os.access in os.supports_effective_ids
    if not (mode & 0o222 and os.access(path, os.W_OK, effective_ids=effective)):
        raise OSError(errno.EACCES, "The file is read-only")


def write_archive(
    path: PathLike, kind: str, version: int, manifest: Manifest, tables: dict[str, pl.DataFrame]
) -> None:
    """A ZIP file of Parquet tables and a JSON manifest."""
    header = {"format": f"polars_cred {kind}", "format_version": version}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps(header | manifest, indent=1))
        for name, table in tables.items():
            buffer = io.BytesIO()
            table.write_parquet(buffer)
            archive.writestr(f"{name}.parquet", buffer.getvalue())


def read_archive(
    path: PathLike,
    kind: str,
    newest: int,
    build: Callable[[Manifest, TableReader], T],
) -> T:
    """What `build` makes of the manifest and a reader of the tables."""
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            manifest = json.loads(archive.read(_MANIFEST))
            found, version = manifest["format"], manifest["format_version"]
            if found == f"polars_cred {kind}" and 1 <= version <= newest:
                return build(
                    manifest, lambda table: pl.read_parquet(archive.read(f"{table}.parquet"))
                )
        except _DAMAGE as error:
            raise ValueError(
                f"{name} is not a saved {kind}, or it is truncated or damaged ({error})."
            ) from error
    if found != f"polars_cred {kind}" or version < 1:
        raise ValueError(f"{name} is not a saved {kind}: its format is {found!r} {version}.")
    raise ValueError(
        f"{name} has format version {version}, from a newer polars_cred; this one reads up to "
        f"version {newest}. Upgrade polars_cred."
    )
