"""8-bit images of SAR, whose stretch is unknown.

Speckle is equally strong at every level in dB. So the curve that evens out an image's noise
undoes its stretch. Its scale is lost, and is set to give the typical contrast of water and land,
unless the noise would then be stronger than typical speckle.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hazegen.analysis.water.shores import otsu

_LEVELS = 256
_LEAST_PIXELS = 32 * 32
# Speckle spreads over many grey levels, so an image with fewer is a drawing or a mask.
_LEAST_LEVELS = 16
# The noise of water, and that of land, is measured on at least this many pixels.
_LEAST_CLASS_PIXELS = 50
# The curves that are tried. Near 0 a power acts as a logarithm, which a linear image needs, and 1
# suits dB. The steps pass over 0 itself, which would flatten the image.
_POWERS = np.linspace(-0.45, 4.05, 46)
# Added to the darkest value, where a power below 1 has an infinite slope.
_LIFT = 0.02
_TYPICAL_CONTRAST_DB = 10
# Between two looks and one.
_SPECKLE_DB = 4.5
# An image with less than the typical contrast may be single-look, and is smoothed further.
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


def find_stretch(plane: np.ndarray) -> Stretch | None:
    """Estimate the stretch of a speckled 8-bit (H, W) image; None for any other image."""
    values = plane[np.isfinite(plane)]
    levels = np.unique(values[:: len(values) // 65536 + 1])
    if len(values) < _LEAST_PIXELS or not _LEAST_LEVELS <= len(levels) <= _LEVELS:
        return None
    low, high = float(values.min()), float(values.max())
    if low < 0 or high >= _LEVELS:
        return None
    usable = np.isfinite(plane) & ~_solid(plane == high)
    usable = ndimage.minimum_filter(usable, 2 * _BEYOND_CORRELATION + 1, mode="constant")
    plane = np.where(np.isfinite(plane), plane, low)
    if not usable.any() or np.median(_differences(plane)[usable]) == 0:
        return None

    local = ndimage.gaussian_filter(plane, 2)
    dark, bright = otsu(local[usable])
    # Clipping takes noise away.
    unclipped = ndimage.uniform_filter(((plane == low) | (plane == high)) * 1.0, 7) < 0.1
    classes = [usable & unclipped & part for part in (local <= dark, local > (dark + bright) / 2)]

    def unevenness(power: float) -> float:
        curved = Stretch(low, high, power, 1).decibels(plane)
        noise = np.abs(ndimage.convolve(curved, _SECOND_DIFFERENCES))
        in_dark, in_bright = (noise[part].mean() + 1e-12 for part in classes)
        return abs(np.log(in_dark / in_bright))

    measurable = min(part.sum() for part in classes) >= _LEAST_CLASS_PIXELS
    power = float(min(_POWERS, key=unevenness)) if measurable else 1.0
    curved = Stretch(low, high, power, 1).decibels(plane)
    # The median difference of two normal draws is 0.954 of their deviation.
    deviation = float(np.median(_differences(curved)[usable])) / 0.954
    dark, bright = otsu(ndimage.gaussian_filter(curved, 2)[usable])
    typical_gain = _TYPICAL_CONTRAST_DB / max(bright - dark, 1e-12)
    gain = min(typical_gain, _SPECKLE_DB / deviation)
    smoothing = min(typical_gain / gain, _MOST_EXTRA_SMOOTHING)
    return Stretch(low, high, power, float(np.sign(power)) * gain, smoothing)


def _solid(mask: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(ndimage.minimum_filter(mask, 5), 7)


def _differences(image: np.ndarray) -> np.ndarray:
    return np.abs(image - np.roll(image, _BEYOND_CORRELATION, 1))
