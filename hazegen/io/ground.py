"""Where tiles lie on Earth, and whether they overlap, whatever their projections.

A footprint is its four corners, in order round it, as (4, 3) metres from the Earth's centre.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from rasterio.crs import CRS
from scipy.spatial import KDTree

from hazegen import io
from hazegen._core.types import Window
from hazegen.io.geo import to_longitude_latitude

_RADIUS = 6_371_000.0
_NEAREST = 8
_AT_ONCE = 20_000


def in_space(degrees: np.ndarray) -> np.ndarray:
    """Convert (..., 2) longitudes and latitudes to (..., 3) metres from the Earth's centre.

    A sphere keeps what overlaps as well as WGS 84 does.
    """
    east, north = np.radians(np.moveaxis(degrees, -1, 0))
    return _RADIUS * np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1
    )


def overlap_depth(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Measure how far each pair of (n, 4, 3) footprints must move to part; negative if apart."""
    up = one.mean(1, keepdims=True)
    edges = np.concatenate([np.roll(each, 1, 1) - each for each in (one, other)], 1)
    axes = np.cross(edges, up)
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True).clip(1e-30)
    first, second = (axes @ (each - up).swapaxes(1, 2) for each in (one, other))
    return np.minimum(first.max(2) - second.min(2), second.max(2) - first.min(2)).min(1)


def _circles(footprints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centres = footprints.mean(1)
    return centres, np.linalg.norm(footprints - centres[:, None], axis=-1).max(1)


def overlapping(
    footprints: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Return a place for each footprint, and the pairs of places that overlap by more than `slack`.

    Footprints on nearly the same spot share a place, so that a thousand dates of one scene cost
    no more than a thousand scenes.
    """
    centres, radii = _circles(footprints)
    narrowest = np.linalg.norm(np.roll(footprints, 1, 1) - footprints, axis=-1).min(1).clip(1e-3)
    sizes = np.floor(np.log2(narrowest / 4))
    keys = np.column_stack(
        [sizes, np.floor(np.log2(radii.clip(1e-3))), np.floor(centres / 2 ** sizes[:, None])]
    )
    _, first, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    members = defaultdict(list)
    for index, place in enumerate(places.ravel().tolist()):
        members[place].append(index)
    outlines = np.stack([_outline(footprints[members[place]]) for place in range(len(first))])
    pairs = np.array(list(_near(*_circles(outlines))), int).reshape(-1, 2)
    found = []
    for some in np.array_split(pairs, 1 + len(pairs) // _AT_ONCE):
        allowed = slack[first][some].min(1)
        found += some[overlap_depth(outlines[some[:, 0]], outlines[some[:, 1]]) > allowed].tolist()
    return places.ravel(), found


def _near(centres: np.ndarray, radii: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the pairs of circles that may overlap. Each pair is found from its larger circle."""
    for index, others in enumerate(KDTree(centres).query_ball_point(centres, 2 * radii)):
        yield from (
            (index, other) for other in others if (radii[other], other) < (radii[index], index)
        )


def _outline(footprints: np.ndarray) -> np.ndarray:
    """Return a parallelogram round all the footprints, along the edges of the first."""
    if np.abs(footprints - footprints[0]).max() < 1e-3:
        return footprints[0]
    origin = footprints[0, 0]
    sides = footprints[0, [1, 3]] - footprints[0, 0]
    along = (footprints.reshape(-1, 3) - origin) @ np.linalg.pinv(sides)
    left, top = along.min(0)
    right, bottom = along.max(0)
    return origin + np.array([[left, top], [right, top], [right, bottom], [left, bottom]]) @ sides


def touching(one: np.ndarray, other: np.ndarray, share: float) -> Iterator[tuple[int, int]]:
    """Yield the pairs of tiles, from `one` and `other`, that overlap by over `share` of a side."""
    centres, radii = _circles(one)
    other_centres, other_radii = _circles(other)
    tree = KDTree(other_centres)
    for start in range(0, len(one), _AT_ONCE):
        reach = radii.max() + other_radii.max()
        _, nearest = tree.query(
            centres[start : start + _AT_ONCE], _NEAREST, distance_upper_bound=reach
        )
        rows, ranks = np.nonzero(nearest < len(other))
        rows, partners = rows + start, nearest[rows, ranks]
        side = np.sqrt(2) * np.maximum(radii[rows], other_radii[partners])
        deep = overlap_depth(one[rows], other[partners]) > share * side
        yield from zip(rows[deep].tolist(), partners[deep].tolist(), strict=True)


def tile_place(info: io.ImageInfo, top: int, left: int, tile: int) -> tuple[str, np.ndarray]:
    """Return a tile's CRS and affine transform; empty text and NaN if the image has no place."""
    if transform := info.window_transform(top, left):
        return _short_crs(info.crs), np.array(transform, np.float64)
    corners = np.array([[0, 0], [tile, 0], [0, tile]]) + np.array([left, top], np.float64)
    degrees = to_longitude_latitude(info, corners)
    if degrees is None:
        return "", np.full(6, math.nan)
    # Control points give no exact affine map, so this one passes through three corners.
    across, down = ((degrees[1:] - degrees[0] + 180) % 360 - 180) / tile
    return "EPSG:4326", np.column_stack([across, down, degrees[0]]).flatten()


@lru_cache(maxsize=64)
def _short_crs(wkt: str | None) -> str:
    authority = CRS.from_wkt(wkt).to_authority(confidence_threshold=100) if wkt else None
    return ":".join(authority) if authority else wkt or ""


def footprint(info: io.ImageInfo, window: Window) -> np.ndarray | None:
    """Return a window's corners in space; None if the image has no place."""
    top, left, height, width = window
    shares = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    degrees = to_longitude_latitude(info, shares * [width, height] + np.array([left, top], float))
    return None if degrees is None else in_space(degrees)
