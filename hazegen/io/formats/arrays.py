"""NumPy arrays: in memory, or in .npy files, which are read by window and never unpickled."""

from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from hazegen._core.band_axis import Channels, likely_band_axis
from hazegen._core.types import Window
from hazegen.errors import ImageFileError
from hazegen.io.formats.base import DecodedSource, RasterSource, slices
from hazegen.io.formats.patches import Shape, check_patch, patch_path

# Mapped pages count as this process's memory, so each map is dropped after this much.
_MAPPED_BYTES = 32 << 20


class ArraySource(RasterSource):
    """An (H, W), (C, H, W) or (H, W, C) array, or one `patch` of a stack of those.

    Unless `raw`, booleans become 0 and 255.
    """

    def __init__(
        self, path: Path, *, channels: Channels | None, raw: bool, patch: int | None
    ) -> None:
        self.path = patch_path(path, patch)
        self._file = path
        self._patch = patch
        array = self._map()
        if array.dtype.kind not in "buifc" or array.ndim not in (2, 3) or array.size == 0:
            raise ImageFileError(
                f"{path} holds a {array.dtype} array of shape {array.shape}; save one image of "
                "numbers, shaped (H, W), (C, H, W) or (H, W, C), or patches, shaped (N, C, H, W) "
                "or (N, H, W, C)."
            )
        if array.ndim == 3:
            self.channels = channels or band_axis(array.shape, path)
        self.count, self.height, self.width = bands_first(array, self.channels).shape
        self.dtype = np.dtype(np.uint8) if array.dtype == bool else array.dtype.newbyteorder("=")
        self._widen = array.dtype == bool and not raw

    def _map(self) -> np.ndarray:
        try:
            array = np.load(self._file, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            if "object" not in str(error).lower():
                raise
            raise ImageFileError(
                f"{self.path} holds Python objects, which hazegen never unpickles; "
                "save a plain array of numbers."
            ) from None
        check_patch(self._file, self._patch, array.shape)
        if self._patch is not None:
            return array[self._patch]
        while array.ndim > 3 and len(array) == 1:
            array = array[0]
        return array

    @property
    def files(self) -> list[Path]:
        return [self._file]

    def read(self, indices: Sequence[int], window: Window) -> np.ndarray:
        top, left, height, width = window
        result = np.empty((len(indices), height, width), self.dtype)
        step = max(1, _MAPPED_BYTES // (self.count * self.width * self.dtype.itemsize))
        for row in range(0, height, step):
            rows, columns = slices((top + row, left, min(step, height - row), width))
            array = bands_first(self._map(), self.channels)
            result[:, row : row + step] = array[list(indices), rows, columns]
        return result * np.uint8(255) if self._widen else result


class MemorySource(DecodedSource):
    """A (C, H, W) array, with the (H, W) pixels that are `valid`."""

    def __init__(self, name: str, array: np.ndarray, valid: np.ndarray | None) -> None:
        self.path = Path(name)
        self._valid = valid
        self.has_mask = valid is not None
        self._array = array * np.uint8(255) if array.dtype == bool else array
        self._array = self._array.astype(self._array.dtype.newbyteorder("="), copy=False)
        self.dtype = self._array.dtype
        self.count, self.height, self.width = array.shape

    def decode(self) -> np.ndarray:
        return self._array

    def mask(self, window: Window) -> np.ndarray:
        return super().mask(window) if self._valid is None else self._valid[slices(window)].copy()


def read_header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    """Read the start of a .npy file: the shape, whether it is in Fortran order, and the type."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def bands_first(array: np.ndarray, channels: Channels | None) -> np.ndarray:
    """Return a (C, H, W) view."""
    if array.ndim == 2:
        return array[None]
    return array.transpose(2, 0, 1) if channels == "last" else array


def band_axis(shape: tuple[int, ...], path: Path, default: Channels | None = None) -> Channels:
    if channels := likely_band_axis(shape) or default:
        return channels
    raise ImageFileError(
        f"{path} has shape {shape}, which may be (C, H, W) or (H, W, C); "
        "say which with --channels first or --channels last."
    )
