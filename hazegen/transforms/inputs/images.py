"""Any image that a transform accepts, as floats and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hazegen._core.tensors import broadcasts_to, constants, fold
from hazegen.errors import InputError
from hazegen.transforms.inputs.containers import (
    Unwrapped,
    unsupported_type_error,
    unwrap,
    with_bands_first,
)
from hazegen.transforms.inputs.value_checks import warn_if_reflectance

_FULL_SCALES = {torch.uint8: 255, torch.uint16: 65535, torch.int16: 32767}

_Conversion = Callable[[Tensor], Tensor]


class FloatImage(NamedTuple):
    batch: Tensor
    """(N, C, H, W), with NaN for nodata."""
    leading: tuple[int, ...]
    """The image's own axes before (C, H, W), which were folded into N."""
    quantise: Callable[[Tensor], Tensor]
    """Rounds such a batch to the values that the image's type can hold."""
    restore: Callable[[Tensor], Any]
    """Gives such a batch the image's class, type, layout and nodata."""


class Counts(NamedTuple):
    """What a sensor's 16-bit values mean: pixel = stored · scale + offset."""

    scale: tuple[float, ...]
    """One, or one for each band; and so is `offset`."""
    offset: tuple[float, ...]
    nodata: float | None


def as_floats(
    image: Any,
    *,
    valid: Tensor | None = None,
    full_scale: float | None = None,
    counts: Counts | None = None,
    optical: bool = False,
) -> FloatImage:
    """Convert an image to a batch of floats, with the means to convert a result back.

    Integers are divided by `full_scale`. Without it they follow `counts`, or span their type.
    """
    unwrapped = unwrap(image)
    stored = unwrapped.stored
    valid = _valid_pixels(unwrapped, valid)
    dtype = stored.dtype
    if not dtype.is_floating_point and dtype not in _FULL_SCALES:
        raise unsupported_type_error(dtype)
    is_integer = dtype in _FULL_SCALES
    floats = stored.float() if is_integer else stored

    if full_scale or dtype not in (torch.uint16, torch.int16):
        counts = None
    elif counts is None and optical:
        warn_if_reflectance(floats, dtype)
    if counts is not None and counts.nodata is not None:
        valid = _without_fill(floats, counts.nodata, valid)
    if valid is not None:
        floats = torch.where(valid, floats, torch.nan)
    batch, unfold = fold(floats)
    if counts is None:
        to_pixels, to_stored = _by_white(_white(dtype, full_scale))
    else:
        to_pixels, to_stored = _by_counts(counts, batch)

    def store(result: Tensor) -> Tensor:
        values = to_stored(result)
        return _round_and_saturate(values, dtype) if is_integer else values

    def quantise(result: Tensor) -> Tensor:
        values = store(result)
        if not is_integer:  # The image may have fewer digits than the batch.
            values = values.to(dtype).to(batch.dtype)
        return to_pixels(values)

    def restore(result: Tensor) -> Any:
        result = unfold(store(result))
        if valid is not None:
            result = torch.where(valid, result, stored)
        return unwrapped.rewrap(result.to(dtype))

    return FloatImage(to_pixels(batch), tuple(stored.shape[:-3]), quantise, restore)


def _round_and_saturate(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Round floats, in place, to the nearest values that an integer type can hold."""
    limits = torch.iinfo(dtype)
    return values.round_().clamp_(limits.min, limits.max)


def _white(dtype: torch.dtype, full_scale: float | None) -> float | None:
    """Return the stored value of white, or None for floats that need no scaling."""
    if dtype in _FULL_SCALES:
        return full_scale or _FULL_SCALES[dtype]
    return None if full_scale == 1 else full_scale


def _by_white(white: float | None) -> tuple[_Conversion, _Conversion]:
    """Return the conversions from stored values to pixels, and back."""
    if white is None:
        return lambda stored: stored, lambda pixels: pixels
    return lambda stored: stored / white, lambda pixels: pixels * white


def _by_counts(counts: Counts, batch: Tensor) -> tuple[_Conversion, _Conversion]:
    def per_band(values: tuple[float, ...]) -> Tensor:
        if len(set(values)) == 1:
            values = values[:1]
        if len(values) not in (1, batch.shape[1]):
            raise InputError(
                f"The transform has a scale and offset for {len(values)} bands, but the image has "
                f"{batch.shape[1]}; pass floats with 1 for white."
            )
        return constants(values, batch).view(-1, 1, 1)

    scale = per_band(counts.scale)
    offset = per_band(counts.offset)
    return lambda stored: stored * scale + offset, lambda pixels: (pixels - offset) / scale


def _without_fill(stored: Tensor, fill: float, valid: Tensor | None) -> Tensor:
    """Return the mask of valid pixels, less those that are fill.

    Dark water can be 0 in one band, so a pixel is fill only if all its bands are.
    """
    has_data = stored != fill
    if stored.ndim > 2:
        has_data = has_data.any(-3, keepdim=True)
    return has_data if valid is None else valid & has_data


def batch_as_floats(batch: Tensor) -> FloatImage:
    """Wrap the (N, C, H, W) floats that `draw` and `render` are given as a `FloatImage`."""
    return as_floats(with_bands_first(batch))


def _valid_pixels(image: Unwrapped, given: Any) -> Tensor | None:
    """Mark the pixels that both the image's own mask and the given one call valid, bands first."""
    if given is None:
        return image.valid
    if isinstance(given, np.ndarray):
        given = torch.from_numpy(given.copy())
    valid = given
    if image.has_bands_last and valid.ndim >= 3 and valid.shape[-2:] != image.stored.shape[-2:]:
        valid = valid.movedim(-1, -3)
    if valid.dtype != torch.bool or not broadcasts_to(valid, image.stored):
        raise InputError(
            f"valid must be a bool mask that broadcasts to {tuple(image.stored.shape)}; "
            f"got {given.dtype} shaped {tuple(given.shape)}."
        )
    return valid if image.valid is None else valid & image.valid
