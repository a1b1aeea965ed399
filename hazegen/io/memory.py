"""Images that are in memory already, read by the rules for files."""

from typing import Any, get_args

import numpy as np
import PIL.Image
import PIL.ImageOps
import torch
from PIL.TiffImagePlugin import TiffImageFile
from torch import Tensor

from hazegen._core.band_axis import Channels, array_band_axis, tensor_band_axis
from hazegen._core.checks import parse_choice
from hazegen._core.warning import silenced_warnings
from hazegen.errors import InputError
from hazegen.io.formats.arrays import MemorySource, bands_first
from hazegen.io.info import ImageInfo
from hazegen.io.meaning.interpret import interpret
from hazegen.io.reader import ImageReader
from hazegen.io.request import ReadRequest

_NAME = "an item"
_GDAL_NODATA_TAG = 42113
_SAY_WHICH = 'say which with channels="last" or channels="first"'


def open_in_memory(image: Any, read: ReadRequest) -> ImageReader:
    """Open a tensor, an array, a masked array or a PIL image."""
    channels = read.channels
    nodata = None
    if isinstance(image, PIL.Image.Image):
        if isinstance(image, TiffImageFile):
            nodata = image.tag_v2.get(_GDAL_NODATA_TAG)
        image = _picture_array(image)
        channels = "last"
    elif isinstance(image, Tensor):
        channels = channels or tensor_band_axis(image.shape)
        if image.dtype == torch.bfloat16:  # NumPy lacks this type.
            image = image.float()
        image = image.numpy(force=True)
    image = _one_image_bands_first(image, channels)
    valid = ~np.ma.getmaskarray(image).max(0) if np.ma.is_masked(image) else None
    source = MemorySource(_NAME, np.ma.getdata(image), valid)
    source.nodata = None if nodata is None else float(nodata)
    return ImageReader(*interpret(source, read))


def describe_stack(
    bands: int, dtype: str, read: ReadRequest, names: tuple[str, ...] = (), value: float = 1
) -> ImageInfo:
    """Return what the reader makes of any array with this many bands, and values like `value`."""
    source = MemorySource(_NAME, np.full((bands, 1, 1), value, dtype), None)
    source.descriptions = names
    with silenced_warnings():
        return interpret(source, read)[1]


def _one_image_bands_first(image: Any, channels: Channels | None) -> np.ndarray:
    """Refuse all but an array of one image, and return that as (C, H, W)."""
    if not isinstance(image, np.ndarray) or image.dtype.kind not in "buifc":
        raise InputError(
            "An image is a tensor, an array of numbers, a PIL image or a path; got "
            f"{type(image).__name__}."
        )
    while image.ndim > 3 and len(image) == 1:
        image = image[0]
    if image.ndim not in (2, 3) or image.size == 0:
        raise InputError(f"An item must be one (C, H, W) image, got {image.shape}.")
    if image.ndim == 3:
        channels = channels or array_band_axis(image.shape, _SAY_WHICH)
        channels = parse_choice("channels", channels, get_args(Channels))
    return bands_first(image, channels)


def _picture_array(picture: PIL.Image.Image) -> np.ndarray:
    picture = PIL.ImageOps.exif_transpose(picture)
    if picture.mode == "F" or picture.mode.startswith("I"):
        array = np.atleast_3d(np.array(picture))
        # Pillow may hold 16-bit images in 32 bits.
        fits_16_bits = picture.mode != "F" and 0 <= array.min() <= array.max() <= 65535
        return array.astype(np.uint16) if fits_16_bits else array
    mode = "L" if picture.mode in ("1", "L", "LA") else "RGB"
    if not picture.has_transparency_data:
        return np.atleast_3d(np.array(picture.convert(mode)))
    array = np.array(picture.convert(mode + "A"))
    colours = array[..., :-1]
    is_transparent = array[..., -1:] == 0
    return np.ma.array(colours, mask=np.broadcast_to(is_transparent, colours.shape))
