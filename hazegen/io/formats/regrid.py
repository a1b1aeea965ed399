"""Reading a raster on another grid that has the same axes.

rasterio's `WarpedVRT` does not serve: it averages a saturated value into its neighbours, cannot
average dB values as intensity, and reads only what GDAL can open.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from rasterio.crs import CRS

from hazegen._core.types import Window
from hazegen.errors import ImageFileError
from hazegen.io.formats.base import RasterSource
from hazegen.io.info import Transform

# A coarse window may lie on a vast part of the raster, which is then read in strips.
_MAX_PIXELS_AT_ONCE = 1 << 22
# Bands of one scene overlap by more than this share along each axis.
_LEAST_SHARED = 0.9
# A step up to this is 1 but for rounding, and needs no averaging.
_LARGEST_UNIT_STEP = 1.001
# A skew up to this is rounding too.
_LARGEST_SKEW = 1e-9
# Without georeferencing, sizes must tell. They are rounded to whole pixels, hence the tolerances.
_RATIO_TOLERANCE = 0.05
_ASPECT_TOLERANCE = 0.02

Shrink = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Reduces (C, H, W) values over the blocks that start at these rows and columns."""


class Axis(NamedTuple):
    """Pixel i of the grid starts at `start + i · step` in the raster, which has `size` pixels."""

    start: float
    step: float
    size: int

    def spans(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Find the first raster pixel of each grid pixel, and which grid pixels lie in the raster.

        The first array has one more entry: the end of the last grid pixel.
        """
        edges = self.start + self.step * np.arange(first, first + count + 1)
        centres = (edges[:-1] + edges[1:]) / 2
        inside = (centres > -0.5) & (centres < self.size + 0.5)
        if self.step > _LARGEST_UNIT_STEP:
            starts = np.floor(edges + 0.5)
        else:
            starts = np.append(np.floor(centres), np.floor(centres[-1]) + 1)
        starts = starts.astype(np.int64).clip(0, self.size)
        starts[:-1] = starts[:-1].clip(max=self.size - 1)
        starts[-1] = max(starts[-1], starts[-2] + 1)
        return starts, inside


def axes_between(grid: RasterSource, raster: RasterSource) -> tuple[Axis, Axis]:
    """Map the rows and columns of `grid` to those of `raster`.

    Without a transform for both, the two are taken to cover the same ground.
    """
    if grid.transform is None or raster.transform is None:
        down, across = raster.height / grid.height, raster.width / grid.width
        return Axis(0, down, raster.height), Axis(0, across, raster.width)
    grid_to_raster = np.linalg.solve(_matrix(raster.transform), _matrix(grid.transform))
    across, skew, left = grid_to_raster[0]
    shear, down, top = grid_to_raster[1]
    is_rotated = max(abs(skew), abs(shear)) > _LARGEST_SKEW
    is_mirrored = min(across, down) <= 0
    if not same_crs(grid.crs, raster.crs) or is_rotated or is_mirrored:
        raise ImageFileError(
            f"{raster.path} has another projection or rotation than the other files of its scene; "
            "bring them to one grid with gdalwarp."
        )
    return Axis(top, down, raster.height), Axis(left, across, raster.width)


def _matrix(transform: Transform) -> np.ndarray:
    return np.array([*transform, 0, 0, 1]).reshape(3, 3)


def same_crs(one: str | None, other: str | None) -> bool:
    return one == other or bool(one and other and CRS.from_wkt(one) == CRS.from_wkt(other))


def same_ground(one: RasterSource, other: RasterSource) -> bool:
    """Tell whether two rasters can be bands of one scene."""
    if one.transform is None or other.transform is None:
        return _have_matching_sizes(one, other)
    try:
        axes = axes_between(one, other)
    except ImageFileError:
        return False
    return all(
        axis.spans(0, count)[1].mean() > _LEAST_SHARED
        for axis, count in zip(axes, (one.height, one.width), strict=True)
    )


def _have_matching_sizes(one: RasterSource, other: RasterSource) -> bool:
    """Tell whether two rasters have one shape, and sizes in a whole ratio or in that of 3 to 2."""
    ratio = max(one.height, other.height) / min(one.height, other.height)
    is_whole = abs(ratio - round(ratio)) < _RATIO_TOLERANCE
    is_three_to_two = abs(2 * ratio - 3) < _RATIO_TOLERANCE
    is_same_shape = math.isclose(
        one.height * other.width, one.width * other.height, rel_tol=_ASPECT_TOLERANCE
    )
    return (is_whole or is_three_to_two) and is_same_shape


def regridded(
    read: Callable[[Window], np.ndarray],
    axes: tuple[Axis, Axis],
    window: Window,
    shrink: Shrink,
    outside: float,
) -> np.ndarray:
    """Read a window of the grid from a raster that lies on another grid.

    Coarser pixels are repeated, so that no value is invented, and finer ones are reduced.
    """
    top, left, height, width = window
    at_once = max(1, int(_MAX_PIXELS_AT_ONCE / (width * axes[0].step * axes[1].step)))
    if height > at_once:
        parts = (
            (row, left, min(at_once, top + height - row), width)
            for row in range(top, top + height, at_once)
        )
        return np.concatenate([regridded(read, axes, part, shrink, outside) for part in parts], 1)
    rows, rows_inside = axes[0].spans(top, height)
    columns, columns_inside = axes[1].spans(left, width)
    values = read(
        (int(rows[0]), int(columns[0]), int(rows[-1] - rows[0]), int(columns[-1] - columns[0]))
    )
    # Where each pixel of the grid starts in what was read.
    rows = rows[:-1] - rows[0]
    columns = columns[:-1] - columns[0]
    if max(axes[0].step, axes[1].step) > _LARGEST_UNIT_STEP:
        values = shrink(values, rows, columns)
    elif values.shape[1:] != (height, width):
        values = values.take(rows, 1).take(columns, 2)
    values[:, ~rows_inside] = outside
    values[:, :, ~columns_inside] = outside
    return values


def any_of(flags: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.logical_or.reduceat(np.logical_or.reduceat(flags, rows, 1), columns, 2)


def mean_of(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    def total(array: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.add.reduceat(array, rows, 1, np.float64), columns, 2)

    return total(values) / total(np.ones((1, *values.shape[1:]), bool))
