"""Decoded pixels on disk, in their stored type, for any number of processes to share."""

import errno
import hashlib
import math
import os
import shutil
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hazegen
from hazegen._core.files import commit, temporary_in
from hazegen._core.types import Window
from hazegen._core.warning import warn
from hazegen.errors import InputError
from hazegen.io.formats.base import RasterSource, slices

# Small blocks of a source are joined up to this side, so that the cache has few files.
_LEAST_SIDE = 512
# The rows of a file that is cheap to read are cut at this width, to keep blocks small.
_MOST_COLUMNS = 4096


class Cache(NamedTuple):
    folder: Path
    is_scratch: bool = False
    """For one run: only costly files are kept, nothing is synced, and no failure is told of."""
    reserve: int = 0
    """The bytes to leave free on the disk."""


def cache_folder(given: str | os.PathLike[str]) -> Path:
    """Make the folder for a user's cache: a hidden one, so that it is never taken for a source."""
    folder = Path(given).expanduser().absolute()
    try:
        (folder / ".hazegen-cache").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno != errno.ENOSPC:  # A full disk costs only speed.
            raise InputError(
                f"Cannot keep a cache in {folder}: {error.strerror}. Give another folder."
            ) from None
    return folder / ".hazegen-cache"


def stamp(files: Sequence[Path | str]) -> list[tuple[int, ...]]:
    """Return the size and times of each file, to tell later whether it has changed.

    Copying a file can keep its size and its time of writing, but not its time of change.
    """
    return [_stamp_of(file) for file in files]


def _stamp_of(file: Path | str) -> tuple[int, ...]:
    try:
        status = os.stat(file)  # noqa: PTH116 (pathlib takes five times as long)
    except OSError:  # It may be a member of an archive.
        archive = next((each for each in Path(file).parents if each.is_file()), None)
        return _stamp_of(archive) if archive else ()
    is_file = stat.S_ISREG(status.st_mode)
    return (status.st_size, status.st_mtime_ns, status.st_ctime_ns) if is_file else ()


class CachedSource(RasterSource):
    """Each block is a .npy file, which appears whole or not at all. The rest is the source's."""

    def __init__(
        self, source: RasterSource, indices: Sequence[int], cache: Cache, identity: Any
    ) -> None:
        public = {name: value for name, value in vars(source).items() if not name.startswith("_")}
        vars(self).update(public)
        self.source = source
        self._indices = list(dict.fromkeys(indices))
        self._cache = cache
        self.trusts_alpha = source.trusts_alpha
        rows, columns = (math.ceil(_LEAST_SIDE / side) * side for side in source.block)
        if not source.is_costly:
            columns = min(columns, _MOST_COLUMNS)
        self._block_size = (rows, columns)
        key = (
            str(source.path.resolve()),
            self._indices,
            self.height,
            self.width,
            str(self.dtype),
            self.nodata,
            identity,
            hazegen.__version__,
        )
        # It holds a folder for each state of the source's files, of which one is current.
        self._versions = cache.folder / _hashed(key)
        self._folder = self._versions / _hashed(stamp(source.files))
        self._is_writable = True

    @property
    def resident_bytes(self) -> int:
        return 0 if self._is_writable else self.source.resident_bytes

    @property
    def files(self) -> list[Path]:
        return self.source.files

    def read(self, indices: Sequence[int], window: Window) -> np.ndarray:
        if not set(indices) <= set(self._indices):
            return self.source.read(indices, window)
        places = [self._indices.index(index) for index in indices]
        return self._assemble(
            "pixels",
            lambda block: self.source.read(self._indices, block),
            places,
            self.dtype,
            window,
        )

    def mask(self, window: Window) -> np.ndarray:
        return self._assemble(
            "mask", lambda block: self.source.mask(block)[None], [0], np.dtype(bool), window
        )[0]

    def _assemble(
        self,
        kind: str,
        decode: Callable[[Window], np.ndarray],
        bands: list[int],
        dtype: np.dtype,
        window: Window,
    ) -> np.ndarray:
        """Fill a window from the blocks that it touches, decoding and saving any that is new."""
        top, left, height, width = window
        result = np.empty((len(bands), height, width), dtype)
        rows, columns = self._block_size
        for y in range(top // rows * rows, top + height, rows):
            for x in range(left // columns * columns, left + width, columns):
                block = (y, x, min(rows, self.height - y), min(columns, self.width - x))
                path = self._folder / f"{kind}-{y}-{x}.npy"
                values = self._load(path, block, dtype)
                if values is None:
                    if not self._is_writable:
                        return decode(window)[bands]
                    values = decode(block)
                    self._save(path, values)
                first_row = max(top, y)
                first_column = max(left, x)
                rows_in_block = slice(first_row - y, top + height - y)
                columns_in_block = slice(first_column - x, left + width - x)
                part = values[bands, rows_in_block, columns_in_block]
                place = (first_row - top, first_column - left, part.shape[1], part.shape[2])
                result[:, *slices(place)] = part
        return result

    def _load(self, path: Path, block: Window, dtype: np.dtype) -> np.ndarray | None:
        with suppress(OSError, ValueError, EOFError, SyntaxError):
            values = np.load(path, mmap_mode="r", allow_pickle=False)
            return values if (values.shape[1:], values.dtype) == (block[2:], dtype) else None
        return None

    def _save(self, path: Path, values: np.ndarray) -> None:
        try:
            if not self._folder.is_dir():
                for stale in self._versions.glob("*"):
                    if stale != self._folder:
                        shutil.rmtree(stale, ignore_errors=True)
                self._folder.mkdir(parents=True, exist_ok=True)
            if shutil.disk_usage(self._folder).free < values.nbytes + self._cache.reserve:
                raise OSError("its disk is full")
            with temporary_in(self._folder) as temporary:
                with temporary.open("wb") as file:
                    np.save(file, values)
                if self._cache.is_scratch:
                    temporary.replace(path)
                else:
                    commit(temporary, path)
        except OSError as error:
            self._is_writable = False
            if not self._cache.is_scratch:
                message = (
                    f"The cache {self._cache.folder} cannot be written to, so reads will be slow: "
                    f"{error.strerror or error}."
                )
                warn(message)
        else:
            if self.source.resident_bytes:
                self.source.release()

    def reduced(self, factor: int) -> RasterSource | None:
        smaller = self.source.reduced(factor)
        if smaller is None:
            return None
        return CachedSource(smaller, self._indices, self._cache, self._versions.name)

    def check(self) -> None:
        if not self._folder.is_dir():
            self.source.check()

    def clouds(self, window: Window) -> np.ndarray:
        return self._assemble(
            "clouds", lambda block: self.source.clouds(block)[None], [0], np.dtype(bool), window
        )[0]

    def digest(self) -> str | None:
        return self.source.digest()

    def close(self) -> None:
        self.source.close()


def _hashed(value: Any) -> str:
    return hashlib.sha256(repr(value).encode(errors="surrogateescape")).hexdigest()[:24]
