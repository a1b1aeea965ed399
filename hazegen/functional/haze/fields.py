"""Random fields in [0, 1] that give haze its shape."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, get_args

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from hazegen._core.checks import check_choice
from hazegen._core.randomness import Device, field_template, normal, uniform
from hazegen._core.tensors import (
    Parameter,
    can_inspect,
    check_range,
    fold,
    in_chunks,
    median,
    per_item,
)
from hazegen.options import HazeOptions, bounds

_BOUNDS = bounds(HazeOptions)
DepthModel = Literal["zhu", "ngo"]

# At factor 2, a spectrum that is flat below 0.4 / s cycles per pixel has an autocorrelation
# whose full width at half maximum is s pixels.
KNEE = 0.4
# torch 2.6 cannot compile get_args.
_DEPTH_MODELS = get_args(DepthModel)


def lowpass_field(noise: Tensor, *, factor: Parameter = 2.0) -> Tensor:
    """Multiply the spectrum by (u² + v²)^(−factor/2), and rescale to [0, 1] (Kang and Kang 2022).

    The mean is dropped, and both axes use the same frequency unit. Each band of each item is
    rescaled by its own extremes; one without contrast becomes 0.5.

    Args:
        noise: (..., C, H, W), typically white and Gaussian.
        factor: 0 leaves the noise white, and 2 makes it cloud-like.

    Examples:
        >>> field = lowpass_field(torch.randn(1, 64, 64), factor=2.0)
        >>> field.min().item(), field.max().item()
        (0.0, 1.0)
    """
    batch, restore = fold(noise)
    height, width = batch.shape[-2:]
    gain = _gain(height, width, per_item("factor", factor, batch, **_BOUNDS["factor"]), 0.0)
    if len(batch) == 0:
        return noise.clone()
    missing = batch.isnan()
    centred = torch.where(missing, 0, batch - median(median(batch, -1), -2))
    field = torch.fft.irfft2(torch.fft.rfft2(centred) * gain, s=(height, width))
    return restore(rescale(field).masked_fill(missing, torch.nan))


def haze_field(
    shape: Sequence[int],
    *,
    factor: Parameter = 2.0,
    periodic: bool = True,
    cloud_size: Parameter | None = None,
    generator: Generator | None = None,
    dtype: torch.dtype = torch.float32,
    device: Device = None,
) -> Tensor:
    """Draw a field with the law of `lowpass_field` on white noise, straight from its spectrum.

    Args:
        shape: (..., C, H, W).
        factor: The spectrum's amplitude falls as frequency^(−factor).
        periodic: False cuts the field from one twice as large, so opposite edges do not match.
        cloud_size: The width of a typical cloud in pixels, whatever the shape. With None the
            largest clouds are as large as the field.

    Examples:
        >>> haze_field((2, 1, 48, 64), factor=torch.tensor([1.0, 3.0])).shape
        torch.Size([2, 1, 48, 64])
    """
    like = field_template(shape, dtype, device)
    count, bands, height, width = like.shape
    rows, columns = (height, width) if periodic else (2 * height, 2 * width)
    shared = not isinstance(factor, Tensor) and not isinstance(cloud_size, Tensor)
    if shared and can_inspect(like):
        check_range("factor", factor, **_BOUNDS["factor"])
        check_range("cloud_size", 1 if cloud_size is None else cloud_size, **_BOUNDS["cloud_size"])
        gain = _cached_gain(rows, columns, factor, cloud_size, like.dtype)
    else:
        size = (
            None
            if cloud_size is None
            else per_item("cloud_size", cloud_size, like, **_BOUNDS["cloud_size"])
        )
        knee = 0.0 if size is None else KNEE / size
        gain = _gain(rows, columns, per_item("factor", factor, like, **_BOUNDS["factor"]), knee)
    if count == 0:
        return like.new_empty(tuple(shape), dtype=dtype)

    def synthesise(parts: Tensor, gain: Tensor) -> Tensor:
        spectrum = torch.view_as_complex(_with_real_inverse(parts, columns))
        spectrum = spectrum * gain if gain.requires_grad else spectrum.mul_(gain)
        lines = torch.fft.ifft(spectrum, dim=-2, norm="forward").mT
        # Transposing lines whose length is a power of two thrashes a CPU's cache.
        lines = pad(lines, (0, 4)).narrow(-1, 0, height).mT.contiguous()
        return rescale(torch.fft.irfft(lines, columns, norm="forward").narrow(-1, 0, width))

    parts = normal((count, bands, rows, columns // 2 + 1, 2), like, generator)
    field = in_chunks(synthesise, parts, gain.expand(count, -1, -1, -1))
    return field.reshape(tuple(shape)).to(dtype)


def depth_field(
    shape: Sequence[int],
    *,
    model: DepthModel = "zhu",
    generator: Generator | None = None,
    dtype: torch.dtype = torch.float32,
    device: Device = None,
) -> Tensor:
    """Draw a depth in [0, 1] for every pixel independently, as the baselines of Kang and Kang do.

    Args:
        shape: (..., C, H, W).
        model: "zhu" is uniform noise (Zhu et al. 2015). "ngo" is a shuffled even ramp, whose
            histogram is exactly flat (Ngo et al. 2019).

    Examples:
        >>> depth_field((1, 2, 2), model="ngo").flatten().sort().values
        tensor([0.1250, 0.3750, 0.6250, 0.8750])
    """
    check_choice("model", model, _DEPTH_MODELS)
    like = field_template(shape, dtype, device)
    depth = uniform(like.shape, like, generator).flatten(-2)
    if model == "ngo":
        depth = (depth.argsort(dim=-1, stable=True).to(like.dtype) + 0.5) / depth.shape[-1]
    return depth.reshape(tuple(shape)).to(dtype)


def rescale(field: Tensor) -> Tensor:
    low = field.amin((-2, -1), keepdim=True)
    high = field.amax((-2, -1), keepdim=True)
    flat = high == low
    return (field - (low - 0.5 * flat)).div_(high - low + flat)


def _gain(height: int, width: int, factor: Tensor, knee: Parameter) -> Tensor:
    """Compute the filter on the half spectrum, with a peak of 1 so that no factor overflows."""
    down = torch.fft.fftfreq(height, dtype=factor.dtype, device=factor.device).unsqueeze(1)
    across = torch.fft.rfftfreq(width, dtype=factor.dtype, device=factor.device)
    squared = down.square() + across.square()
    lowest = max(height, width) ** -2.0
    relative = (squared.clamp_min(lowest) + knee**2) / (lowest + knee**2)
    return (relative.log() * (-0.5 * factor)).exp() * (squared > 0)


@lru_cache(maxsize=4)
def _cached_gain(
    height: int, width: int, factor: float, cloud_size: float | None, dtype: torch.dtype
) -> Tensor:
    with torch.inference_mode(False):
        exponent = torch.full((1, 1, 1, 1), factor, dtype=dtype, device="cpu")
        gain = _gain(height, width, exponent, KNEE / cloud_size if cloud_size else 0.0)
        return gain.to(dtype.to_complex())


def _with_real_inverse(parts: Tensor, width: int) -> Tensor:
    """Give the first column, and the last of an even width, the symmetry of a real field."""
    for index in (0, width // 2) if width % 2 == 0 else (0,):
        column = parts.select(-2, index)
        real, imaginary = column.flip(-2).roll(1, -2).unbind(-1)
        column.add_(torch.stack([real, -imaginary], -1)).mul_(0.5**0.5)
    return parts
