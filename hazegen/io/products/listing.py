"""The files and metadata of a folder or an archive. Nothing is ever unpacked to disk."""

import gzip
import math
import tarfile
import xml.etree.ElementTree as ElementTree
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hazegen.errors import ImageFileError
from hazegen.io.formats.mount import FileRegion

ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz")

# Metadata and an archive's index are read whole, so both are bounded.
_MAX_METADATA_BYTES = 16 << 20
_MAX_MEMBERS = 20_000
# Imagery shrinks far less than this; an archive that does is made to exhaust its reader.
_MAX_RATIO = 200
# A small product that is mostly fill may shrink more, and is harmless.
_ALWAYS_ALLOWED_BYTES = 1 << 30


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVE_SUFFIXES)


class Listing:
    """`names` are relative, with forward slashes."""

    def __init__(self, path: Path, names: list[str]) -> None:
        self.path = path
        self.names = names

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with (self.path / name).open("rb") as file:
            yield file

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            data = file.read(_MAX_METADATA_BYTES + 1)
        if len(data) > _MAX_METADATA_BYTES:
            raise ImageFileError(f"{self.path / name} is too large to be a product's metadata.")
        return data


class Archive(Listing):
    def __init__(self, path: Path) -> None:
        self._is_zip = path.suffix.lower() == ".zip"
        status = path.stat()
        self._members = _members(path.absolute(), status.st_size, status.st_mtime_ns)
        super().__init__(path, sorted(self._members))

    def region(self, name: str) -> FileRegion:
        """Locate the bytes of a member, so that GDAL can read them in place.

        GDAL's own reader of tars knows only some of the ways to store a long name.
        """
        member = self._members[name]
        path = self.path.absolute()
        if self._is_zip:
            return FileRegion(f"/vsizip/{{{path}}}/{name}", 0, member.file_size)
        if member.issparse():
            raise ImageFileError(f"{self.path} stores {name} as a sparse file; unpack it.")
        prefix = "" if path.suffix.lower() == ".tar" else "/vsigzip/"
        return FileRegion(f"{prefix}{path}", member.offset_data, member.size)

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        if self._is_zip:
            with zipfile.ZipFile(self.path) as archive, archive.open(self._members[name]) as file:
                yield file
        else:
            with _open_tar(self.path) as tar:
                yield tar.extractfile(self._members[name])  # type: ignore[misc]


class _BoundedGzip(gzip.GzipFile):
    """tarfile reads a header whole, at whatever size it claims."""

    def read(self, size: int | None = -1) -> bytes:
        if size is None or not 0 <= size <= 2 * _MAX_METADATA_BYTES:
            raise OSError("it holds a record of an impossible size")
        return super().read(size)


@contextmanager
def _open_tar(path: Path) -> Iterator[tarfile.TarFile]:
    is_packed = path.suffix.lower() != ".tar"
    with (
        _BoundedGzip(path) if is_packed else path.open("rb") as file,
        tarfile.open(fileobj=file, mode="r:") as tar,
    ):
        yield tar


@lru_cache(maxsize=64)
def _members(path: Path, packed: int, changed: int) -> dict[str, Any]:
    """List the archive's visible files. `changed` only keeps the cache from going stale."""
    members = {}
    unpacked = 0
    for count, (name, size, member) in enumerate(_entries(path)):
        unpacked += size
        if count > _MAX_MEMBERS or unpacked > max(_ALWAYS_ALLOWED_BYTES, _MAX_RATIO * packed):
            raise ImageFileError(
                f"{path} unpacks to far more than any product does; if you trust it, unpack it."
            )
        parts = PurePosixPath(name).parts
        if member and not any(part.startswith((".", "/", "__MACOSX")) for part in parts):
            members["/".join(parts)] = member
    return members


def _entries(path: Path) -> Iterator[tuple[str, int, Any]]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                yield entry.filename, entry.file_size, None if entry.is_dir() else entry
    else:
        with _open_tar(path) as tar:
            for member in tar:
                yield member.name, member.size, member if member.isfile() else None


def parse_xml(data: bytes, name: object) -> ElementTree.Element:
    """Parse XML, and take the namespaces off the tags.

    A document type is refused, since its entities could expand without bound.
    """

    class Builder(ElementTree.TreeBuilder):
        def doctype(self, *declaration: object) -> None:
            raise ImageFileError(f"{name} declares a document type, which hazegen does not read.")

    try:
        root = ElementTree.fromstring(data, ElementTree.XMLParser(target=Builder()))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        if isinstance(error, ImageFileError):
            raise
        raise ImageFileError(f"{name} is not valid XML: {error}. Download it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def number(value: Any, key: str, name: object) -> float:
    try:
        if math.isfinite(result := float(value)):
            return result
    except (TypeError, ValueError, OverflowError):
        pass
    raise ImageFileError(f"{name} gives {key} as {value!r}, which is no number; download it again.")
