"""The entries of many scenes in a few arrays, which are cheap to store and to send to a worker."""

import math
import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from hazegen.io.info import ImageInfo
from hazegen.io.sources.entries import Entry, Layout
from hazegen.io.sources.packs import Packed

# It stands for a scene's path in the messages of its description.
_OWN_PATH = "\0"
_NOT_PACKED = -1
_NO_TRANSFORM = (math.nan,) * 6
# What differs between like scenes. NaN stands for None.
_ROW = np.dtype(
    [
        ("shared", "i4"),
        ("transform", "f8", 6),
        ("pixel_size", "f8"),
        ("stamp", "i8"),
        ("pack", "i2"),
        ("offset", "i8"),
        ("checksum", "u4"),
    ]
)


class Names:
    """A list of file names in one array, which is compressed on its way to a worker."""

    def __init__(self, joined: np.ndarray) -> None:
        self.joined = joined
        """The bytes of the names, each followed by a 0."""
        self._starts = np.concatenate([[0], 1 + np.flatnonzero(joined == 0)])

    @classmethod
    def of(cls, names: Iterable[str]) -> Self:
        return cls(np.frombuffer(b"".join(os.fsencode(name) + b"\0" for name in names), np.uint8))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, number: int) -> str:
        start, end = self._starts[number : number + 2]
        return os.fsdecode(self.joined[start : end - 1].tobytes())

    def __getstate__(self) -> bytes:
        return zlib.compress(self.joined.data, 1)

    def __setstate__(self, state: bytes) -> None:
        Names.__init__(self, np.frombuffer(zlib.decompress(state), np.uint8))


class _Shared(NamedTuple):
    """What like scenes have in common."""

    info: ImageInfo
    layout: Layout

    @classmethod
    def of(cls, entry: Entry) -> Self:
        info = entry.info
        ambiguity = info.ambiguity and info.ambiguity.replace(str(info.path), _OWN_PATH)
        common = replace(info, path=Path(), transform=None, pixel_size=None, ambiguity=ambiguity)
        return cls(common, entry.layout)

    def key(self) -> str:
        """Return text, in which NaN equals itself. The `repr` of an info leaves out fields."""
        return repr((vars(self.info), vars(self.info.storage), self.layout))


@cache
def _tables_as_json() -> TypeAdapter[tuple[list[_Shared], list[str]]]:
    return TypeAdapter(
        tuple[list[_Shared], list[str]], config=ConfigDict(ser_json_inf_nan="constants")
    )


@dataclass(frozen=True)
class SceneIndex:
    """The scenes below `root`. What is common to like scenes is held once."""

    root: Path
    names: Names
    rows: np.ndarray
    shared: list[_Shared]
    packs: list[str]

    @classmethod
    def of(cls, root: Path, entries: Iterable[Entry]) -> Self:
        numbers: dict[str, int] = {}
        shared: list[_Shared] = []
        packs: dict[str, int] = {}
        names = []
        rows = []
        for entry in entries:
            common = _Shared.of(entry)
            number = numbers.setdefault(common.key(), len(numbers))
            if number == len(shared):
                shared.append(common)
            place = (_NOT_PACKED, 0, 0)
            if entry.packed:
                place = (packs.setdefault(entry.packed.file, len(packs)), *entry.packed[1:])
            info = entry.info
            transform = info.transform or _NO_TRANSFORM
            rows.append((number, transform, info.pixel_size or math.nan, entry.stamp, *place))
            names.append(info.path.relative_to(root).as_posix())
        return cls(root, Names.of(names), np.array(rows, _ROW), shared, list(packs))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, number: int) -> Entry:
        shared, transform, pixel_size, stamp, pack, offset, checksum = self.rows[number].item()
        common, layout = self.shared[shared]
        path = self.root / self.names[number]
        info = replace(
            common,
            path=path,
            transform=None if math.isnan(transform[0]) else tuple(transform.tolist()),
            pixel_size=None if math.isnan(pixel_size) else pixel_size,
            ambiguity=common.ambiguity and common.ambiguity.replace(_OWN_PATH, str(path)),
        )
        packed = None if pack == _NOT_PACKED else Packed(self.packs[pack], offset, checksum)
        return Entry(info, layout, stamp, packed)

    def one_of_each_sort(self) -> list[int]:
        """List the first scene of each group of like ones."""
        return np.unique(self.rows["shared"], return_index=True)[1].tolist()

    def to_arrays(self) -> dict[str, np.ndarray]:
        tables = _tables_as_json().dump_json((self.shared, self.packs), warnings="error")
        return {
            "names": self.names.joined,
            "rows": self.rows,
            "tables": np.frombuffer(tables, np.uint8),
        }

    @classmethod
    def from_arrays(cls, root: Path, arrays: Mapping[str, Any]) -> Self:
        shared, packs = _tables_as_json().validate_json(arrays["tables"].tobytes())
        return cls(root, Names(arrays["names"]), arrays["rows"].astype(_ROW), shared, packs)
