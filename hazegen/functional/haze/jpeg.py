"""The losses of JPEG coding, on any device."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from hazegen._core.tensors import Parameter, constants, fold, pad_axis, per_item, without_autocast

# The example tables of ITU-T T.81, annex K, which nearly every encoder scales.
_LUMA_STEPS = (
    16, 11, 10, 16, 24, 40, 51, 61, 12, 12, 14, 19, 26, 58, 60, 55,
    14, 13, 16, 24, 40, 57, 69, 56, 14, 17, 22, 29, 51, 87, 80, 62,
    18, 22, 37, 56, 68, 109, 103, 77, 24, 35, 55, 64, 81, 104, 113, 92,
    49, 64, 78, 87, 103, 121, 120, 101, 72, 92, 95, 98, 112, 100, 103, 99,
)  # fmt: skip
_CHROMA_STEPS = (
    17, 18, 24, 47, 99, 99, 99, 99, 18, 21, 26, 66, 99, 99, 99, 99,
    24, 26, 56, 99, 99, 99, 99, 99, 47, 66, *[99] * 38,
)  # fmt: skip
_MACROBLOCK = 16


def jpeg_compress(image: Tensor, *, quality: Parameter = 75) -> Tensor:
    """Return the image as it comes back from a baseline JPEG file, clipped to [0, 1].

    Three bands are coded as YCbCr with 4:2:0 chroma, and any other number band by band.
    torchvision's codec runs on the CPU alone, and kornia's takes only RGB and syncs the device.

    Args:
        image: (..., C, H, W), nominally in [0, 1].
        quality: From 1 to 100, on libjpeg's scale.

    Examples:
        >>> image = torch.rand(1, 32, 32)
        >>> errors = [(jpeg_compress(image, quality=q) - image).abs().mean() for q in (20, 95)]
        >>> bool(errors[0] > errors[1])
        True
    """
    batch, restore = fold(image)
    quality = per_item("quality", quality, batch, minimum=1, maximum=100)
    percent = torch.where(quality < 50, 5000 / quality, 200 - 2 * quality).floor()
    height, width = batch.shape[-2:]
    planes = pad_axis(batch, -2, 0, -height % _MACROBLOCK, "replicate")
    planes = pad_axis(planes, -1, 0, -width % _MACROBLOCK, "replicate")
    with without_autocast(batch):
        planes = _fill_gaps(planes).clamp(0, 1) * 255 - 128
        if batch.shape[1] == 3:
            coded = _code_colour(planes, percent)
        else:
            coded = _code(planes, _LUMA_STEPS, percent)
    coded = coded.narrow(-2, 0, height).narrow(-1, 0, width)
    return restore(((coded + 128).clamp(0, 255) / 255).masked_fill(batch.isnan(), torch.nan))


def _fill_gaps(planes: Tensor) -> Tensor:
    """Fill nodata with its macroblock's mean, which rings least."""
    valid = ~planes.isnan()
    known = planes.nan_to_num()
    share = avg_pool2d(valid.to(planes.dtype), _MACROBLOCK).clamp_min(1e-6)
    means = interpolate(avg_pool2d(known, _MACROBLOCK) / share, scale_factor=_MACROBLOCK)
    return torch.where(valid, known, means)


def _code_colour(rgb: Tensor, percent: Tensor) -> Tensor:
    red, green, blue = rgb.split(1, 1)
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    chroma = avg_pool2d(torch.cat([(blue - luma) / 1.772, (red - luma) / 1.402], 1), 2)
    luma = _code(luma, _LUMA_STEPS, percent)
    chroma = interpolate(_code(chroma, _CHROMA_STEPS, percent), scale_factor=2, mode="bilinear")
    blueness, redness = chroma.split(1, 1)
    red = luma + 1.402 * redness
    blue = luma + 1.772 * blueness
    return torch.cat([red, (luma - 0.299 * red - 0.114 * blue) / 0.587, blue], 1)


def _code(planes: Tensor, table: tuple[int, ...], percent: Tensor) -> Tensor:
    steps = constants(table, planes).view(8, 8) * percent.view(-1, 1, 1, 1, 1, 1)
    steps = ((steps + 50) / 100).floor().clamp(1, 255)
    index = torch.arange(8, dtype=planes.dtype, device=planes.device)
    cosines = torch.cos(index.unsqueeze(1) * (2 * index + 1) * (math.pi / 16))
    cosines = cosines / cosines.norm(dim=1, keepdim=True)
    blocks = planes.round().unfold(2, 8, 8).unfold(3, 8, 8)
    quantised = (cosines @ blocks @ cosines.T / steps).round() * steps
    return (cosines.T @ quantised @ cosines).transpose(3, 4).reshape(planes.shape)
