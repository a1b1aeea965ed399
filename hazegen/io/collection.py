"""Checks and messages for a collection of source images, and a cache of open ones."""

import os
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from hazegen import io
from hazegen._core.checks import listed
from hazegen.errors import InputError

_MAX_OPEN_FILES = 32
_MAX_CACHED_BYTES = 256 << 20


class Readers:
    """The most recently used images, kept open. A copy in another process opens its own."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)
        self._open: OrderedDict[Path, io.ImageReader] = OrderedDict()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Readers, (self._options,)

    def get(self, path: Path) -> io.ImageReader:
        if path not in self._open:
            self._open[path] = io.open_image(path, **self._options)
            while len(self._open) > 1 and (
                len(self._open) > _MAX_OPEN_FILES
                or sum(reader.resident_bytes for reader in self._open.values()) > _MAX_CACHED_BYTES
            ):
                self._open.popitem(last=False)[1].close()
        self._open.move_to_end(path)
        return self._open[path]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def has_enough_data(tile: Tensor, max_nodata: float) -> bool:
    missing = int(tile[0].isnan().sum())
    return missing < tile[0].numel() and missing <= max_nodata * tile[0].numel()


def check_size(info: io.ImageInfo, tile: int) -> None:
    if min(info.height, info.width) < tile:
        raise InputError(
            f"{info.path} is {info.height} x {info.width} pixels, smaller than the tile of {tile}; "
            f"use --tile {min(info.height, info.width)} or less."
        )


def nodata_error(path: Path, max_nodata: float) -> InputError:
    return InputError(
        f"{path} is all nodata, or has more than {max_nodata:.0%} of it in every tile; "
        "check --nodata, raise --max-nodata, or use a smaller --tile."
    )


def no_source_error(source: str | os.PathLike[str], problems: Sequence[str]) -> InputError:
    if len(problems) == 1:
        return InputError(problems[0])
    return InputError(f"No image in {source} can be used:\n  " + listed(problems, "\n  "))


def check_alike(
    infos: Iterable[io.ImageInfo], describe: Callable[[io.ImageInfo], str], remedy: str
) -> None:
    """Refuse images that `describe` tells apart, naming the files of each kind."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for info in infos:
        kinds[describe(info)].append(str(info.path))
    if len(kinds) > 1:
        rarest_first = sorted(kinds.items(), key=lambda kind: len(kind[1]))
        lines = "".join(f"\n  {kind}: {listed(paths)}" for kind, paths in rarest_first)
        raise InputError(f"The images are not alike. {remedy}{lines}")


def check_band_counts(infos: Iterable[io.ImageInfo]) -> None:
    check_alike(
        infos,
        lambda info: f"{info.bands} band{'s' * (info.bands > 1)}",
        "Choose common bands with --bands, or keep one kind in the folder.",
    )
