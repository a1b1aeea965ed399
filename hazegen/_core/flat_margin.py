"""Flat margins of any grey, which an export leaves where a picture reaches past its scene."""

import numpy as np
import scipy
from scipy import ndimage

from hazegen._core.swath import LEAST_RUN

# Resampling blends a margin into the pixels beside it.
_BLENDED = 2


def darkest_fill(plane: np.ndarray) -> float:
    """The value above which a flat area cannot be calm water; infinite if there is no speckle."""
    rows = plane[:: len(plane) // 512 + 1]
    inner = rows[1:, 1:]
    speckled = np.isfinite(inner) & (inner != rows[1:, :-1]) & (inner != rows[:-1, 1:])
    if 10 * speckled.sum() <= np.isfinite(inner).sum():
        return np.inf
    return float(np.quantile(inner[speckled], 0.1))


def flat_margin(plane: np.ndarray, above: float) -> np.ndarray:
    """Mark areas of one value that run along the edge of (H, W), if they or the rest are convex.

    Land that a stretch has clipped to white is as flat, but its outline is ragged.
    """
    found = np.zeros(plane.shape, bool)
    for value in _long_runs(plane):
        if value > above:
            areas = ndimage.label(plane == value)[0]
            rim = np.concatenate([areas[[0, -1]].ravel(), areas[:, [0, -1]].ravel()])
            is_large = np.bincount(areas.ravel())[rim] >= LEAST_RUN
            flat = np.isin(areas, rim[(rim > 0) & is_large])
            if _is_convex(~flat) or _is_convex(flat):
                found |= ndimage.maximum_filter(flat, 2 * _BLENDED + 1)
    return found


def _long_runs(plane: np.ndarray) -> set[float]:
    values = set()
    for edge in (plane[0], plane[-1], plane[:, 0], plane[:, -1]):
        starts = np.flatnonzero(np.r_[True, edge[1:] != edge[:-1], True])
        values.update(edge[starts[:-1][np.diff(starts) >= LEAST_RUN]].tolist())
    return values


def _is_convex(mask: np.ndarray) -> bool:
    """Nearly: the edge of a swath has small steps."""
    rows = np.flatnonzero(mask.any(1))
    if not len(rows):
        return True
    ends = mask[rows].argmax(1), mask.shape[1] - mask[rows, ::-1].argmax(1)
    corners = [np.column_stack([rows + down, end]) for down in (0, 1) for end in ends]
    return bool(mask.sum() >= 0.97 * scipy.spatial.ConvexHull(np.concatenate(corners)).volume)
