"""Where a tile lies on Earth."""

import math
from functools import lru_cache

import numpy as np
from rasterio.crs import CRS

from hazegen import io
from hazegen.io.internal import to_longitude_latitude
from hazegen.store.ground import in_space


def tile_place(info: io.ImageInfo, top: int, left: int, tile: int) -> tuple[str, np.ndarray]:
    """The CRS and the affine transform; empty text and NaN if the image has no place."""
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


def footprint(info: io.ImageInfo, window: tuple[int, int, int, int]) -> np.ndarray | None:
    """A window's corners as `store.ground` takes them; None if the image has no place."""
    top, left, height, width = window
    shares = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    degrees = to_longitude_latitude(info, shares * [width, height] + np.array([left, top], float))
    return None if degrees is None else in_space(degrees)
