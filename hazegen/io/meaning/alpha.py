"""Telling a band of transparency from a band of data that is only tagged as alpha."""

import numpy as np

from hazegen.io.formats.base import RasterSource

# A value within this share of 0 or of the peak counts as off or on.
_ON_OFF_TOLERANCE = 0.02
# A band is on or off if its partial areas are at most this share of what is visible.
_MIN_PARTIAL_SHARE = 0.1
# A fade seldom changes direction from pixel to pixel, whereas the texture of ground often does.
_MAX_TURNS_IN_A_FADE = 0.05


def find_alpha(source: RasterSource, *, trust_tag: bool) -> int | None:
    """Return the position of the band that holds transparency, if there is one.

    GDAL and tifffile tag the fourth band of a plain stack as alpha, so near-infrared often is.
    """
    if source.count < 2 or source.colors[-1:] != ("alpha",):
        return None
    band = source.count - 1
    if trust_tag or source.trusts_alpha:
        return band
    patches = np.concatenate([source.read([band], window) for window in source.sample_windows()])
    return None if _looks_like_scenery(patches) else band


def _looks_like_scenery(patches: np.ndarray) -> bool:
    """Tell whether patches of a band look like scenery, and not like transparency.

    Transparency is on or off, but for thin edges and fades that run steadily to opaque.
    """
    full = np.iinfo(patches.dtype).max if patches.dtype.kind in "ui" else 1.0
    values = np.nan_to_num(patches.real.astype(np.float64), posinf=0, neginf=0)
    peak = values.max()
    partial = (values > _ON_OFF_TOLERANCE * peak) & (values < (1 - _ON_OFF_TOLERANCE) * peak)
    # Partial on both sides too, which a thin edge is not.
    inside = partial[:, :-2, :-2] & partial[:, 1:-1, 1:-1] & partial[:, 2:, 2:]
    if inside.sum() <= _MIN_PARTIAL_SHARE * np.count_nonzero(values[:, 1:-1, 1:-1] > 0):
        return False
    slopes = np.sign(values[:, 1:, 1:] - values[:, :-1, :-1])
    before = slopes[:, :-1, :-1][inside]
    after = slopes[:, 1:, 1:][inside]
    turns = np.count_nonzero(before * after < 0)
    moves = np.count_nonzero(before)
    return bool(peak < (1 - _ON_OFF_TOLERANCE) * full or turns > _MAX_TURNS_IN_A_FADE * moves)
