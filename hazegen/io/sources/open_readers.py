"""Keeping the most recently used images open."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hazegen._core.threads import Lock
from hazegen._core.warning import silenced_warnings
from hazegen.io.products.listing import is_archive
from hazegen.io.reader import ImageReader, open_file
from hazegen.io.request import ReadRequest
from hazegen.io.sources.cache import stamp

# Well under the number of files that a process may have open, which is 256 on macOS.
MAX_OPEN_FILES = 64
# The memory that each process may spend on images that are decoded whole.
MAX_CACHED_BYTES = 256 << 20


class Readers:
    """The most recently used images, kept open for one thread at a time.

    Attributes:
        sharers: How many such sets share the limits on open files and memory.
    """

    def __init__(self, read: ReadRequest) -> None:
        self.sharers = 1
        self._read = read
        self._open: OrderedDict[Path, ImageReader] = OrderedDict()
        self._stamps: dict[Path, Any] = {}

    def get(self, path: Path) -> ImageReader:
        """Return the reader of this image, which is opened anew if its files have changed."""
        if path in self._open and _stamp(self._open[path]) != self._stamps[path]:
            self._open.pop(path).close()
        if path not in self._open:
            self._open[path] = open_file(path, self._read)
            self._stamps[path] = _stamp(self._open[path])
            while len(self._open) > 1 and self._holds_too_much():
                _, oldest = self._open.popitem(last=False)
                oldest.close()
        self._open.move_to_end(path)
        return self._open[path]

    def _holds_too_much(self) -> bool:
        readers = self._open.values()
        if sum(map(_open_files, readers)) > MAX_OPEN_FILES / self.sharers:
            return True
        return sum(reader.resident_bytes for reader in readers) > MAX_CACHED_BYTES / self.sharers

    def close(self) -> None:
        while self._open:
            _, reader = self._open.popitem()
            reader.close()


class ReaderPool:
    """Lends each thread readers of its own, since GDAL corrupts the reads of a shared handle.

    A copy in another process opens its own files.
    """

    def __init__(self, new_readers: Callable[[], Readers]) -> None:
        self._new_readers = new_readers
        self._all: list[Readers] = []
        self._idle: list[Readers] = []
        self._lock = Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ReaderPool, (self._new_readers,)

    @contextmanager
    def open(self, path: Path) -> Iterator[ImageReader]:
        with self._lock:
            if not self._idle:
                self._all.append(self._new_readers())
                self._idle.append(self._all[-1])
            readers = self._idle.pop()
            readers.sharers = len(self._all)
        try:
            with silenced_warnings():  # They were given when the scenes were surveyed.
                reader = readers.get(path)
            yield reader
        finally:
            with self._lock:
                self._idle.append(readers)

    def close(self) -> None:
        """Close the files that no thread is reading. The next read opens them again."""
        with self._lock:
            for readers in self._idle:
                readers.close()


def _stamp(reader: ImageReader) -> list[tuple[int, ...]]:
    """Return the `stamp` of a reader's files.

    The stamp is taken for every tile, and so covers only the first files of a vast mosaic.
    """
    files = list(dict.fromkeys(reader.files))
    return stamp(files[:MAX_OPEN_FILES])


def _open_files(reader: ImageReader) -> int:
    """Estimate how many files a reader keeps open. A product keeps about one for each band."""
    path = reader.info.path
    if path.is_file() and not is_archive(path):
        return 1
    # The cap lets four products stay open, however many bands they have.
    return min(reader.info.bands, MAX_OPEN_FILES // 4)
