"""Putting a file in place only once it is complete."""

import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from hazegen.errors import ImageFileError
from hazegen.io._source import file_errors

# GDAL would apply the replaced file's mask, overviews and metadata to the new one.
_SIDECARS = (".aux.xml", ".msk", ".ovr")


def writing(path: Path) -> AbstractContextManager[None]:
    return file_errors(path, "write", "Check that its folder is writable and has free space.")


@contextmanager
def replacing(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden name beside `path`, which becomes `path` unless an exception is raised."""
    with writing(path):
        _check_free(path, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f".hazegen-{uuid.uuid4().hex}.partial")
        temporary.touch(exist_ok=False)
    try:
        yield temporary
        with writing(path):
            _check_free(path, overwrite)
            stale = _SIDECARS if path.exists() else ()
            temporary.replace(path)
            for ending in stale:
                path.with_name(path.name + ending).unlink(missing_ok=True)
    finally:
        temporary.unlink(missing_ok=True)


def _check_free(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise ImageFileError(f"{path} is a folder; give the name of the file to write.")
    if path.exists() and not overwrite:
        raise ImageFileError(f"{path} exists already; choose another name, or use --overwrite.")
