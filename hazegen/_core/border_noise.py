"""The very dark strip that a SAR processor leaves along the edge of a swath."""

import numpy as np
from scipy import ndimage

Sides = tuple[bool, bool, bool, bool]
"""Whether the top, bottom, left and right of a block are edges of its scene."""

_WINDOW = 5
_WIDEST = 512
# In dB below land. Water can be as dark as the first, but then its shore is not straight.
_SUSPECT_DEPTH, _CERTAIN_DEPTH = 15, 25
_BELOW_ALL_ELSE = 4
_STRAIGHT = 1.1
_LEAST_ELONGATION = 4


def border_noise(decibels: np.ndarray, sides: Sides = (True,) * 4) -> np.ndarray:
    """Mark the thin strips of an (H, W) image that follow the edge of its data, or NaN there.

    A strip is darker than anything further in.
    """
    valid = ~np.isnan(decibels)
    found = np.zeros_like(valid)
    if not valid.any() or (valid.all() and not any(sides)):
        return found
    outside = np.pad(~valid, 1)
    outside[0], outside[-1], outside[:, 0], outside[:, -1] = sides
    gaps = ndimage.label(outside)[0]
    # Holes inside the swath have no noise round them.
    rim = np.concatenate([gaps[[0, 1, -2, -1]].ravel(), gaps[:, [0, 1, -2, -1]].ravel()])
    outside = np.isin(gaps, rim[rim > 0])
    if not outside.any():
        return found
    depth = ndimage.distance_transform_cdt(~outside)[1:-1, 1:-1]
    inner = valid & (depth > min(_WIDEST, depth.max() / 4))
    if not inner.any():
        return found
    total, weight = (
        ndimage.uniform_filter(layer, _WINDOW)
        for layer in (np.where(valid, decibels.clip(-300, 300), 0), valid.astype(np.float32))
    )
    level = total / weight.clip(min=1e-3)
    darkest, land = np.quantile(level[inner][::3], [0.02, 0.75])
    dark = valid & (level < min(darkest - _BELOW_ALL_ELSE, land - _SUSPECT_DEPTH))
    if not dark.any():
        return found
    strips, count = ndimage.label(dark)
    inland = dark & ndimage.maximum_filter(valid & ~dark, 3)
    area, length, shore, deep = (
        np.bincount(strips[part], minlength=count + 1)
        for part in (dark, dark & (depth == 1), inland, dark & (level < land - _CERTAIN_DEPTH))
    )
    is_noise = length**2 > _LEAST_ELONGATION * area
    is_noise &= (2 * deep > area) | (shore <= _STRAIGHT * length)
    return valid & ndimage.maximum_filter(is_noise[strips], _WINDOW)
