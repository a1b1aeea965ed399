"""NumPy .npy files, read by window and never unpickled."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hazegen.errors import ImageFileError
from hazegen.io._info import Channels, Window
from hazegen.io._source import Source, slices

_FEW_BANDS = 16
_MAPPED_BYTES = 32 << 20


class ArraySource(Source):
    """An (H, W), (C, H, W) or (H, W, C) array. Unless `raw`, booleans become 0 and 255."""

    def __init__(self, path: Path, *, channels: Channels | None, raw: bool) -> None:
        self.path = path
        array = self._map()
        if array.dtype.kind not in "buifc" or array.ndim not in (2, 3) or array.size == 0:
            raise ImageFileError(
                f"{path} holds a {array.dtype} array of shape {array.shape}; save one image of "
                "numbers per file, shaped (H, W), (C, H, W) or (H, W, C)."
            )
        if array.ndim == 3:
            self.channels = channels or band_axis(array.shape, path)
        self.count, self.height, self.width = bands_first(array, self.channels).shape
        self.dtype = np.dtype(np.uint8) if array.dtype == bool else array.dtype.newbyteorder("=")
        self._widen = array.dtype == bool and not raw

    def _map(self) -> np.ndarray:
        try:
            array = np.load(self.path, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            if "object" not in str(error).lower():
                raise
            raise ImageFileError(
                f"{self.path} holds Python objects, which hazegen never unpickles; "
                "save a plain array of numbers."
            ) from None
        while array.ndim > 3 and len(array) == 1:
            array = array[0]
        return array

    def read(self, indices: Sequence[int], window: Window) -> np.ndarray:
        top, left, height, width = window
        result = np.empty((len(indices), height, width), self.dtype)
        # Mapped pages count as this process's memory, so each map is dropped after a few rows.
        step = max(1, _MAPPED_BYTES // (self.count * self.width * self.dtype.itemsize))
        for row in range(0, height, step):
            rows, columns = slices((top + row, left, min(step, height - row), width))
            array = bands_first(self._map(), self.channels)
            result[:, row : row + step] = array[list(indices), rows, columns]
        return result * np.uint8(255) if self._widen else result


class ComplexPlanes(Source):
    """Two real planes, seen as one complex band."""

    def __init__(self, planes: Source) -> None:
        self._planes, self.path = planes, planes.path
        self.count, self.height, self.width = 1, planes.height, planes.width
        self.dtype = np.result_type(planes.dtype, np.complex64)

    def read(self, indices: Sequence[int], window: Window) -> np.ndarray:
        real, imaginary = self._planes.read([0, 1], window).astype(self.dtype)
        return (real + 1j * imaginary)[None][list(indices)]


def holds_complex_planes(source: Source) -> bool:
    """Real and imaginary parts are zero-mean and uncorrelated; two polarisations are neither."""
    if not isinstance(source, ArraySource) or source.count != 2 or source.dtype.kind not in "fi":
        return False
    patches = [source.read([0, 1], window).reshape(2, -1) for window in source.sample_windows()]
    values = np.concatenate(patches, axis=1).astype(np.float64)
    values = values[:, np.isfinite(values).all(0) & values.any(0)]
    if values.size == 0:
        return False
    # Signs, because a few bright scatterers would decide a mean.
    signs = np.sign(values)
    balances = [*signs.mean(1), signs.prod(0).mean()]
    return bool(np.abs(balances).max() < min(0.5, 0.05 + 4 / np.sqrt(signs.shape[1])))


def bands_first(array: np.ndarray, channels: Channels | None) -> np.ndarray:
    """Return a (C, H, W) view."""
    if array.ndim == 2:
        return array[None]
    return array.transpose(2, 0, 1) if channels == "last" else array


def band_axis(shape: tuple[int, ...], path: Path) -> Channels:
    first, middle, last = shape
    if min(first, last) <= _FEW_BANDS and first != last:
        return "first" if first < last else "last"
    if (first == middle) != (middle == last):  # A square image with many bands.
        return "last" if first == middle else "first"
    if 2 * min(first, last) <= min(middle, max(first, last)):
        return "first" if first < last else "last"
    raise ImageFileError(
        f"{path} has shape {shape}, which may be (C, H, W) or (H, W, C); "
        "say which with --channels first or --channels last."
    )
