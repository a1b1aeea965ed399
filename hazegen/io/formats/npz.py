"""Reading one patch of an array in a .npz file, without unpacking the array."""

import math
import struct
import zipfile
import zlib
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from hazegen._core.files import file_version
from hazegen.errors import ImageFileError
from hazegen.io.formats.arrays import read_header

# A member's own header ends with the lengths of the name and the extra field that follow it.
_MEMBER_HEADER = struct.Struct("<26xHH")
_PACKED_PIECE = 1 << 14
# A bookmark takes about 50 kB, and a read unpacks from the last one before it.
_MOST_BOOKMARKS = 1024
_LEAST_SPACING = 1 << 17


class _Bookmark(NamedTuple):
    """A place from which unpacking can go on: the position in the file, and zlib's state there."""

    position: int
    state: Any


def read_patch(path: Path, name: str, patch: int) -> np.ndarray:
    return _member(path.absolute(), name, file_version(path)).read_patch(patch)


@lru_cache(maxsize=4)
def _member(path: Path, name: str, version: tuple[int, ...]) -> "_Member":
    """Keep the bookmarks from one patch to the next. `version` is only a key of the cache."""
    return _Member(path, name)


class _Member:
    """An array in the archive. Deflate cannot seek, so bookmarks are left as it is unpacked."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
            entry = archive.getinfo(member.name)
            self._shape, is_fortran, self._dtype = read_header(member)
            self._header_bytes = member.tell()
        if is_fortran or entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ImageFileError(
                f"The patches of {name} in {path} are in Fortran order or unusually compressed, "
                "and cannot be read one at a time; save the array with np.save."
            )
        with path.open("rb") as file:
            file.seek(entry.header_offset)
            lengths = _MEMBER_HEADER.unpack(file.read(_MEMBER_HEADER.size))
            self._start = file.tell() + sum(lengths)
        self._is_compressed = entry.compress_type == zipfile.ZIP_DEFLATED
        self._spacing = max(_LEAST_SPACING, entry.file_size // _MOST_BOOKMARKS)
        # By the number of the block that starts there. Threads may share it, as none is changed.
        self._bookmarks = {0: _Bookmark(self._start, zlib.decompressobj(-zlib.MAX_WBITS))}

    def read_patch(self, patch: int) -> np.ndarray:
        size = math.prod(self._shape[1:]) * self._dtype.itemsize
        offset = self._header_bytes + patch * size
        with self._path.open("rb") as file:
            if self._is_compressed:
                data = self._unpack(file, offset, size)
            else:
                file.seek(self._start + offset)
                data = file.read(size)
        return np.frombuffer(data, self._dtype).reshape(self._shape[1:])

    def _unpack(self, file: IO[bytes], offset: int, size: int) -> bytes:
        first, skipped = divmod(offset, self._spacing)
        last = (offset + size - 1) // self._spacing
        for block in range(len(self._bookmarks) - 1, first):
            self._unpack_block(file, block)
        blocks = [self._unpack_block(file, block) for block in range(first, last + 1)]
        return b"".join(blocks)[skipped : skipped + size]

    def _unpack_block(self, file: IO[bytes], block: int) -> bytes:
        """Unpack from one bookmark to the next, and leave that one."""
        position, state = self._bookmarks[block]
        state = state.copy()
        data = bytearray()
        while len(data) < self._spacing and not state.eof:
            file.seek(position)
            packed = file.read(_PACKED_PIECE)
            if not packed:
                raise EOFError("the compressed data ends early")
            data += state.decompress(packed, self._spacing - len(data))
            position += len(packed) - len(state.unconsumed_tail)
        self._bookmarks.setdefault(block + 1, _Bookmark(position, state))
        return bytes(data)
