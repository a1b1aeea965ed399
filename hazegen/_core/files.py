"""Files that are whole or absent, even after a power cut."""

import json
import os
import sys
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from hazegen.errors import HazegenError, ImageFileError

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the work done and its total."""

PART_MARK = "#"
"""Comes between a file and one of its scenes, as in "S1A_IW_SLC.zip#IW2" and "train.h5#12"."""
TEMPORARY_PATTERN = ".hazegen-*.tmp"
# GDAL would apply the replaced file's mask, overviews and metadata to the new one.
_SIDECARS = (".aux.xml", ".msk", ".ovr")
_GROUP = ContextVar[ExitStack | None]("outputs", default=None)


class WriteError(ImageFileError):
    """The fault is the disk's, so going on to the next image is of no use."""


@contextmanager
def temporary_in(folder: Path, becomes: str = "") -> Iterator[Path]:
    """Yield a hidden name, whose file is removed at the end unless it was committed."""
    temporary = folder / f"{_prefix_for(becomes)}{uuid.uuid4().hex}.tmp"
    try:
        yield temporary
    finally:
        for path in (temporary, _metadata_of(temporary)):
            with suppress(OSError):
                path.unlink()


def _prefix_for(name: str) -> str:
    return f".hazegen-{zlib.crc32(os.fsencode(name)):08x}-"


def remove_leftovers(outputs: Iterable[Path]) -> None:
    """Remove what a killed run had half written of these files. Other runs keep theirs."""
    prefixes = defaultdict(set)
    for path in outputs:
        prefixes[path.parent].add(_prefix_for(path.name))
    for folder, own in prefixes.items():
        for leftover in folder.glob(".hazegen-*"):
            if leftover.name.startswith(tuple(own)):
                with suppress(OSError):
                    leftover.unlink()


def _metadata_of(path: Path) -> Path:
    return path.with_name(path.name + _SIDECARS[0])


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def commit(temporary: Path, path: Path) -> None:
    _sync(temporary)
    temporary.replace(path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Make a rename durable. Windows and some network mounts cannot, and do not need to."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_atomically(path: Path, data: bytes | memoryview, *, durable: bool = True) -> None:
    with temporary_in(path.parent) as temporary:
        temporary.write_bytes(data)
        (commit if durable else os.replace)(temporary, path)


@contextmanager
def all_or_none() -> Iterator[None]:
    """Hold back the files written in the block through `replacing`, until all of them are whole."""
    with ExitStack() as group:
        token = _GROUP.set(group)
        try:
            yield
        finally:
            _GROUP.reset(token)


@contextmanager
def replacing(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden name beside `path`, which becomes `path` unless an exception is raised."""
    with ExitStack() as stack:
        yield (temporary := stack.enter_context(_staged(path, overwrite)))
        if group := _GROUP.get():
            with writing(path):
                _sync(temporary)  # A network disk may say only now that it is full.
            group.push(stack.pop_all())


@contextmanager
def _staged(path: Path, overwrite: bool) -> Iterator[Path]:
    with temporary_in(path.parent, path.name) as temporary:
        with writing(path):
            check_free(path, overwrite)
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.touch(exist_ok=False)
        yield temporary
        with writing(path):
            check_free(path, overwrite)
            stale = _SIDECARS if path.exists() else ()
            commit(temporary, path)
            for ending in stale:
                path.with_name(path.name + ending).unlink(missing_ok=True)
            if _metadata_of(temporary).exists():
                commit(_metadata_of(temporary), _metadata_of(path))


def write_text(path: Path, text: str, *, overwrite: bool) -> None:
    with writing(path), replacing(path, overwrite=overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")


def check_free(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise ImageFileError(f"{path} is a folder; give the name of the file to write.")
    if path.exists() and not overwrite:
        raise ImageFileError(f"{path} exists already; choose another name, or use --overwrite.")


def holder_of(path: Path) -> Path:
    """Return the file or folder that holds a swath or a patch. Any other path is its own."""
    holder = path.name.rpartition(PART_MARK)[0]
    return path.parent / holder if holder and not path.exists() else path


def file_stamp(path: Path) -> tuple[int, int]:
    """Return the size and time of change of a scene's file; zeros for a file that is gone."""
    path = holder_of(path)
    try:
        status = path.stat()
    except OSError:
        return 0, 0
    # A product's folder changes whenever anything is written into it.
    return (0, 1) if path.is_dir() else (status.st_size, int(status.st_mtime))


def file_version(path: Path) -> tuple[int, int, int]:
    """Return a key for what is remembered of a file, which differs after any change to it."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextmanager
def file_errors(
    path: Path, action: str, remedy: str, kind: type[ImageFileError] = ImageFileError
) -> Iterator[None]:
    """Name the file in any failure. Codecs raise nearly every built-in type on damaged data."""
    try:
        yield
    except (HazegenError, Warning):
        raise
    except Exception as error:
        cause = str(error.__cause__ or error).rstrip(". ") or type(error).__name__
        raise kind(f"Cannot {action} {path}: {cause}. {remedy}") from error


def writing(path: Path) -> AbstractContextManager[None]:
    remedy = "Check that its folder is writable and has free space."
    return file_errors(path, "write", remedy, WriteError)


def decode_text(data: bytes, *, any_code_page: bool = False) -> str:
    """Decode Unicode in any form.

    Where only ASCII matters, `any_code_page` takes other bytes for Latin-1.
    """
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        if not any_code_page:
            raise
        return data.decode("latin-1")


def open_file_limit() -> int:
    if sys.platform == "win32":
        return 8192
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return limit if limit > 0 else sys.maxsize
