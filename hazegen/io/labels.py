"""Masks and lines: reading a user's labels, and writing results for a GIS."""

import itertools
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hazegen._core.files import replacing, writing
from hazegen._core.types import Window
from hazegen.errors import ImageFileError, InputError
from hazegen.io.formats.base import check_window, reading
from hazegen.io.formats.detect import open_file_source
from hazegen.io.formats.output_formats import format_of
from hazegen.io.geo import to_longitude_latitude
from hazegen.io.info import ImageInfo, Storage
from hazegen.io.writer import create_image, plain_info

# Masks are written in strips, and lines placed in batches, to bound the memory.
_MASK_ROWS = 256
_LINES_AT_ONCE = 4096
# Larger floats are fill, and might not fit an int64.
_LARGEST_CLASS = 2**62
# In degrees, this is about a millimetre.
_DECIMALS = 8


def read_mask(path: str | os.PathLike[str], window: Window | None = None) -> Tensor:
    """Read a label image as int64 (H, W): stored values or palette indices, unscaled.

    A nodata value stays as it is stored, and NaN becomes -1. Grey saved as RGB counts as one
    band, and alpha is ignored.

    Raises:
        ImageFileError: If the bands differ, or the values are not whole numbers.
    """
    path = Path(path)
    with closing(open_file_source(path, raw=True)) as source, reading(path):
        has_alpha = source.count > 1 and source.colors[-1:] == ("alpha",)
        count = source.count - 1 if has_alpha else source.count
        stored = source.read(range(count), check_window(window, source.height, source.width, path))
    if stored.dtype.kind in "fc":
        stored = np.where(np.abs(stored.astype(np.complex128)) < _LARGEST_CLASS, stored, -1)
        if (stored != np.rint(stored.real)).any():
            raise ImageFileError(f"{path} holds fractions; a mask must hold whole class numbers.")
    if (stored[1:] != stored[0]).any():
        raise ImageFileError(
            f"{path} has {count} bands that differ; save the mask as one band of class numbers, "
            "or with a palette."
        )
    return torch.from_numpy(stored[0].real.astype(np.int64))


def write_mask(
    path: str | os.PathLike[str],
    mask: Tensor,
    *,
    like: ImageInfo,
    valid: Tensor | None = None,
    overwrite: bool = False,
) -> None:
    """Write a bool (H, W) mask with the georeferencing of `like`.

    A GeoTIFF holds 1 and 0, with nodata 255 where `valid` is False. A .npy file holds 1 and 0,
    and a picture 255 and 0; in those, pixels that are not valid are 0.
    """
    path = Path(path)
    mask = torch.as_tensor(mask).cpu().bool()
    valid = torch.ones_like(mask) if valid is None else torch.as_tensor(valid).cpu().bool()
    if not mask.shape == valid.shape == (like.height, like.width):
        raise InputError(
            f"A mask for {like.path} must have shape {(like.height, like.width)}; got "
            f"{tuple(mask.shape)}, with valid pixels of shape {tuple(valid.shape)}."
        )
    write_mask_rows(path, mask.__getitem__, valid.__getitem__, like, overwrite)


def write_mask_rows(
    path: Path,
    mask: Callable[[slice], Any],
    valid: Callable[[slice], Any],
    like: ImageInfo,
    overwrite: bool,
) -> None:
    """Write a mask as `write_mask` does, reading some rows at a time."""
    driver = format_of(path).driver
    info = replace(
        plain_info(like.path, 1, like.height, like.width),
        dtype="uint8",
        scale=(1.0 if driver in ("GTiff", "NPY") else 1 / 255,),
        nodata=255 if driver == "GTiff" else None,
        has_mask=driver == "GTiff",
        crs=like.crs,
        transform=like.transform,
        gcps=like.gcps,
        storage=Storage(rpcs=like.storage.rpcs),
    )
    with create_image(path, info, overwrite=overwrite) as writer:
        for top in range(0, like.height, _MASK_ROWS):
            rows = slice(top, top + _MASK_ROWS)
            marked = torch.as_tensor(mask(rows))
            known = torch.as_tensor(valid(rows))
            writer.write(marked.float().where(known, torch.nan if info.has_mask else 0), top)


def write_lines(
    path: str | os.PathLike[str],
    lines: Sequence[np.ndarray | Tensor],
    *,
    like: ImageInfo,
    properties: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    overwrite: bool = False,
) -> None:
    """Write lines as a GeoJSON FeatureCollection of LineStrings.

    Coordinates are WGS 84 longitude and latitude. If `like` has no place on Earth they stay in
    pixels. The collection's "coordinate_units" member is "degrees" or "pixels" accordingly. A line
    across the antimeridian is cut there, and becomes a MultiLineString.

    Args:
        path: The file.
        lines: (n, 2) arrays of (x, y), n ≥ 2, with (0, 0) at the image's top-left corner.
        like: The `info` of the image that the lines lie on.
        properties: One mapping for every feature, or one for each.
        overwrite: Whether an existing file may be replaced.
    """
    path = Path(path)
    arrays = _checked_lines(lines)
    if properties is None or isinstance(properties, Mapping):
        properties = [properties or {}] * len(arrays)
    if len(properties) != len(arrays):
        raise InputError(f"Got {len(properties)} sets of properties for {len(arrays)} lines.")

    with writing(path), replacing(path, overwrite=overwrite) as temporary:
        centre = np.array([[like.width, like.height]]) / 2
        is_placed = to_longitude_latitude(like, centre) is not None
        units = "degrees" if is_placed else "pixels"
        with temporary.open("w", encoding="utf-8") as file:
            file.write(
                f'{{"type": "FeatureCollection", "coordinate_units": "{units}", "features": ['
            )
            shapes = _geometries(arrays, like if is_placed else None)
            for index, (values, shape) in enumerate(zip(properties, shapes, strict=True)):
                feature = {"type": "Feature", "properties": dict(values), "geometry": shape}
                if index > 0:
                    file.write(", ")
                file.write(_as_json(feature, path))
            file.write("]}\n")


def _checked_lines(lines: Sequence[np.ndarray | Tensor]) -> list[np.ndarray]:
    arrays = [
        np.asarray(line.tolist() if isinstance(line, Tensor) else line, float) for line in lines
    ]
    for line in arrays:
        if line.ndim != 2 or line.shape[1] != 2 or len(line) < 2 or not np.isfinite(line).all():
            raise InputError(f"A line is two or more finite (x, y) points; got shape {line.shape}.")
    return arrays


def _geometries(lines: list[np.ndarray], place: ImageInfo | None) -> Iterator[dict[str, Any]]:
    for start in range(0, len(lines), _LINES_AT_ONCE):
        batch = lines[start : start + _LINES_AT_ONCE]
        if place:
            degrees = to_longitude_latitude(place, np.concatenate(batch))
            if degrees is None:
                raise InputError(f"Part of {place.path} has no place on Earth; crop it.")
            ends = np.cumsum([len(line) for line in batch])
            batch = np.split(degrees.round(_DECIMALS), ends[:-1])
        for line in batch:
            parts = _cut_at_antimeridian(line) if place else [line.tolist()]
            if len(parts) == 1:
                yield {"type": "LineString", "coordinates": parts[0]}
            else:
                yield {"type": "MultiLineString", "coordinates": parts}


def _cut_at_antimeridian(line: np.ndarray) -> list[list[list[float]]]:
    jumps = np.flatnonzero(np.abs(np.diff(line[:, 0])) > 180) + 1
    parts = [part.tolist() for part in np.split(line, jumps)]
    for before, after in itertools.pairwise(parts):
        x0, y0 = before[-1]
        x1, y1 = after[0]
        edge = math.copysign(180, x0)
        across = x1 + 2 * edge - x0  # The step in longitude, the short way round.
        latitude = round(y0 + (y1 - y0) * (edge - x0) / (across or 1), _DECIMALS)
        before.append([edge, latitude])
        after.insert(0, [-edge, latitude])
    return parts


def _as_json(feature: dict[str, Any], path: Path) -> str:
    try:
        return json.dumps(feature, allow_nan=False, default=lambda value: value.tolist())
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"The properties for {path} must be text, finite numbers or lists of them: {error}."
        ) from error
