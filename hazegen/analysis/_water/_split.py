"""A threshold that follows the swath, and how a pixel's surroundings bear on it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ._brightness import smooth

# How far the threshold moves between water and land, from amid land to amid water.
_PRIOR = 0.3
_NEUTRAL_SHARE = 0.35
PRIOR_REACH = 4
"""The Gaussian that measures the share of water around a pixel, in filter windows."""


class Split(NamedTuple):
    """Water lies below `threshold`, in dB.

    Attributes:
        contrast: Of land over water; 0 applies the threshold with no regard to a pixel's setting.
        sure: Water that is certain lies this far below the threshold; with 0, all water is.
        tilt: The threshold's change for each multilooked row and column away from `centre`.
        limits: Of that change: it is not carried beyond the shores that show it.
        is_flood: Whether narrow bright things amid water, as trees and dykes are, count for half.
    """

    threshold: float
    contrast: float = 0.0
    sure: float = 0.0
    tilt: tuple[float, float] = (0.0, 0.0)
    centre: tuple[float, float] = (0.0, 0.0)
    limits: tuple[float, float] = (0.0, 0.0)
    is_flood: bool = False

    def margin(self, level: np.ndarray, corner: tuple[int, int]) -> np.ndarray:
        """How many dB each pixel of a block lies above the threshold."""
        margin = level - np.float32(self.threshold)
        if any(self.tilt):
            down, across = (
                (np.arange(size, dtype=np.float32) + start - middle) * slope
                for size, start, middle, slope in zip(
                    level.shape, corner, self.centre, self.tilt, strict=True
                )
            )
            margin -= (down[:, None] + across).clip(*self.limits)
        return margin

    def eased(self, margin: np.ndarray, window: float) -> np.ndarray:
        """With the spatial prior: a faint pixel is likelier to be water amid water."""
        if self.is_flood:
            return (margin + opened(margin, round(2 * window))) / 2
        if not self.contrast:
            return margin
        share = smooth(
            np.where(np.isnan(margin), np.float32(np.nan), margin < 0), PRIOR_REACH * window
        )
        return margin - _PRIOR * self.contrast * (share - _NEUTRAL_SHARE)


def opened(level: np.ndarray, side: int) -> np.ndarray:
    """Without bright objects narrower than `side`; NaN stays."""
    valid = np.isfinite(level)
    eroded = ndimage.minimum_filter(np.where(valid, level, np.inf), side | 1)
    dilated = ndimage.maximum_filter(np.where(valid, eroded, -np.inf), side | 1)
    return np.where(valid, dilated, np.nan)
