"""From a thresholded image to numbered bodies of water."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from scipy import ndimage

from hazegen.errors import InputError

# Water joins across corners, so that a narrow river stays one body; land therefore does not.
_CORNERS_JOIN = np.ones((3, 3), bool)


def remove_pale_bodies(water: np.ndarray, level: np.ndarray, limit: float) -> np.ndarray:
    """Drop the bodies whose mean is above `limit`: smooth fields, roads and thin shadows.

    One that is larger than every dark body stays, since wind makes a sea paler than a pond.
    """
    bodies, count = ndimage.label(water, _CORNERS_JOIN)
    areas = _areas(bodies, water, count)
    is_dark = np.bincount(bodies[water], level[water], count + 1) < limit * areas
    return (is_dark | (areas > areas[is_dark].max(initial=0)))[bodies]


def remove_small_objects(water: np.ndarray, valid: np.ndarray, min_area: int) -> np.ndarray:
    """Drop the bodies under `min_area`, then fill the islands that are as small."""
    bodies, count = ndimage.label(water, _CORNERS_JOIN)
    keep = _areas(bodies, water, count) >= max(min_area, 1)
    water = keep[bodies]
    if not keep.any():
        return water
    land = valid & ~water
    islands, count = ndimage.label(land)
    fill = _areas(islands, land, count) < min_area
    # A patch of data that nodata cuts off is no island.
    fill &= _areas(islands, land & ndimage.maximum_filter(water, 3), count) > 0
    return water | fill[islands]


def number_bodies(water: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Label the bodies from 1, largest first. Returns the labels and the areas."""
    bodies, count = ndimage.label(water, _CORNERS_JOIN)
    areas = _areas(bodies, water, count)[1:]
    return keep_bodies(bodies, areas, np.argsort(-areas, kind="stable") + 1)


def keep_bodies(
    bodies: np.ndarray, areas: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Keep the bodies with these labels, and number them from 1 in that order."""
    renumbered = np.zeros(len(areas) + 1, np.int64)
    renumbered[labels] = np.arange(1, len(labels) + 1)
    return renumbered[bodies], areas[labels - 1]


def chosen_labels(
    bodies: np.ndarray, count: int, labels: Sequence[int], points: Sequence[Sequence[float]]
) -> np.ndarray:
    """The given labels, and those of the bodies under the (x, y) points, in ascending order."""
    chosen = set()
    for label in labels:
        if not isinstance(label, Integral) or not 1 <= label <= count:
            raise InputError(f"There is no body {label!r}; use labels from 1 to {count}.")
        chosen.add(int(label))
    height, width = bodies.shape
    for point in points:
        if np.shape(point) != (2,) or not (0 <= point[0] < width and 0 <= point[1] < height):
            raise InputError(
                f"A point is (x, y) in pixels, with x below {width} and y below {height}; "
                f"got {point!r}."
            )
        label = int(bodies[math.floor(point[1]), math.floor(point[0])])
        if label == 0:
            raise InputError(
                f"No water was found at (x, y) = ({point[0]:g}, {point[1]:g}); "
                "move the point onto a body, or select all bodies to see them."
            )
        chosen.add(label)
    return np.array(sorted(chosen), np.int64)


def _areas(labels: np.ndarray, where: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(labels[where], minlength=count + 1)
