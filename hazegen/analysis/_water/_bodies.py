"""From a thresholded image to numbered bodies of water."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from scipy import ndimage

from hazegen.errors import InputError

from ._regions import Bits, Regions

_SURE_SHARE = 0.5


def bodies_of(water: Bits) -> Regions:
    # Water joins across corners, so that a narrow river stays one body; land therefore does not.
    return Regions(water.__getitem__, water.shape, corners_join=True)


def keep(bodies: Regions, wanted: np.ndarray, shape: tuple[int, int]) -> Bits:
    kept, wanted = Bits(shape), wanted & (bodies.areas > 0)
    for rows, mask in bodies.look_up(wanted):
        kept.put(mask, rows.start)
    return kept


def credible_bodies(water: Bits, sure: Bits, min_area: int) -> Bits:
    """Drop small bodies, and those that are not half sure water: fields, roads and thin shadows.

    One that is larger than every sure body stays, since wind makes a sea paler than a pond.
    """
    bodies = bodies_of(water)
    areas = bodies.areas
    is_sure = bodies.overlap(sure.__getitem__) >= _SURE_SHARE * areas
    return keep(
        bodies, (is_sure | (areas > areas[is_sure].max())) & (areas >= min_area), water.shape
    )


def without_small_islands(water: Bits, valid: Bits, min_area: int) -> Bits:
    def beside_water(rows: slice) -> np.ndarray:
        top = max(rows.start - 1, 0)
        return ndimage.maximum_filter(water[top : rows.stop + 1], 3)[
            rows.start - top : rows.stop - top
        ]

    land = Regions(lambda rows: valid[rows] & ~water[rows], water.shape, corners_join=False)
    # A patch of data that nodata cuts off is no island.
    is_island = (land.areas > 0) & (land.areas < min_area) & (land.overlap(beside_water) > 0)
    filled = Bits(water.shape)
    for rows, islands in land.look_up(is_island):
        filled.put(water[rows] | islands, rows.start)
    return filled


def ranks(areas: np.ndarray) -> np.ndarray:
    """The label of each region: 1 for the largest, and 0 for the background."""
    labels = np.zeros(len(areas), np.int64)
    labels[np.argsort(-areas[1:], kind="stable") + 1] = np.arange(1, len(areas))
    return labels


def chosen(
    bodies: Regions,
    shape: tuple[int, int],
    labels: Sequence[int],
    points: Sequence[Sequence[float]],
) -> np.ndarray:
    """Which regions have these labels, or lie under these (x, y) points."""
    ranked, wanted = ranks(bodies.areas), list(labels)
    for label in labels:
        if not isinstance(label, Integral) or not 1 <= label < len(ranked):
            raise InputError(f"There is no body {label!r}; use labels from 1 to {len(ranked) - 1}.")
    height, width = shape
    for point in points:
        if np.shape(point) != (2,) or not (0 <= point[0] < width and 0 <= point[1] < height):
            raise InputError(
                f"A point is (x, y) in pixels, with x below {width} and y below {height}; "
                f"got {point!r}."
            )
    for rows, strip in bodies.look_up(ranked) if points else ():
        for x, y in (point for point in points if rows.start <= point[1] < rows.stop):
            wanted.append(strip[math.floor(y) - rows.start, math.floor(x)])
            if wanted[-1] == 0:
                raise InputError(
                    f"No water was found at (x, y) = ({x:g}, {y:g}); "
                    "move the point onto a body, or select all bodies to see them."
                )
    return np.isin(ranked, wanted)
