"""Decide at which brightness water ends, or that a scene has none."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hazegen._core.warning import warn
from hazegen.analysis.water.brightness import Brightness, smooth
from hazegen.analysis.water.histogram import histogram_threshold
from hazegen.analysis.water.settings import WaterSettings
from hazegen.analysis.water.shores import find_shores, otsu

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
    """

    threshold: float
    contrast: float = 0.0
    sure: float = 0.0
    tilt: tuple[float, float] = (0.0, 0.0)
    centre: tuple[float, float] = (0.0, 0.0)
    limits: tuple[float, float] = (0.0, 0.0)

    def margin(self, level: np.ndarray, corner: tuple[int, int]) -> np.ndarray:
        """Compute how many dB each pixel of a block lies above the threshold."""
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
        """Adjust the margin by the spatial prior: a faint pixel is likelier water amid water."""
        if not self.contrast:
            return margin
        share = smooth(
            np.where(np.isnan(margin), np.float32(np.nan), margin < 0), PRIOR_REACH * window
        )
        return margin - _PRIOR * self.contrast * (share - _NEUTRAL_SHARE)


# σ⁰ in dB, for one polarisation and for two. Rough water stays below the first pair, vegetation and
# soil above the second, and a sensor records nothing much below the third.
_ROUGHEST_WATER = (-12.0, -15.0)
_SMOOTHEST_LAND = (-20.0, -23.0)
_NOISE_FLOOR = (-28.0, -33.0)
_LEAST_DEPOLARISATION_DB = 3.0
_OPEN_WATER_SPREAD_DB = 1.5
_LEAST_CELL = 8
_SURE = 1 / 3
_LEAST_TILTED_SIDE = 2048


class ShoreEvidence(NamedTuple):
    """What the blocks of a scene show.

    Attributes:
        values: A sample of the brightness.
        tiles: As `find_shores` lists them.
        near_shores: For the paper's rules: samples of the brightness in the darker tiles.
    """

    values: np.ndarray
    tiles: np.ndarray
    near_shores: np.ndarray


def survey(
    level: np.ndarray, corner: tuple[int, int], window: float, settings: WaterSettings, step: int
) -> ShoreEvidence:
    """Gather the shore evidence of one block, keeping every `step`-th value."""
    valid = np.isfinite(level)
    tiles = np.empty((0, 5))
    near = np.zeros_like(valid)
    if settings.method == "auto" and valid.any():
        ground = _without_buildings(level, valid, max(_LEAST_CELL, round(2 * window)))
        tiles = find_shores(ground, max(_LEAST_CELL, round(4 * window)), settings.min_contrast)
    if settings.rule != "midpoint" and len(tiles):
        for top, left, half in _darkest(tiles)[0][:, 2:].astype(int):
            near[top : top + 2 * half, left : left + 2 * half] = True
    tiles[:, 2:4] += corner
    return ShoreEvidence(level[valid][::step].copy(), tiles, level[near & valid][::step].copy())


def choose_split(
    seen: ShoreEvidence, shape: tuple[int, int], brightness: Brightness, settings: WaterSettings
) -> Split | str:
    """Choose the split for a scene of this multilooked shape, or say why there is none."""
    if settings.method == "paper":
        return _split_histogram(seen.values, settings.rule, settings.min_contrast)
    medians = brightness.medians
    tiles = seen.tiles
    is_dual = int(np.ptp(medians) >= _LEAST_DEPOLARISATION_DB)
    plausible = (
        _NOISE_FLOOR[is_dual] < medians.min() and medians.max() < 0 and not brightness.stretch
    )
    # One band of any scale may look like σ⁰ by chance, which must not hide a clear shore.
    if plausible and is_dual if settings.calibrated is None else settings.calibrated:
        tiles = tiles[tiles[:, 0] <= _ROUGHEST_WATER[is_dual]]
    tilted = np.array(shape) * brightness.factor > _LEAST_TILTED_SIDE
    split = _split_at_shores(tiles, tilted, shape) if len(tiles) else None
    if brightness.stretch and settings.rule == "midpoint":
        split = _split_picture(seen.values, settings.min_contrast, split, needs_ramp=tilted.any())
    if split:
        if brightness.stretch:
            warn(
                "This 8-bit image has no known contrast, so dark ground may be taken for water, "
                "and a dry scene may show some. Check the result, or use calibrated data.",
                stacklevel=4,
            )
        if settings.rule == "midpoint":
            return split
        ruled = _split_histogram(seen.near_shores, settings.rule, min_contrast=0)
        return (
            ruled
            if isinstance(ruled, str)
            else ruled._replace(sure=split.sure + ruled.threshold - split.threshold)
        )
    low, middle, high = np.quantile(seen.values, [0.16, 0.5, 0.84]).tolist()
    is_open_water = (
        medians.min() < _SMOOTHEST_LAND[is_dual] and high - low < 2 * _OPEN_WATER_SPREAD_DB
    )
    if is_open_water and (plausible if settings.calibrated is None else settings.calibrated):
        return Split(middle + 3 * _OPEN_WATER_SPREAD_DB)
    return (
        f"No part of the scene has a dark area {settings.min_contrast:g} dB or more below the land "
        "beside it. If it is all water, or the water is rough, give a threshold."
    )


def _split_histogram(values: np.ndarray, rule: str, min_contrast: float) -> Split | str:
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


def _split_at_shores(tiles: np.ndarray, tilted: np.ndarray, shape: tuple[int, int]) -> Split:
    """Put the threshold midway between the water and the land of the shore tiles.

    Brightness falls with the incidence angle, so over a long side the threshold is a ramp.
    """
    places = tiles[:, 2:4] + tiles[:, 4:]
    centre = np.median(places, axis=0)
    tilt = np.zeros(2)
    flat = np.column_stack([tiles[:, :2], places - centre])
    for _ in range(3 * tilted.any()):
        shores = _darkest(flat)[0]
        # Shores that lie close together say nothing of a ramp, and the pull to 0 then wins.
        step = _median_slopes(shores[:, 2:] / shape * tilted, shores[:, :2].mean(1)) / shape
        flat[:, :2] -= (flat[:, 2:] @ step)[:, None]
        tilt += step
    shores, open_water = _darkest(flat)
    water, land = np.median(shores[:, :2], axis=0).tolist()
    threshold = (water + land) / 2
    changes = shores[:, 2:] @ tilt
    sure = threshold - (open_water + _SURE * (land - open_water))
    limits = (changes.min(), changes.max())
    return Split(threshold, land - water, sure, (tilt[0], tilt[1]), (centre[0], centre[1]), limits)


def _darkest(tiles: np.ndarray) -> tuple[np.ndarray, float]:
    """Find the tiles with water, and the level of open water, which their darkest quarter shows.

    Tiles of field and town have two classes too, but their dark one is as bright as the land.
    """
    darkest = tiles[tiles[:, 0] <= np.quantile(tiles[:, 0], 0.25)]
    return tiles[tiles[:, 0] < np.median(darkest[:, :2].mean(1))], float(np.median(darkest[:, 0]))


def _median_slopes(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fit a plane's slopes by least absolute deviations, with a weak pull to level."""
    design = np.column_stack([places, np.ones(len(places))])
    weights = np.ones(len(places))
    pull = np.diag([0.005, 0.005, 0])
    for _ in range(20):
        weighted = design.T * weights / weights.sum()
        plane = np.linalg.solve(weighted @ design + pull, weighted @ values)
        weights = 1 / np.abs(values - design @ plane).clip(min=0.2)
    return plane[:2]


def _without_buildings(level: np.ndarray, valid: np.ndarray, side: int) -> np.ndarray:
    """Open away small bright objects, beside which ordinary land would pass for water."""
    eroded = ndimage.minimum_filter(np.where(valid, level, np.inf), side | 1)
    dilated = ndimage.maximum_filter(np.where(valid, eroded, -np.inf), side | 1)
    ground = np.where(valid, dilated, np.nan)
    # Opening also shaves the peaks off the remaining speckle.
    return ground + np.median((level - ground)[valid][::7])


def _split_picture(
    values: np.ndarray, min_contrast: float, at_shores: Split | None, *, needs_ramp: bool
) -> Split | None:
    """Split an 8-bit image at Otsu's threshold, or else at that of the shores.

    The shores decide if water is too scarce for Otsu's threshold, or the scene is long.
    """
    dark, bright = otsu(values)
    is_faint = bright - dark < min_contrast
    return at_shores if is_faint or (needs_ramp and at_shores) else Split((dark + bright) / 2)
