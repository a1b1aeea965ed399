"""Complex SAR that is stored as separate bands of real and imaginary parts."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hazegen._core.types import Window
from hazegen.errors import ImageFileError
from hazegen.io.formats.base import RasterSource

_PART_WORDS = "i|q|re|im|real|imag|imaginary"
_PART = re.compile(rf"^(?:{_PART_WORDS})(?:[-_ ]|$)|[-_ ](?:{_PART_WORDS})$", re.I)
# Two parts for each of up to four polarisations.
_COUNTS_OF_PARTS = (2, 4, 6, 8)
# Alternating parts are the default, unless their strengths match this much worse, in log units.
_STRENGTH_TOLERANCE = 0.1


class ComplexPlanes(RasterSource):
    """Pairs of real planes, each seen as one complex band."""

    def __init__(self, planes: RasterSource, pairs: list[tuple[int, int]]) -> None:
        self._planes = planes
        self._pairs = pairs
        self.path = planes.path
        self.count = len(pairs)
        self.height = planes.height
        self.width = planes.width
        self.dtype = np.result_type(planes.dtype, np.complex64)
        self.crs = planes.crs
        self.transform = planes.transform
        self.gcps = planes.gcps
        self.rpcs = planes.rpcs
        self.has_mask = planes.has_mask or planes.nodata is not None
        self.scales = self._shared_by_parts(planes.scales, "scales")
        self.offsets = self._shared_by_parts(planes.offsets, "offsets")
        if any(planes.descriptions):
            self.descriptions = tuple(_PART.sub("", planes.descriptions[real]) for real, _ in pairs)
        parts = ", ".join(f"{real + 1} and {imaginary + 1}" for real, imaginary in pairs)
        self.notes = (
            *planes.notes,
            f"Its bands {parts} are read as the real and imaginary parts of complex data.",
        )

    def _shared_by_parts(self, tags: tuple[float, ...], name: str) -> tuple[float, ...]:
        """Reduce a tag for each plane to one for each pair of planes."""
        if not tags:
            return ()
        if any(tags[real] != tags[imaginary] for real, imaginary in self._pairs):
            raise ImageFileError(
                f"The real and imaginary parts of {self.path} differ in their {name}; "
                "apply them with gdal_translate -unscale."
            )
        return tuple(tags[real] for real, _ in self._pairs)

    @property
    def files(self) -> list[Path]:
        return self._planes.files

    def read(self, indices: Sequence[int], window: Window) -> np.ndarray:
        planes = [part for index in indices for part in self._pairs[index]]
        parts = self._planes.read(planes, window)
        return (parts[::2] + 1j * parts[1::2]).astype(self.dtype)

    def mask(self, window: Window) -> np.ndarray:
        """Return the (H, W) valid pixels. One part at the nodata value of 0 is a valid sample."""
        parts = self._planes.read([part for pair in self._pairs for part in pair], window)
        return self._planes.mask(window) & (parts != self._planes.nodata).any(0)

    def close(self) -> None:
        self._planes.close()


def complex_pairs(source: RasterSource, is_sar: bool) -> list[tuple[int, int]]:
    """Find the positions of real and imaginary parts, by their names or else by their values."""
    if source.dtype.kind not in "fi":  # Parts are signed.
        return []
    if any(source.descriptions):
        return _named_pairs(source.descriptions)
    if is_sar and source.count in _COUNTS_OF_PARTS:
        return _unnamed_pairs(source)
    return []


def _named_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """Pair the parts by names such as "i_VV" and "q_VV"; no pairs if any part lacks its partner."""
    real: dict[str, int] = {}
    imaginary: dict[str, int] = {}
    for index, name in enumerate(names):
        if match := _PART.search(name):
            is_real = match[0].strip("_- ").lower() in ("i", "re", "real")
            parts = real if is_real else imaginary
            parts[_PART.sub("", name)] = index
    if real.keys() != imaginary.keys():
        return []
    return [(real[name], imaginary[name]) for name in real]


def _unnamed_pairs(source: RasterSource) -> list[tuple[int, int]]:
    """Pair real and imaginary parts by their values.

    Two parts are zero-mean, uncorrelated and equally strong; two polarisations are not.
    """
    count = source.count
    patches = [source.read(range(count), window) for window in source.sample_windows()]
    values = np.concatenate([patch.reshape(count, -1) for patch in patches], 1).astype(np.float64)
    has_data = np.isfinite(values).all(0) & (values != (source.nodata or 0)).any(0)
    values = values[:, has_data]
    if values.size == 0:
        return []
    pairs = _equally_strong_pairs(values)
    # Signs, because a few bright scatterers would decide a mean.
    signs = np.sign(values)
    means = signs.mean(1)
    correlations = signs[pairs].prod(1).mean(1)
    # The mean of n random signs has a standard error of 1 / √n.
    tolerance = min(0.5, 0.05 + 4 / np.sqrt(signs.shape[1]))
    is_complex = np.abs([*means, *correlations]).max() < tolerance
    return [(real, imaginary) for real, imaginary in pairs.tolist()] if is_complex else []


def _equally_strong_pairs(values: np.ndarray) -> np.ndarray:
    """Pair the planes in the order that matches their strengths.

    The order is mostly I, Q, I, Q, but all the real parts may come first.
    """
    planes = np.arange(len(values))
    alternating = planes.reshape(-1, 2)
    real_first = planes.reshape(2, -1).T
    strengths = np.log(np.abs(values).mean(1) + 1e-30)

    def mismatch(pairs: np.ndarray) -> float:
        return np.ptp(strengths[pairs], axis=1).max()

    if mismatch(alternating) > _STRENGTH_TOLERANCE + mismatch(real_first):
        return real_first
    return alternating
