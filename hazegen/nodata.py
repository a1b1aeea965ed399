"""The one detector of what surrounds SAR data with no tag to mark it.

A radar records noise even over calm water, so it never gives a long run of one value. Three things
lie along the edge of a swath: fill, which is 0 or far below the data; a flat margin of a brighter
value, which an export leaves; and the processor's very dark border noise.
"""

import math
from functools import reduce

import numpy as np
import scipy
import torch
from scipy import ndimage
from torch import Tensor

from hazegen._core.sar import Domain, to_intensity
from hazegen._core.tensors import can_inspect

Sides = tuple[bool, bool, bool, bool]
"""Whether the top, bottom, left and right of a block are edges of its scene."""

# Speckle does not repeat a value this often. In a small image, half a side is enough.
_LEAST_RUN = 32
_LEAST_RUN_OF_SMALL_IMAGES = 8
# A run that is not 0 is fill only if it lies this far below the mean of the rest.
_FILL_DEPTH_DB = 20
# Resampling blends a margin into the pixels beside it.
_BLENDED_PIXELS = 2
# The edge of a swath has small steps, so it fills only this share of its convex hull.
_NEARLY_CONVEX = 0.97
# A flat area as dark as this darkest share of the data may be calm water.
_WATER_QUANTILE = 0.1
# That level is judged on at most this many rows.
_SAMPLED_ROWS = 512

# Speckle is averaged over a window of this side before a level is judged.
_SMOOTHING_SIDE = 5
# What lies more pixels than this from the edge is taken to be free of border noise.
_WIDEST_NOISE = 512
# In dB below land. Water can be as dark as the first, but then its shore is not straight.
_SUSPECT_DEPTH_DB = 15
_CERTAIN_DEPTH_DB = 25
# Noise is this much darker than the darkest ground further in.
_BELOW_ALL_ELSE_DB = 4
# An inner edge is straight if it is at most this many times as long as the outer one.
_STRAIGHT_SHORE = 1.1
# A strip is more than this many times as long as it is wide, which a bay is not.
_LEAST_ELONGATION = 4


def has_run(border: Tensor, side: int, value: Tensor | None = None) -> Tensor:
    """Tell whether (..., n) edge pixels repeat a value at length.

    `side` is the shorter side of the image.
    """
    length = max(_LEAST_RUN_OF_SMALL_IMAGES, min(_LEAST_RUN, side // 2))
    if border.shape[-1] < length:
        return border.new_zeros((*border.shape[:-1], 1), dtype=torch.bool)
    if value is None:
        same = border[..., 1:] == border[..., :-1]
        needed = length - 1  # A run has one pair of neighbours fewer than it has pixels.
    else:
        same = border == value
        needed = length
    if can_inspect(border) and same.sum(-1).max() < length - 1:
        return same.new_zeros((*border.shape[:-1], 1))
    return same.unfold(-1, needed, 1).all(-1).any(-1, keepdim=True)


def fill_value(border: Tensor, sample: Tensor, side: int, domain: Domain) -> Tensor:
    """Find each band's (..., 1) fill, or NaN, from its edge pixels and a sample of all pixels."""
    zero = border.new_zeros((*border.shape[:-1], 1))
    lowest = border.nan_to_num(math.inf, math.inf, -math.inf).amin(-1, keepdim=True)
    value = zero.where(has_run(border, side, zero), lowest)
    others = sample.where(sample != value, math.nan)
    decibels = _in_decibels(others, domain)
    floor = _in_decibels(value, domain)
    level = decibels.where(decibels.isfinite(), math.nan).nanmean(-1, keepdim=True)
    is_deep = (value == 0) | (floor < level - _FILL_DEPTH_DB)
    # Half of a drawing in two tones is no fill.
    varies = (others < others.nan_to_num(-math.inf).amax(-1, keepdim=True)).any(-1, keepdim=True)
    return value.where(has_run(border, side, value) & is_deep & varies, math.nan)


def _in_decibels(values: Tensor, domain: Domain) -> Tensor:
    if domain == "db":
        return values
    return values.relu().log10() * (20 if domain == "amplitude" else 10)


def runs_to_edge(blank: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Mark the pixels from which all is blank to the first edge along `dim`, and to the last."""
    data = (~blank).cumsum(dim, dtype=torch.int32)
    return data == 0, blank & (data == data.narrow(dim, data.shape[dim] - 1, 1))


def edge_fill(batch: Tensor, domain: Domain) -> Tensor | None:
    """Mark the fill in each band of (N, C, H, W), on any device; None if known to have none.

    A pixel is fill if it has the fill's value, and no data lies between it and an edge.
    """
    batch = batch.detach()
    side = min(batch.shape[2:])
    if side < _LEAST_RUN_OF_SMALL_IMAGES or len(batch) == 0:
        return None
    border = torch.cat([batch.select(dim, end) for dim in (2, 3) for end in (0, -1)], 2)
    if can_inspect(batch) and not has_run(border, side).any():
        return None
    is_fill = batch == fill_value(border, batch.flatten(2), side, domain).unsqueeze(3)
    if can_inspect(batch) and not is_fill.any():
        return None
    blank = is_fill | batch.isnan()
    return is_fill & reduce(torch.logical_or, (*runs_to_edge(blank, 2), *runs_to_edge(blank, 3)))


def margin_and_noise(pixels: Tensor, domain: Domain, sides: Sides) -> Tensor:
    """Mark the (H, W) flat margin and border noise of a (C, H, W) block on the CPU."""
    plane = pixels[0].numpy()
    margin = flat_margin(plane, darkest_margin(plane))
    decibels = (10 * to_intensity(pixels, domain).mean(0).relu().log10()).numpy()
    return torch.from_numpy(margin | border_noise(np.where(margin, np.nan, decibels), sides))


def darkest_margin(plane: np.ndarray) -> float:
    """Return the value above which a flat area cannot be calm water; infinite without speckle."""
    rows = plane[:: len(plane) // _SAMPLED_ROWS + 1]
    inner = rows[1:, 1:]
    speckled = np.isfinite(inner) & (inner != rows[1:, :-1]) & (inner != rows[:-1, 1:])
    # In a drawing, nine pixels in ten or more equal a neighbour.
    if 10 * speckled.sum() <= np.isfinite(inner).sum():
        return np.inf
    return float(np.quantile(inner[speckled], _WATER_QUANTILE))


def flat_margin(plane: np.ndarray, above: float) -> np.ndarray:
    """Mark the margins of an (H, W) image, with the pixels that they are blended into."""
    found = np.zeros(plane.shape, bool)
    for flat in margins(plane, above).values():
        found |= ndimage.maximum_filter(flat, 2 * _BLENDED_PIXELS + 1)
    return found


def margins(plane: np.ndarray, above: float) -> dict[float, np.ndarray]:
    """Find the flat areas along the edge of (H, W), by value, if they or the rest are convex.

    Land that a stretch has clipped to white is as flat, but its outline is ragged.
    """
    found = {}
    for value in _long_runs(plane):
        if value > above:
            areas = ndimage.label(plane == value)[0]
            rim = np.concatenate([areas[[0, -1]].ravel(), areas[:, [0, -1]].ravel()])
            is_large = np.bincount(areas.ravel())[rim] >= _LEAST_RUN
            flat = np.isin(areas, rim[(rim > 0) & is_large])
            if _is_convex(~flat) or _is_convex(flat):
                found[value] = flat
    return found


def _long_runs(plane: np.ndarray) -> set[float]:
    values = set()
    for edge in (plane[0], plane[-1], plane[:, 0], plane[:, -1]):
        starts = np.flatnonzero(np.r_[True, edge[1:] != edge[:-1], True])
        values.update(edge[starts[:-1][np.diff(starts) >= _LEAST_RUN]].tolist())
    return values


def _is_convex(mask: np.ndarray) -> bool:
    rows = np.flatnonzero(mask.any(1))
    if not len(rows):
        return True
    starts = mask[rows].argmax(1)
    stops = mask.shape[1] - mask[rows, ::-1].argmax(1)
    corners = [np.column_stack([rows + down, end]) for down in (0, 1) for end in (starts, stops)]
    hull_area = scipy.spatial.ConvexHull(np.concatenate(corners)).volume
    return bool(mask.sum() >= _NEARLY_CONVEX * hull_area)


def border_noise(decibels: np.ndarray, sides: Sides = (True,) * 4) -> np.ndarray:
    """Mark the thin strips of an (H, W) image that follow the edge of its data, or NaN there.

    A strip is darker than anything further in.
    """
    valid = ~np.isnan(decibels)
    found = np.zeros_like(valid)
    if not valid.any() or (valid.all() and not any(sides)):
        return found
    outside = _outside_of_swath(valid, sides)
    if not outside.any():
        return found
    distance = ndimage.distance_transform_cdt(~outside)[1:-1, 1:-1]
    inner = valid & (distance > min(_WIDEST_NOISE, distance.max() / 4))
    if not inner.any():
        return found
    level = _smoothed(decibels, valid)
    darkest, land = np.quantile(level[inner][::3], [0.02, 0.75])
    dark = valid & (level < min(darkest - _BELOW_ALL_ELSE_DB, land - _SUSPECT_DEPTH_DB))
    if not dark.any():
        return found
    very_dark = dark & (level < land - _CERTAIN_DEPTH_DB)
    noise = _noise_strips(dark, very_dark, valid, at_edge=distance == 1)
    # Smoothing has blurred each strip's inner edge.
    return valid & ndimage.maximum_filter(noise, _SMOOTHING_SIDE)


def _outside_of_swath(valid: np.ndarray, sides: Sides) -> np.ndarray:
    """Mark what lies beyond the data, with a frame of one pixel for the edges of the scene."""
    blank = np.pad(~valid, 1)
    blank[0], blank[-1], blank[:, 0], blank[:, -1] = sides
    gaps = ndimage.label(blank)[0]
    # Holes inside the swath have no noise round them.
    rim = np.concatenate([gaps[[0, 1, -2, -1]].ravel(), gaps[:, [0, 1, -2, -1]].ravel()])
    return np.isin(gaps, rim[rim > 0])


def _smoothed(decibels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Compute the local mean of the valid pixels."""
    finite = np.where(valid, decibels.clip(-300, 300), 0)  # An intensity of 0 is −∞ dB.
    total = ndimage.uniform_filter(finite, _SMOOTHING_SIDE)
    weight = ndimage.uniform_filter(valid.astype(np.float32), _SMOOTHING_SIDE)
    return total / weight.clip(min=1e-3)


def _noise_strips(
    dark: np.ndarray, very_dark: np.ndarray, valid: np.ndarray, at_edge: np.ndarray
) -> np.ndarray:
    """Mark the dark areas that are long and thin, and either mostly very dark or straight."""
    strips, count = ndimage.label(dark)

    def pixels_in_each(part: np.ndarray) -> np.ndarray:
        return np.bincount(strips[part], minlength=count + 1)

    area = pixels_in_each(dark)
    length = pixels_in_each(dark & at_edge)
    shore = pixels_in_each(dark & ndimage.maximum_filter(valid & ~dark, 3))
    is_thin = length**2 > _LEAST_ELONGATION * area
    is_very_dark = 2 * pixels_in_each(very_dark) > area
    is_straight = shore <= _STRAIGHT_SHORE * length
    is_noise = is_thin & (is_very_dark | is_straight)
    return is_noise[strips]
