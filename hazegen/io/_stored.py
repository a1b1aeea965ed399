"""Reading the selected stored values together with their one validity mask."""

import math
from dataclasses import dataclass

import numpy as np

from hazegen.io._info import Window
from hazegen.io._source import Source


@dataclass(frozen=True)
class StoredBands:
    """The selected bands of a source, and everything that can hide a pixel."""

    source: Source
    indices: tuple[int, ...]
    alpha_band: int | None
    nodata: float | None

    @property
    def has_mask(self) -> bool:
        marked = self.alpha_band is not None or self.nodata is not None
        return marked or self.source.has_mask or self.source.dtype.kind in "fc"

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the (C, H, W) stored values and the (H, W) mask of valid pixels."""
        source = self.source
        stored = source.read(self.indices, window)
        valid = source.mask(window) if source.has_mask else np.ones(stored.shape[1:], bool)
        if self.alpha_band is not None:
            valid &= source.read([self.alpha_band], window)[0] > 0
        if stored.dtype.kind in "fc":
            valid &= np.isfinite(stored).all(0)
        if self.nodata is not None and not math.isnan(self.nodata):
            missing = is_nodata(stored, self.nodata)
            others = set(range(source.count)) - {*self.indices, self.alpha_band}
            if others and stored.dtype == np.uint8 and missing.any():
                missing &= is_nodata(source.read(sorted(others), window), self.nodata)
            valid &= ~missing
        return stored, valid

    def sample(self) -> np.ndarray:
        """Return a bounded (C, n) sample of the valid pixels, less any untagged border of 0."""
        patches = map(self.read, self.source.sample_windows())
        return np.concatenate([stored[:, valid & stored.any(0)] for stored, valid in patches], 1)


def is_nodata(stored: np.ndarray, nodata: float) -> np.ndarray:
    """Return the (H, W) pixels that a nodata value marks.

    In 8 bits, one band at 0 or 255 is an ordinary dark or bright colour, so every band must
    match. In deeper data a single band outside its swath spoils the pixel.
    """
    if stored.dtype == np.uint8:
        return (stored == nodata).all(0)
    if stored.dtype.kind == "f" and 1e38 < abs(nodata) < math.inf:
        # The extreme float is often tagged with too few digits to match exactly.
        return (stored / stored.dtype.type(nodata) > 0.9999).any(0)
    return (stored == (stored.dtype.type(nodata) if stored.dtype.kind == "f" else nodata)).any(0)


def storable(nodata: float | None, dtype: np.dtype) -> float | None:
    """Return `nodata`, or None if no pixel of this type can equal it."""
    if nodata is None:
        return None
    if dtype.kind in "fc":
        largest = float(np.finfo(dtype).max)
        if largest < abs(nodata) < math.inf:
            return math.copysign(largest, nodata) if abs(nodata) < 1.0001 * largest else None
        return float(nodata)
    limits = np.iinfo(dtype)
    return nodata if limits.min <= nodata <= limits.max and nodata == int(nodata) else None
