"""Deciding, before any work, how an image will be stored in the chosen format."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np

from hazegen._core.checks import check_choice
from hazegen.errors import HazegenWarning, ImageFileError
from hazegen.io._info import ImageInfo
from hazegen.io._source import MAX_DECODED_PIXELS

OutputType = Literal["uint8", "uint16", "float32"]


class Format(NamedTuple):
    driver: str
    dtypes: tuple[str, ...] | None = None
    """None for any."""
    is_picture: bool = False
    """Grey or RGB only, and decoded whole."""
    has_alpha: bool = False
    is_georeferenced: bool = False
    max_side: float = math.inf


class Plan(NamedTuple):
    format: Format
    info: ImageInfo
    """Describes the output."""
    mask: Literal["value", "alpha", "band"] | None
    """What carries nodata."""


_GEOTIFF = Format("GTiff", has_alpha=True, is_georeferenced=True)
_JP2 = Format("JP2OpenJPEG", ("uint8", "uint16", "int16"), has_alpha=True, is_georeferenced=True)
_JPEG = Format("JPEG", ("uint8",), is_picture=True, max_side=65500)
_FORMATS = {
    ".tif": _GEOTIFF,
    ".tiff": _GEOTIFF,
    ".jp2": _JP2,
    ".j2k": _JP2,
    ".npy": Format("NPY"),
    ".png": Format("PNG", ("uint8", "uint16"), is_picture=True, has_alpha=True),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".jfif": _JPEG,
    ".webp": Format("WEBP", ("uint8",), is_picture=True, has_alpha=True, max_side=16383),
    ".bmp": Format("BMP", ("uint8",), is_picture=True),
    ".gif": Format("GIF", ("uint8",), is_picture=True, max_side=65535),
}


def is_writable(path: Path) -> bool:
    return path.suffix.lower() in _FORMATS


def format_of(path: Path) -> Format:
    if path.suffix.lower() not in _FORMATS:
        raise ImageFileError(
            f"Cannot tell the format of {path} from its extension; use {', '.join(_FORMATS)}."
        )
    return _FORMATS[path.suffix.lower()]


def plan_output(path: Path, like: ImageInfo, dtype: OutputType | None) -> Plan:
    target = format_of(path)
    if dtype is not None:
        check_choice("dtype", dtype, get_args(OutputType))
    if dtype is None and np.dtype(like.dtype).kind == "c":
        dtype = "float32"
    info = like if dtype in (None, like.dtype) else retyped(like, str(dtype))
    if target is _GEOTIFF and info.dtype == "float16":
        info = replace(info, dtype="float32")
    _check_fits(path, target, info)
    if not target.is_georeferenced and (info.transform or info.gcps):
        warnings.warn(
            f"{path} cannot hold the georeferencing of {like.path}; write a .tif to keep it.",
            HazegenWarning,
            stacklevel=3,
        )
    if not target.is_georeferenced and (
        set(info.storage.scale_tags) - {1} or any(info.storage.offset_tags)
    ):
        message = (
            f"{path} cannot hold the scale and offset of {like.path}; write a .tif to keep them."
        )
        warnings.warn(message, HazegenWarning, stacklevel=3)
    if like.storage.loss:
        message = f"{path} does not keep {like.storage.loss}, which {like.path} has."
        warnings.warn(message, HazegenWarning, stacklevel=3)

    if not info.has_mask and np.dtype(info.dtype).kind != "f":
        return Plan(target, info, None)
    if target.has_alpha and (target is not _GEOTIFF or info.storage.alpha_band is not None):
        return Plan(target, info if target is _GEOTIFF else replace(info, nodata=None), "alpha")
    if target.is_picture:
        return Plan(target, replace(info, nodata=None), None)
    if info.nodata is not None or np.dtype(info.dtype).kind == "f":
        return Plan(target, info, "value")
    return Plan(target, info, "band" if target is _GEOTIFF else None)


def retyped(info: ImageInfo, dtype: str) -> ImageInfo:
    """Floats hold the pixels as they are; integers span [0, 1]."""
    is_float = np.dtype(dtype).kind == "f"
    alpha_band = None if is_float else info.storage.alpha_band
    return replace(
        info,
        dtype=dtype,
        scale=(1.0 if is_float else 1 / np.iinfo(dtype).max,) * info.bands,
        offset=(0.0,) * info.bands,
        nodata=math.nan if is_float and info.has_mask else None,
        storage=replace(info.storage, scale_tags=(), offset_tags=(), alpha_band=alpha_band),
    )


def _check_fits(path: Path, target: Format, info: ImageInfo) -> None:
    remedy = "write a .tif instead"
    if target.is_picture and info.bands not in (1, 3):
        problem, remedy = f"{info.bands} bands", f"{remedy}, or choose 1 or 3 with --bands"
    elif target.dtypes and info.dtype not in target.dtypes:
        problem = f"{info.dtype} values"
    elif max(info.height, info.width) > target.max_side or (
        target.is_picture and info.height * info.width > MAX_DECODED_PIXELS
    ):
        problem = f"{info.height} x {info.width} pixels"
    else:
        return
    raise ImageFileError(f"{path} cannot hold the {problem} of {info.path}; {remedy}.")
