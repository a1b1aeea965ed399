"""Taking the tensor out of a PIL image, an array or a `tv_tensors` image, and putting one back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors

from hazegen._core.band_axis import FEW_BANDS, array_band_axis
from hazegen.errors import InputError

_ARRAY_TYPES = ("uint8", "uint16", "int16", "float16", "float32", "float64")


class Unwrapped(NamedTuple):
    stored: Tensor
    """(..., C, H, W), in the image's own type."""
    valid: Tensor | None
    """False where the image itself marks nodata."""
    rewrap: Callable[[Tensor], Any]
    """Gives such a tensor the image's class and layout."""
    has_bands_last: bool = False


def unwrap(image: Any) -> Unwrapped:
    if isinstance(image, PIL.Image.Image):
        return _unwrap_pil_image(image)
    if isinstance(image, tv_tensors.TVTensor):
        plain = image.as_subclass(Tensor)
        return Unwrapped(plain, None, lambda result: tv_tensors.wrap(result, like=image))
    if isinstance(image, Tensor):
        return _unwrap_tensor(image, _has_bands_last(image))
    if isinstance(image, np.ndarray):
        return _unwrap_array(image)
    raise InputError(
        "Expected a tensor shaped (..., C, H, W), a NumPy array or a PIL image, got "
        f"{type(image).__name__}."
    )


def with_bands_first(image: Tensor) -> Tensor:
    """Mark a tensor that is known to be (..., C, H, W) as such, if its shape says otherwise."""
    return tv_tensors.Image(image) if _has_bands_last(image) else image


def _has_bands_last(tensor: Tensor) -> bool:
    """Tell whether a tensor's shape shows that its bands come last.

    Tensors have their bands first, so only a shape that no such image has says otherwise.
    """
    if tensor.ndim < 3:
        return False
    first, middle, last = tensor.shape[-3:]
    return last <= FEW_BANDS < min(first, middle)


def _unwrap_tensor(tensor: Tensor, has_bands_last: bool) -> Unwrapped:
    if not has_bands_last:
        return Unwrapped(tensor, None, lambda result: result)
    stored = tensor.movedim(-1, -3).contiguous()
    return Unwrapped(stored, None, lambda result: result.movedim(-3, -1).contiguous(), True)


def _unwrap_array(array: np.ndarray) -> Unwrapped:
    remedy = "to say which, pass a tv_tensors.Image, whose bands are first"
    has_bands_last = array.ndim >= 3 and array_band_axis(array.shape, remedy) == "last"
    inner = _unwrap_tensor(array_as_tensor(np.ma.getdata(array)), has_bands_last)
    valid = None
    if np.ma.is_masked(array):
        unmasked = torch.from_numpy(~np.ma.getmaskarray(array))
        valid = _unwrap_tensor(unmasked, has_bands_last).stored

    def rewrap(result: Tensor) -> np.ndarray:
        values = inner.rewrap(result).numpy(force=True).astype(array.dtype, copy=False)
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.array(values, mask=array.mask.copy(), fill_value=array.fill_value)
        return values

    return Unwrapped(inner.stored, valid, rewrap, has_bands_last)


def unsupported_type_error(dtype: str | torch.dtype) -> InputError:
    return InputError(
        f"Expected a float, uint8, uint16 or int16 image, got {dtype}; convert it to floats, "
        "with 1 for white if it is optical."
    )


def array_as_tensor(array: np.ndarray) -> Tensor:
    if array.dtype.name not in _ARRAY_TYPES:
        raise unsupported_type_error(array.dtype.name)
    # torch takes no array that is flipped, read-only or big-endian, and the copy is none of those.
    return torch.from_numpy(np.array(array, dtype=array.dtype.name, order="C"))


def _unwrap_pil_image(picture: PIL.Image.Image) -> Unwrapped:
    if picture.mode not in ("L", "LA", "RGB", "RGBA", "F") and not picture.mode.startswith("I"):
        colour = "RGBA" if picture.has_transparency_data else "RGB"
        picture = picture.convert("L" if picture.mode == "1" else colour)
    array = np.atleast_3d(np.array(picture))
    # PIL may hold a 16-bit image as 32-bit integers.
    if picture.mode.startswith("I") and 0 <= array.min() <= array.max() <= 65535:
        array = array.astype(np.uint16)
    bands = array.shape[2]
    if picture.mode in ("LA", "RGBA"):
        bands -= 1  # Alpha marks nodata, and is put back as it is.
    alpha = array[..., bands:]

    def rewrap(result: Tensor) -> PIL.Image.Image:
        joined = np.concatenate([result.permute(1, 2, 0).numpy(), alpha], 2)
        return PIL.Image.fromarray(joined[..., 0] if joined.shape[2] == 1 else joined)

    opaque = torch.from_numpy(alpha[..., 0] > 0) if alpha.size else None
    stored = torch.from_numpy(array[..., :bands]).permute(2, 0, 1).contiguous()
    return Unwrapped(stored, opaque, rewrap)
