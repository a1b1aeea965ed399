"""Clean tiles from image files."""

import os
import warnings
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from hazegen import io
from hazegen._core.checks import listed
from hazegen._core.tensors import check_range
from hazegen.errors import HazegenWarning, InputError, ScaleError
from hazegen.io import collection


class TileLocation(NamedTuple):
    """A tile's file, and the position of its top-left pixel there."""

    info: io.ImageInfo
    top: int
    left: int


class ImageTiles(Dataset[Tensor]):
    """A grid of float32 (C, tile, tile) tiles over each image, with NaN for nodata.

    Tiles are read when asked for, by window where the format allows. A remainder at the right
    or bottom edge is left out. A file that cannot be used is skipped with a warning.

    Args:
        path: A file, a folder or a glob.
        tile: The side in pixels.
        stride: The step between tiles; by default `tile`.
        max_nodata: Tiles with a larger share of nodata are left out.
        **options: Those of `hazegen.io.open_image`, such as `sensor`, `bands` and `domain`.

    Attributes:
        infos: The `ImageInfo` of each file in use.
        skipped: Why each other file is not.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        tile: int = 256,
        stride: int | None = None,
        max_nodata: float = 0.1,
        **options: Any,
    ) -> None:
        stride = tile if stride is None else stride
        for name, value in (("tile", tile), ("stride", stride)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise InputError(f"{name} must be a whole number of pixels from 1, got {value!r}.")
        check_range("max_nodata", max_nodata, minimum=0, maximum=1)
        self.tile = tile
        self.infos: list[io.ImageInfo] = []
        self.skipped: list[str] = []
        grids = []
        for file in io.find_images(path).files:
            try:
                with io.open_image(file.absolute(), **options) as reader:
                    corners = _usable_corners(reader, tile, stride, max_nodata)
            except ScaleError:
                raise
            except InputError as error:
                self.skipped.append(str(error))
                continue
            grids.append(np.insert(corners, 0, len(self.infos), axis=1))
            self.infos.append(reader.info)
        if not grids:
            raise collection.no_source_error(path, self.skipped)
        collection.check_band_counts(self.infos)
        guessed = [info.ambiguity for info in self.infos if info.ambiguity]
        for messages in (guessed, [f"Skipped: {problem}" for problem in self.skipped]):
            if messages:
                warnings.warn(listed(messages, "\n"), HazegenWarning, stacklevel=2)
        self._grid = np.concatenate(grids)
        self._readers = collection.Readers(options)

    def __len__(self) -> int:
        return len(self._grid)

    def location(self, index: int) -> TileLocation:
        """Say where a tile comes from."""
        file, top, left = self._grid[index].tolist()
        return TileLocation(self.infos[file], top, left)

    def __getitem__(self, index: int) -> Tensor:
        info, top, left = self.location(index)
        return self._readers.get(info.path).read((top, left, self.tile, self.tile))


def _usable_corners(
    reader: io.ImageReader, tile: int, stride: int, max_nodata: float
) -> np.ndarray:
    info = reader.info
    collection.check_size(info, tile)
    if reader.resident_bytes:
        reader.read((0, 0, 1, 1))  # A damaged picture shows only when it is decoded.
    else:
        reader.read((info.height - 1, info.width - 1, 1, 1))  # A cut-off file lacks its end.
    corners = [
        (top, left)
        for top in range(0, info.height - tile + 1, stride)
        for left in range(0, info.width - tile + 1, stride)
        if not info.has_mask
        or collection.has_enough_data(reader.read((top, left, tile, tile)), max_nodata)
    ]
    if not corners:
        raise collection.nodata_error(info.path, max_nodata)
    return np.array(corners)
