"""Cloud: its fields and gaps, the light that it reflects and lets through, and its mask."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, softplus

from hazegen._core.tensors import (
    Parameter,
    fold,
    over_pixels,
    per_item,
    reusable_out,
    without_autocast,
)
from hazegen.functional.haze.fields import KNEE
from hazegen.functional.haze.scattering import spread_airlight, spread_map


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
        batch.new_ones(()), reflected, result, value=-1, out=reusable_out(result, depth)
    )
    result = torch.div(batch, result, out=reusable_out(result))
    for factor in (through.square() * lights[0], *lights[1:]):
        result = torch.mul(result, factor, out=reusable_out(result, factor))
    return torch.addcmul(result, albedo, reflected, out=reusable_out(result, albedo))


def absorbing_two_stream(
    batch: Tensor, depth: Tensor, albedo: Tensor, absorption: Tensor, light: Tensor
) -> Tensor:
    """Compute `two_stream` for a layer that absorbs `absorption` times what it scatters back.

    This is Kubelka and Munk's solution. Without absorption, it is that of `two_stream`.
    """
    # The floor keeps tanh(rate·τ/2) / rate from 0/0, and moves no result by more than rounding.
    rate = (absorption * (absorption + 2)).clamp_min(1e-12).sqrt()
    saturation = (rate * (depth * 0.5)).tanh()
    reach = saturation / rate
    inverse = (1 + (1 + absorption) * reach).reciprocal()
    reflected = reach * inverse
    passed_twice = (1 - saturation.square()) * inverse.square()
    bounce = 1 - reflected * batch.clamp(0, 1)
    return albedo * reflected + batch / bounce * passed_twice * light


def cloud_field(
    noise: Tensor,
    *,
    size: Parameter,
    slope: Parameter = 2.0,
    stretch: Parameter = 1.0,
    angle: Parameter = 0.0,
    offset: Tensor | None = None,
    unrelated: Tensor | None = None,
) -> Tensor:
    """Give white (N, 1, H, W) noise the amplitude spectrum (1 + f²/k²)^(−slope/2), and variance 1.

    The variance is that of the process, not of the sample, so a tile can be all clear or all cloud.
    With an (N, 2) `offset` (right, down), a second band holds the field moved by that much. For the
    items that are marked `unrelated`, it holds another field of the same law.
    """
    height, width = noise.shape[-2:]
    if len(noise) == 0:  # The FFT refuses an empty batch.
        return noise.new_empty((0, 1 if offset is None else 2, height, width))
    down = torch.fft.fftfreq(height, dtype=noise.dtype, device=noise.device).unsqueeze(1)
    across = torch.fft.rfftfreq(width, dtype=noise.dtype, device=noise.device)
    turn = per_item("angle", angle, noise)
    length = per_item("stretch", stretch, noise)
    area = (per_item("size", size, noise) / KNEE).square()
    along = area * length
    athwart = area / length
    cosine, sine = turn.cos(), turn.sin()
    squared = (
        (1 + (along * cosine**2 + athwart * sine**2) * across**2)
        + (along * sine**2 + athwart * cosine**2) * down**2
    ).addcmul(2 * (along - athwart) * cosine * sine * down, across)
    gain = (squared.log2() * (-0.5 * per_item("slope", slope, noise))).exp2()
    power = gain.square().sum(-2, keepdim=True)
    # Each column of the half spectrum but the first stands for two.
    total = 2 * power.sum(-1, keepdim=True) - power.narrow(-1, 0, 1)
    white = torch.fft.rfft2(noise)
    gain = gain * (height * width / total).sqrt()
    spectrum = white * gain
    if offset is not None:
        right, lower = (-2 * math.pi * offset).view(-1, 2, 1, 1).split(1, 1)
        moved = spectrum
        if unrelated is not None:
            # The filter then passes the noise's highest frequencies, which the first field lacks.
            moved = torch.where(over_pixels(unrelated), white.roll(height // 2, -2) * gain, moved)
        moved = moved * _phase(right * across) * _phase(lower * down)
        spectrum = torch.cat([spectrum, moved], 1)
    return torch.fft.irfft2(spectrum, s=(height, width))


def _phase(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def optical_depth(field: Tensor, *, cover: Tensor, thickness: Tensor, softness: Tensor) -> Tensor:
    """Compute τ, which rises with the field's height above the level that `cover` of it exceeds."""
    cover, thickness, softness = (each.view(-1, 1, 1, 1) for each in (cover, thickness, softness))
    level = math.sqrt(2) * torch.erfinv(2 * cover.clamp(1e-5, 1 - 1e-5) - 1)
    # Far below the level, exp would give subnormal numbers, which are very slow.
    height = torch.addcmul(level / softness, field, 1 / softness)
    height = torch.clamp_min(height, -30, out=reusable_out(height))
    return softplus(height) * (thickness * softness * (cover > 0))


CLOUD_CLASSES = ("clear", "thin", "thick", "shadow")
THIN_TRANSMISSION = 0.9


def clear_sky(field: Tensor, *, fraction: Parameter) -> Tensor:
    """Stretch a field in [0, 1] so that its highest `fraction` of pixels is exactly 1.

    Examples:
        >>> clear_sky(torch.tensor([[[0.0, 0.25, 0.5, 1.0]]]), fraction=0.5)
        tensor([[[0.0000, 0.5000, 1.0000, 1.0000]]])
    """
    batch, restore = fold(field)
    share = per_item("fraction", fraction, batch, minimum=0, maximum=1).squeeze(-1)
    ordered = batch.flatten(2).sort().values
    count = (~ordered.isnan()).sum(-1, keepdim=True)
    rank = torch.minimum(((1 - share) * count).round().long(), count - 1).clamp_min(0)
    edge = torch.where(share > 0, ordered.gather(2, rank), 1).unsqueeze(-1)
    return restore(torch.where(batch >= edge, 1, batch / edge.clamp_min(1e-30)))


def cloud_mask(
    transmission: Tensor,
    shade: Tensor | None = None,
    *,
    thin: float = THIN_TRANSMISSION,
    thick: float = 0.5,
) -> Tensor:
    """Give each pixel its index in `CLOUD_CLASSES`, as uint8 shaped (..., H, W).

    Args:
        transmission: (..., C, H, W). The least transparent band counts.
        shade: The share of sunlight that reaches the ground, (..., 1, H, W). A pixel under no
            cloud is shadow where this is below `thin`.
        thin: Cloud has a transmission below this.
        thick: Thick cloud has a transmission below this.

    Examples:
        >>> cloud_mask(torch.tensor([[[1.0, 0.7, 0.2]]]))
        tensor([[0, 1, 2]], dtype=torch.uint8)
    """
    lowest = transmission.amin(-3)
    classes = (lowest < thin).to(torch.uint8) + (lowest < thick)
    if shade is None:
        return classes
    return classes.masked_fill((classes == 0) & (shade.amin(-3) < thin), 3)


def shift(maps: Tensor, offsets: Tensor) -> Tensor:
    """Move (N, 1, H, W) maps by each of (N, K, 2) offsets (right, down), mirroring the edges."""
    count, copies, _ = offsets.shape
    height, width = maps.shape[-2:]
    right, down = offsets.reshape(count, copies, 1, 1, 2).unbind(-1)
    x = (2 * (torch.arange(width, device=maps.device) - right) + 1) / width - 1
    y = (2 * (torch.arange(height, device=maps.device).unsqueeze(1) - down) + 1) / height - 1
    grid = torch.stack(torch.broadcast_tensors(x, y), -1).flatten(1, 2)
    with without_autocast(maps):
        moved = grid_sample(maps, grid, padding_mode="reflection", align_corners=False)
    return moved.reshape(count, copies, height, width).clamp(0, 1)
