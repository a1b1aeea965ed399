"""8-bit images of SAR, whose stretch is unknown.

Speckle is equally strong at every level in dB. So the curve that evens out a picture's noise
undoes its stretch. Its scale is lost, and is set to give the usual contrast of water and land,
unless the noise would then be stronger than usual speckle.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hazegen.analysis.water.shores import otsu

_LEVELS = 256
_LEAST_PIXELS = 32 * 32
_POWERS = np.linspace(-0.45, 4.05, 46)
_LIFT = 0.02
_TYPICAL_CONTRAST_DB = 10
# Between two looks and one.
_SPECKLE_DB = 4.5
# A picture with less than the usual contrast may be single-look, and is smoothed further.
_MOST_EXTRA_SMOOTHING = 2.5
_BEYOND_CORRELATION = 3
_SECOND_DIFFERENCES = np.outer([1, -2, 1], [1, -2, 1])


class Stretch(NamedTuple):
    """dB = gain · ((value − low) / (high − low) + lift) ^ power.

    `smoothing` widens the filter that the noise alone would call for.
    """

    low: float
    high: float
    power: float
    gain: float
    smoothing: float = 1.0

    def decibels(self, values: np.ndarray) -> np.ndarray:
        share = (values - self.low).clip(0) / (self.high - self.low)
        return self.gain * (share + _LIFT) ** self.power

    def value(self, decibels: float) -> float:
        share = max(decibels / self.gain, 1e-12) ** (1 / self.power) - _LIFT
        return self.low + share * (self.high - self.low)


def find_stretch(picture: np.ndarray) -> Stretch | None:
    """None if this (H, W) image is no speckled picture."""
    values = picture[np.isfinite(picture)]
    levels = np.unique(values[:: len(values) // 65536 + 1])
    if len(values) < _LEAST_PIXELS or not 16 <= len(levels) <= _LEVELS:
        return None
    low, high = float(values.min()), float(values.max())
    if low < 0 or high >= _LEVELS:
        return None
    usable = np.isfinite(picture) & ~_solid(picture == high)
    usable = ndimage.minimum_filter(usable, 2 * _BEYOND_CORRELATION + 1, mode="constant")
    picture = np.where(np.isfinite(picture), picture, low)
    if not usable.any() or np.median(_differences(picture)[usable]) == 0:
        return None

    local = ndimage.gaussian_filter(picture, 2)
    dark, bright = otsu(local[usable])
    # Clipping takes noise away.
    unclipped = ndimage.uniform_filter(((picture == low) | (picture == high)) * 1.0, 7) < 0.1
    classes = [usable & unclipped & part for part in (local <= dark, local > (dark + bright) / 2)]

    def unevenness(power: float) -> float:
        curved = Stretch(low, high, power, 1).decibels(picture)
        noise = np.abs(ndimage.convolve(curved, _SECOND_DIFFERENCES))
        in_dark, in_bright = (noise[part].mean() + 1e-12 for part in classes)
        return abs(np.log(in_dark / in_bright))

    measurable = min(part.sum() for part in classes) >= 50
    power = float(min(_POWERS, key=unevenness)) if measurable else 1.0
    curved = Stretch(low, high, power, 1).decibels(picture)
    # The median difference of two normal draws is 0.954 of their deviation.
    deviation = float(np.median(_differences(curved)[usable])) / 0.954
    dark, bright = otsu(ndimage.gaussian_filter(curved, 2)[usable])
    usual = _TYPICAL_CONTRAST_DB / max(bright - dark, 1e-12)
    gain = min(usual, _SPECKLE_DB / deviation)
    smoothing = min(usual / gain, _MOST_EXTRA_SMOOTHING)
    return Stretch(low, high, power, float(np.sign(power)) * gain, smoothing)


def _solid(mask: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(ndimage.minimum_filter(mask, 5), 7)


def _differences(image: np.ndarray) -> np.ndarray:
    return np.abs(image - np.roll(image, _BEYOND_CORRELATION, 1))
