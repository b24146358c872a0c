"""Writes that cannot leave half a file, versioned JSON, and a lock on an output folder."""

import contextlib
import itertools
import json
import os
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from thiruwb_torch._support.checks import InputError

_MAX_JSON_BYTES = 2**28
# In seconds, ten in all.
_PAUSES = [0.01 * 2**doubling for doubling in range(10)]


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` only once it is whole and on disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_patiently(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def replace_patiently(new: Path, old: Path) -> None:
    """Windows refuses while a viewer, an indexer or a virus scanner holds the old file open, so wait for it."""
    for pause in _PAUSES:
        try:
            new.replace(old)
            return
        except PermissionError:
            time.sleep(pause)
    try:
        new.replace(old)
    except PermissionError as error:
        raise PermissionError(error.errno, f"{error.strerror}; close any program that has it open") from error


def write_json(path: Path, content: Any) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False).encode() + b"\n")


def header(kind: str, version: int) -> dict[str, Any]:
    return {"format": f"thiruwb-{kind}", "format_version": version}


def require_format(content: Any, path: Path, kind: str, version: int) -> dict[str, Any]:
    """Return `content` if its header names that kind, in a version that this release reads."""
    if not isinstance(content, dict) or content.get("format") != f"thiruwb-{kind}":
        raise InputError(f"{path} is not a thiruwb {kind} file; name one that this toolkit wrote")
    found = content.get("format_version")
    if not isinstance(found, int) or found < 1:
        raise InputError(
            f"{path} is damaged: its format_version is {found!r}, not an integer from 1; restore it from a copy"
        )
    if found > version:
        raise InputError(
            f"{path} has {kind} format {found!r}, and this release reads up to {version}; upgrade thiruwb-torch"
        )
    return content


def read_json(path: Path, kind: str, version: int) -> dict[str, Any]:
    require_file(path, _MAX_JSON_BYTES)
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or is not JSON ({error}); restore it from a copy") from None
    return require_format(content, path, kind, version)


@contextlib.contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Report any failure to make sense of a file as a fault of that file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    # Parsers of foreign files raise every kind of exception.
    except Exception as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(
            f"{path} is damaged or is not {what} ({type(error).__name__}: {cause}); save or copy it again"
        ) from None


def require_file(path: Path, max_bytes: float) -> None:
    if not path.is_file():
        raise InputError(f"{path} is not a file; check the path")
    require_size(path, path.stat().st_size, max_bytes)


def require_size(place: Path | str, size: int, max_bytes: float) -> None:
    if size > max_bytes:
        raise InputError(
            f"{place} holds {size / 2**20:,.0f} MiB, past the limit of {max_bytes / 2**20:,.0f} MiB; split it"
        )


def is_a_url(path: str | os.PathLike[str]) -> bool:
    """Return whether a path starts with a scheme such as s3://, of which a Path keeps one slash."""
    return re.match(r"[a-zA-Z][\w+.-]+:([/\\]|$)", os.fspath(path)) is not None


@contextlib.contextmanager
def locked_folder(folder: Path) -> Iterator[Path]:
    """Make an output folder and hold it against other runs. The system frees the lock however the process ends."""
    from filelock import FileLock, Timeout

    if is_a_url(folder):
        raise InputError(f"output_dir {folder} is a URL; name a local folder, and copy it there afterwards")
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"output_dir {folder} is in use by another run; wait for it, or choose another") from None
    except OSError as error:
        raise InputError(f"output_dir {folder} cannot be written ({error.strerror}); choose another") from None
    try:
        yield folder
    finally:
        lock.release()


def require_same_run(folder: Path, changes: Iterable[str], other_remedy: str = "") -> None:
    """Refuse a folder whose run differs from this one, naming the first few differences."""
    if named := "; ".join(itertools.islice(changes, 3)):
        raise InputError(
            f"output_dir {folder} holds another run, in which {named}. Choose another folder{other_remedy}"
        )


def require_absent(folder: Path, *names: str) -> None:
    for name in names:
        if (folder / name).exists():
            raise InputError(f"output_dir {folder} already holds {name} from another run; choose another folder")
