"""The files that `pl.scan_parquet` would read, from a disk and from object storage alike."""

import configparser
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from pyarrow import fs

from polars_cred.common.files import PathLike
from polars_cred.errors import DataError

# In such a table only the log says which files count: the folder keeps removed ones too.
_LOGS = {
    "_delta_log": ("", "a Delta table"),
    ".hoodie": ("", "a Hudi table"),
    "_spark_metadata": ("", "the output of a Spark stream"),
    "metadata": (".metadata.json", "an Iceberg table"),
}
# Polars' names for the options of S3, less their "aws_", and PyArrow's. None does not matter here.
_S3 = {
    "access_key_id": "access_key",
    "secret_access_key": "secret_key",
    "session_token": "session_token",
    "region": "region",
    "endpoint": "endpoint_override",
    "endpoint_url": "endpoint_override",
    "allow_http": None,
    "max_retries": None,
}


def absolute(path: PathLike) -> str:
    text = os.fspath(path)
    if text.startswith("file://"):
        text = url2pathname(text.removeprefix("file://"))
    # A ".." is kept, since after a link it does not lead back.
    return text if _scheme(text) else Path(text).expanduser().absolute().as_posix()


def _scheme(path: str) -> str:
    return urlparse(path).scheme + "://" if re.match(r"[A-Za-z][\w+.-]+://", path) else ""


def store_of(path: str, storage: Mapping[str, Any] | None) -> fs.FileSystem | None:
    """None where only Polars knows how to reach it."""
    if not _scheme(path):
        return fs.LocalFileSystem()
    options = {name.lower().removeprefix("aws_"): value for name, value in (storage or {}).items()}
    if _scheme(path) not in ("s3://", "s3a://") or not options.keys() <= _S3.keys():
        return None
    known = {own: value for name, value in options.items() if (own := _S3[name])}
    endpoints = _endpoints(known.get("endpoint_override"))
    if endpoints is None or len(endpoints) > 1:
        return None
    if endpoints:
        known["endpoint_override"] = endpoints.pop()
    if not ("region" in known or "endpoint_override" in known):
        known["region"] = fs.resolve_s3_region(urlparse(path).netloc)
    return fs.S3FileSystem(**known)


def _endpoints(given: str | None) -> set[str] | None:
    """All that Polars might use, since its version decides among them. None: it is unknown."""
    found = [given, os.getenv("AWS_ENDPOINT_URL_S3")]
    if not given:
        profile = _profile()
        found += [
            profile.get("endpoint_url"),
            os.getenv("AWS_ENDPOINT_URL"),
            os.getenv("AWS_ENDPOINT"),
        ]
        # PyArrow may follow a part of the profile that Polars does not read.
        if "services" in profile or ("endpoint_url" in profile and not find_spec("boto3")):
            return None
    return {each.rstrip("/") for each in found if each}


def _profile() -> dict[str, str]:
    """The settings of the AWS profile in use."""
    name = os.getenv("AWS_DEFAULT_PROFILE") or os.getenv("AWS_PROFILE") or "default"
    files = {
        "AWS_CONFIG_FILE": "~/.aws/config",
        "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials",
    }
    settings = configparser.RawConfigParser(strict=False)
    with suppress(configparser.Error):
        settings.read(os.path.expanduser(os.getenv(*each)) for each in files.items())
    sections = (each for each in (f"profile {name}", name) if each in settings)
    return {key: value for each in sections for key, value in settings[each].items()}


def files_at(store: fs.FileSystem, url: str) -> list[str]:
    """For a file, a folder or a glob."""
    scheme = _scheme(url)
    path = url.removeprefix(scheme).rstrip("/")
    entry = store.get_file_info(path)
    # Some tools mark a folder in object storage with an empty object of its name.
    if entry.is_file and (entry.size or not scheme or not _below(store, path, recursive=False)):
        return [url]
    root = path if entry.type != fs.FileType.NotFound else re.sub(r"/[^/]*[*?[].*", "", path)
    pattern = path[len(root) + 1 :]
    matches = seen = _below(store, root, recursive=not pattern or "/" in pattern or "**" in pattern)
    if pattern:
        wanted = re.compile(re.escape(root + "/") + _glob(pattern))
        matches = [each for each in seen if wanted.fullmatch(each.path)]
        if not any(each.is_file and _is_data(store, each) for each in matches):
            matches = [each for it in matches if not it.is_file for each in _below(store, it.path)]
    files = {each.path: each for each in matches if each.is_file and _is_data(store, each)}
    _refuse_logs(store, root, [*seen, *matches], list(files), scheme)
    # Polars passes over an empty file. If it looks like a part, its writing was cut short.
    parts = {"parquet", *(each.extension for each in files.values() if each.size)}
    if found := [name for name, each in files.items() if each.size or each.extension in parts]:
        return [scheme + name for name in sorted(found)]
    raise FileNotFoundError("There is no Parquet file there.")


def _below(store: fs.FileSystem, folder: str, recursive: bool = True) -> list[fs.FileInfo]:
    selector = fs.FileSelector(folder, allow_not_found=True, recursive=recursive)
    found: list[fs.FileInfo] = store.get_file_info(selector)
    if store.type_name == "local" and os.path.isdir(folder):
        # PyArrow leaves out a link to nowhere, which may be a lost part.
        folders = [folder, *(each.path for each in found if recursive and not each.is_file)]
        links = [f"{at}/{it.name}" for at in folders for it in os.scandir(at) if it.is_symlink()]
        lost = [link for link in links if not os.path.exists(link)]
        found += [fs.FileInfo(link, fs.FileType.File, size=0) for link in lost]
    return found


def _glob(pattern: str) -> str:
    wild = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    return "".join(
        wild.get(token) or (token.replace("[!", "[^") if len(token) > 1 else re.escape(token))
        for token in re.findall(r"\*\*/?|\[[^]/]+]|.", pattern)
    )


def _is_data(store: fs.FileSystem, file: fs.FileInfo) -> bool:
    """Writers leave markers and checksums, but a hidden Parquet file counts, as in Polars."""
    if file.base_name.endswith(("_metadata", "_$folder$")):
        return False
    if file.extension == "parquet" or not file.base_name.startswith(("_", ".")):
        return True
    if not file.size:
        return False
    with store.open_input_file(file.path) as content:
        return bool(content.read(4) == b"PAR1")


def _refuse_logs(
    store: fs.FileSystem, root: str, seen: list[fs.FileInfo], files: list[str], scheme: str
) -> None:
    holding = {folder for file in files for folder in PurePosixPath(file).parents}
    real = root if scheme else Path(root).resolve().as_posix()
    above = {folder for path in (root, real) for folder in PurePosixPath(path, "_").parents}
    for folder in above - {PurePosixPath()}:
        for log in _LOGS:
            # The user may have no right to look above the data.
            with suppress(OSError):
                seen = seen + _below(store, str(folder / log), recursive=False)
    holding |= above
    for entry in seen:
        log_folder = PurePosixPath(entry.path).parent
        ending, kind = _LOGS.get(log_folder.name, ("", None))
        if kind and entry.path.endswith(ending) and log_folder.parent in holding:
            raise DataError(
                f"{scheme + str(log_folder.parent)!r} is {kind}, whose folder also holds files "
                "that no longer count. List its current files, or give `model.fit` a scan of the "
                "table."
            )
