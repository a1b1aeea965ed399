"""Cloud by optical depth: its fields, and the light that it reflects and lets through."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from hazegen._core.tensors import Parameter, fold, per_item, spare

from ._fields import KNEE
from ._scattering import spread_airlight, spread_map


def apply_cloud(
    image: Tensor,
    depth: Parameter,
    brightness: Parameter | Sequence[float] = 1.0,
    *,
    light: Parameter = 1.0,
) -> Tensor:
    """Return I = A·R + L·J·(1 − R)² / (1 − R·J), with R = τ / (τ + 2). Nothing is clipped.

    This is the two-stream model of a layer that absorbs nothing, over ground of reflectance J.

    Args:
        image: J, shaped (..., C, H, W).
        depth: The optical depth τ, from 0: a number, one value per item, or a map.
        brightness: A, that of opaque cloud, given as the airlight of `apply_haze` is.
        light: L, the share of the sunlight that reaches the ground; given as `depth` is.

    Examples:
        >>> apply_cloud(torch.zeros(1, 1, 2), torch.tensor([[[0.0, 2.0]]]), 0.8)
        tensor([[[0.0000, 0.4000]]])
    """
    batch, restore = fold(image)
    albedo = spread_airlight("brightness", brightness, image, batch)
    depth, light = (
        spread_map(name, value, image, batch)
        for name, value in (("depth", depth), ("light", light))
    )
    return restore(two_stream(batch, depth, albedo, light))


def two_stream(batch: Tensor, depth: Tensor, albedo: Tensor, *lights: Tensor) -> Tensor:
    through = (depth * 0.5).add_(1).reciprocal()
    reflected = 1 - through
    # Ground brighter than white would make the light between it and the cloud grow without end.
    result = batch.clamp(0, 1)
    result = torch.addcmul(
        batch.new_ones(()), reflected, result, value=-1, out=spare(result, depth)
    )
    result = torch.div(batch, result, out=spare(result))
    for factor in (through.square() * lights[0], *lights[1:]):
        result = torch.mul(result, factor, out=spare(result, factor))
    return torch.addcmul(result, albedo, reflected, out=spare(result, albedo))


def cloud_field(
    noise: Tensor,
    *,
    size: Parameter,
    slope: Parameter = 2.0,
    stretch: Parameter = 1.0,
    angle: Parameter = 0.0,
    offset: Tensor | None = None,
) -> Tensor:
    """Give white (N, 1, H, W) noise the amplitude spectrum (1 + f²/k²)^(−slope/2), and variance 1.

    The variance is that of the process, not of the sample, so a tile can be all clear or all cloud.
    With an (N, 2) `offset` (right, down), a second band holds the field moved by that much.
    """
    height, width = noise.shape[-2:]
    down = torch.fft.fftfreq(height, dtype=noise.dtype, device=noise.device).unsqueeze(1)
    across = torch.fft.rfftfreq(width, dtype=noise.dtype, device=noise.device)
    turn, length = per_item("angle", angle, noise), per_item("stretch", stretch, noise)
    area = (per_item("size", size, noise) / KNEE).square()
    along, athwart = area * length, area / length
    cosine, sine = turn.cos(), turn.sin()
    squared = (
        (1 + (along * cosine**2 + athwart * sine**2) * across**2)
        + (along * sine**2 + athwart * cosine**2) * down**2
    ).addcmul(2 * (along - athwart) * cosine * sine * down, across)
    gain = (squared.log2() * (-0.5 * per_item("slope", slope, noise))).exp2()
    power = gain.square().sum(-2, keepdim=True)
    # Each column of the half spectrum but the first stands for two.
    total = 2 * power.sum(-1, keepdim=True) - power.narrow(-1, 0, 1)
    spectrum = torch.fft.rfft2(noise) * (gain * (height * width / total).sqrt())
    if offset is not None:
        right, lower = (-2 * math.pi * offset).view(-1, 2, 1, 1).split(1, 1)
        moved = spectrum * _phase(right * across) * _phase(lower * down)
        spectrum = torch.cat([spectrum, moved], 1)
    return torch.fft.irfft2(spectrum, s=(height, width))


def _phase(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def optical_depth(field: Tensor, *, cover: Tensor, thickness: Tensor, softness: Tensor) -> Tensor:
    """τ rises with the field's height above the level that `cover` of it exceeds."""
    cover, thickness, softness = (each.view(-1, 1, 1, 1) for each in (cover, thickness, softness))
    level = math.sqrt(2) * torch.erfinv(2 * cover.clamp(1e-5, 1 - 1e-5) - 1)
    # Far below the level, exp would give subnormal numbers, which are very slow.
    height = torch.addcmul(level / softness, field, 1 / softness)
    height = torch.clamp_min(height, -30, out=spare(height))
    return softplus(height) * (thickness * softness * (cover > 0))
