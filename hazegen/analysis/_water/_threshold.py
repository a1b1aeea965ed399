"""Decide at which brightness water ends, or that a scene has none."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ._brightness import sample
from ._histogram import histogram_threshold
from ._tiles import find_shores

# σ⁰ in dB. Rough water stays below the first pair, and vegetation and soil above the second.
_ROUGHEST_WATER = {"single": -12.0, "dual": -15.0}
_SMOOTHEST_LAND = {"single": -20.0, "dual": -23.0}
# Sensors record nothing much below their noise floor, so darker values are on another scale.
_NOISE_FLOOR = {"single": -28.0, "dual": -33.0}
_LEAST_DEPOLARISATION_DB = 3.0
_OPEN_WATER_SPREAD_DB = 1.5
_LEAST_BUILDING_SIDE = 9
_LEAST_CELL = 8
# The mean of a real body lies in the darkest third of the way from open water to land.
_PALE_SHARE = 1 / 3


class Split(NamedTuple):
    """Water lies below `threshold`, in bodies whose mean is below `pale`; both are in dB."""

    threshold: float
    pale: float = math.inf


def split_histogram(values: np.ndarray, rule: str, min_contrast: float) -> Split | str:
    """The split by one of the paper's rules, or the reason why there is none."""
    threshold = histogram_threshold(values, rule)
    if threshold is None:
        return (
            "The histogram has one peak, so nothing tells water from land. "
            "The default method and threshold find water that is too scarce to form a peak."
        )
    contrast = values[values >= threshold].mean() - values[values < threshold].mean()
    if contrast < min_contrast:
        return (
            f"The histogram's two classes are {contrast:.1f} dB apart, "
            f"and water lies at least {min_contrast:g} dB below land."
        )
    return Split(threshold)


def split_at_shores(
    bands: Tensor, rule: str, span: float, min_contrast: float, calibrated: bool | None
) -> Split | str:
    """The split that the tiles on a shore suggest, or the reason why there is none.

    Args:
        bands: (C, H, W) in dB, with little speckle left.
        span: The side in pixels of the window that removed the speckle.
    """
    level = bands.mean(0)
    valid = level.isfinite()
    typical = sample(bands, valid).numpy()
    medians = np.median(typical, axis=1)
    kind = "dual" if np.ptp(medians) >= _LEAST_DEPOLARISATION_DB else "single"
    plausible = _NOISE_FLOOR[kind] < medians.min() and medians.max() < 0
    # One band of any scale may look like σ⁰ by chance, which must not hide a clear shore.
    limited = plausible and kind == "dual" if calibrated is None else calibrated
    shores = find_shores(
        _without_buildings(level, valid, max(_LEAST_BUILDING_SIDE, round(2 * span))),
        max(_LEAST_CELL, round(4 * span)),
        min_contrast,
        _ROUGHEST_WATER[kind] if limited else math.inf,
    )
    if shores is None:
        low, middle, high = np.quantile(typical.mean(0), [0.16, 0.5, 0.84]).tolist()
        is_dark = medians.min() < _SMOOTHEST_LAND[kind]
        is_even = high - low < 2 * _OPEN_WATER_SPREAD_DB
        if (plausible if calibrated is None else calibrated) and is_dark and is_even:
            return Split(middle + 3 * _OPEN_WATER_SPREAD_DB)
        return (
            f"No part of the scene has a dark area {min_contrast:g} dB or more below the land "
            "beside it. If it is all water, or the water is rough, give a threshold."
        )
    pale = shores.open_water + _PALE_SHARE * (shores.land - shores.open_water)
    if rule == "midpoint":
        return Split((shores.water + shores.land) / 2, pale)
    split = split_histogram(level.numpy()[shores.covered], rule, min_contrast=0)
    return split if isinstance(split, str) else Split(split.threshold, pale)


def _without_buildings(level: Tensor, valid: Tensor, side: int) -> np.ndarray:
    """Open away small bright objects, beside which ordinary land would pass for water."""
    eroded = ndimage.minimum_filter(np.where(valid.numpy(), level.numpy(), np.inf), side | 1)
    dilated = ndimage.maximum_filter(np.where(valid.numpy(), eroded, -np.inf), side | 1)
    opened = torch.from_numpy(dilated).masked_fill_(~valid, math.nan)
    # Opening also shaves the peaks off the remaining speckle.
    return (opened + sample(level - opened, valid).median()).numpy()
