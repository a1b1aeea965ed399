"""Bands from several rasters, or from one, on a common grid."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hazegen._core.sar import Domain, averaged
from hazegen._core.types import Window
from hazegen.errors import ImageFileError, InputError
from hazegen.io.formats.base import RasterSource
from hazegen.io.formats.regrid import Axis, any_of, axes_between, mean_of, regridded, same_ground
from hazegen.io.geo import ground_area

# A resolution that is finer still is taken for a mistake.
_MAX_ENLARGEMENT = 64
# Pixel sizes are floats, so a factor or a size this near to a whole number is that number.
_ROUNDING = 1e-6


class Layer(NamedTuple):
    raster: RasterSource
    band: int = 0


class Backscatter(NamedTuple):
    """What the stored values of SAR mean, which a coarser grid must know."""

    domain: Domain
    units: dict[int, tuple[float, float]]
    """The scale and offset of each band in use."""
    fill: float | None

    def mean(
        self, band: int, stored: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        def block_means(values: Tensor) -> Tensor:
            return torch.from_numpy(mean_of(values[0].numpy(), rows, columns))[None]

        scale, offset = self.units[band]
        pixels = np.where(stored == self.fill, np.nan, stored.astype(np.float64) * scale + offset)
        mean = averaged(torch.from_numpy(pixels)[None], self.domain, block_means)[0].numpy()
        empty = np.nan if self.fill is None else self.fill
        return np.where(np.isnan(mean), empty, (mean - offset) / scale)


class Stack(RasterSource):
    """The grid is that of the finest band in use, or has the pixel size that `focus` is given."""

    sar: Backscatter | None = None

    def __init__(self, path: Path, layers: Sequence[Layer]) -> None:
        self.path = path
        self.count = len(layers)
        self._layers = list(layers)
        self.dtype = np.result_type(*(layer.raster.dtype for layer in layers))
        self.tags = layers[0].raster.tags
        self.colors = _gathered(layers, lambda raster: raster.colors, "undefined")
        self.descriptions = _gathered(layers, lambda raster: raster.descriptions, "")
        self.scales = _gathered(layers, lambda raster: raster.scales, 1.0)
        self.offsets = _gathered(layers, lambda raster: raster.offsets, 0.0)
        self.wavelengths = _gathered(layers, lambda raster: raster.wavelengths, None)
        self.band_nodata = _gathered(layers, lambda raster: raster.band_nodata, None)
        self._rasters = [layer.raster for layer in layers]
        self.notes = tuple(dict.fromkeys(note for each in self._rasters for note in each.notes))
        self.take_nodata([raster.nodata for raster in self._rasters])
        self._take_grid(layers[0].raster, 1.0)

    def take_nodata(self, marks: Sequence[float | None]) -> None:
        """Set the nodata from one value for each band.

        Where the values differ, that of one band is data in another.
        """
        if len(set(map(str, marks))) == 1:  # As text, since NaN differs from itself.
            self.nodata = marks[0]
        else:
            own = self.band_nodata or marks
            pairs = zip(marks, own, strict=True)
            self.band_nodata = tuple(other if mark is None else mark for mark, other in pairs)

    @property
    def resident_bytes(self) -> int:
        return sum(raster.resident_bytes for raster in {layer.raster for layer in self._layers})

    @property
    def block(self) -> tuple[int, int]:
        return self._finest.block

    @property
    def files(self) -> list[Path]:
        return [self.path, *(file for raster in self._rasters for file in raster.files)]

    @property
    def is_costly(self) -> bool:
        return any(raster.is_costly for raster in self._rasters)

    def reduced(self, factor: int) -> RasterSource | None:
        if self._finest.reduced(factor) is None:
            return None
        # Coarser bands are reduced less, to about the same grid.
        smaller = {
            each: each.reduced(max(1, factor * each.height // self._finest.height)) or each
            for each in self._rasters
        }
        stack = Stack(
            self.path, [Layer(smaller.get(raster, raster), band) for raster, band in self._layers]
        )
        stack.nodata = self.nodata
        stack.saturated = self.saturated
        stack.sar = self.sar
        stack.band_nodata = self.band_nodata
        return stack.focus(self.focused_on, None)

    def check(self) -> None:
        for raster in self._rasters:
            raster.check()

    def focus(self, indices: Sequence[int], resolution: float | None) -> RasterSource:
        rasters = list(dict.fromkeys(self._layers[index].raster for index in indices))
        self._rasters = rasters
        self.focused_on = tuple(indices)
        finest = max(rasters, key=lambda raster: raster.height * raster.width)
        for raster in rasters:
            axes_between(finest, raster)
            if not same_ground(finest, raster):
                raise ImageFileError(
                    f"{raster.path} does not cover the ground of {finest.path}, so they are not "
                    "bands of one scene; keep each scene in a folder of its own."
                )
        self._take_grid(finest, 1.0 if resolution is None else _factor(finest, resolution))
        has_own_mask = any(raster.has_mask for raster in rasters)
        self.has_mask = has_own_mask or not all(map(self._is_covered_by, rasters))
        self._masked = rasters if self.has_mask else []
        return self

    def _is_covered_by(self, raster: RasterSource) -> bool:
        down, across = self._axes(raster)
        _, rows_inside = down.spans(0, self.height)
        _, columns_inside = across.spans(0, self.width)
        return bool(rows_inside.all() and columns_inside.all())

    def _take_grid(self, raster: RasterSource, factor: float) -> None:
        self._finest = raster
        self._factor = factor
        self._known_axes = dict[RasterSource, tuple[Axis, Axis]]()
        self.height = max(1, int(raster.height / factor + _ROUNDING))
        self.width = max(1, int(raster.width / factor + _ROUNDING))
        self.crs = raster.crs
        self.transform = raster.transform
        self.rpcs = raster.rpcs if factor == 1 else ()
        if raster.transform is not None:
            a, b, c, d, e, f = raster.transform
            self.transform = (a * factor, b * factor, c, d * factor, e * factor, f)
        self.gcps = tuple(p._replace(row=p.row / factor, col=p.col / factor) for p in raster.gcps)

    def _axes(self, raster: RasterSource) -> tuple[Axis, Axis]:
        if raster not in self._known_axes:
            down, across = (
                axis._replace(step=axis.step * self._factor)
                for axis in axes_between(self._finest, raster)
            )
            self._known_axes[raster] = down, across
        return self._known_axes[raster]

    def read(self, indices: Sequence[int], window: Window) -> np.ndarray:
        result = np.empty((len(indices), *window[2:]), self.dtype)
        for band, index in zip(result, indices, strict=True):
            band[...] = self._read_layer(index, window)
        return result

    def _read_layer(self, index: int, window: Window) -> np.ndarray:
        layer = self._layers[index]

        def read(part: Window) -> np.ndarray:
            values = layer.raster.read([layer.band], part).astype(self.dtype, copy=False)
            own = layer.raster.nodata
            if None not in (own, self.nodata) and own != self.nodata and not self.band_nodata:
                values[values == own] = self.nodata
            return values

        average = partial(self._average, index)
        return regridded(read, self._axes(layer.raster), window, average, outside=0)[0]

    def _average(
        self, index: int, values: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Average a band over the blocks that start at `rows` and `columns`.

        A block that holds a special value takes it, as its mean would be no reflectance.
        """
        if values.dtype.kind == "c":
            raise InputError(
                f"{self.path} is complex, and cannot be averaged; leave out --resolution."
            )
        if self.sar is None:
            mean = mean_of(values, rows, columns)
        else:
            mean = self.sar.mean(index, values, rows, columns)
        result = (mean if values.dtype.kind == "f" else np.rint(mean)).astype(values.dtype)
        for special in (self.saturated, self.nodata, *self.band_nodata[index : index + 1]):
            if special is not None and (found := values == special).any():
                result[any_of(found, rows, columns)] = special
        return result

    def flagged(
        self,
        raster: RasterSource,
        flags_in: Callable[[Window], np.ndarray],
        window: Window,
        outside: bool = False,
    ) -> np.ndarray:
        """Mark the (H, W) pixels of the grid that any flagged pixel of `raster` lies on."""
        return regridded(
            lambda part: flags_in(part)[None], self._axes(raster), window, any_of, outside
        )[0]

    def clouds(self, window: Window) -> np.ndarray:
        assert self.cloud_layer
        return self.flagged(self.cloud_layer.raster, self.cloud_layer.flags, window)

    def mask(self, window: Window) -> np.ndarray:
        valid = super().mask(window)
        for raster in self._masked:
            valid &= ~self.flagged(raster, partial(_hidden, raster), window, outside=True)
        return valid

    def close(self) -> None:
        for layer in self._layers:
            layer.raster.close()


def _gathered(
    layers: Sequence[Layer], tags_of: Callable[[RasterSource], Sequence[Any]], default: Any
) -> tuple[Any, ...]:
    """Gather each layer's tag of one kind; empty if all have the default."""
    values = []
    for raster, band in layers:
        tags = tags_of(raster)
        values.append(tags[band] if tags else default)
    return () if set(values) == {default} else tuple(values)


def _factor(raster: RasterSource, resolution: float) -> float:
    """Return how many of the raster's pixels lie along one pixel of `resolution` metres."""
    area = ground_area(raster.crs, raster.transform, raster.gcps, raster.height, raster.width)
    if not area:
        raise InputError(
            f"{raster.path} is not georeferenced, so --resolution cannot apply; leave it out."
        )
    factor = resolution / math.sqrt(area)
    if not 1 / _MAX_ENLARGEMENT <= factor <= min(raster.height, raster.width):
        raise InputError(
            f"A resolution of {resolution:g} m does not suit {raster.path}, which has pixels of "
            f"{math.sqrt(area):.4g} m and {raster.height} x {raster.width} of them."
        )
    if math.isclose(factor, round(factor), rel_tol=_ROUNDING):
        return round(factor)
    return factor


def _hidden(raster: RasterSource, window: Window) -> np.ndarray:
    return ~raster.mask(window)
