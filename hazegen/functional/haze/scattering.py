"""The scattering model: transmission, its dependence on wavelength, and airlight."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hazegen._core.tensors import (
    Parameter,
    broadcasts_to,
    check_range,
    constants,
    fold,
    in_chunks,
    per_item,
)
from hazegen.errors import InputError
from hazegen.options import HazeOptions, bounds

_BOUNDS = bounds(HazeOptions)
_REFERENCE_WAVELENGTH = 0.443
_RS_HAZE_POLYNOMIAL = (-21.547, 41.224, -27.465, 6.537)


def apply_haze(
    image: Tensor, transmission: Parameter, airlight: Parameter | Sequence[float]
) -> Tensor:
    """Return I = J·t + A·(1 − t). Nothing is clipped.

    Args:
        image: J, shaped (..., C, H, W).
        transmission: t: a number, one value per item, or a map that broadcasts to the image.
        airlight: A: a number, one value per item (...), one per item and band (..., C), a list
            with one per band, or a tensor of three or more axes that broadcasts to the image.

    Examples:
        >>> apply_haze(torch.zeros(1, 1, 2), torch.tensor([[[1.0, 0.25]]]), 0.8)
        tensor([[[0.0000, 0.6000]]])
    """
    batch, restore = fold(image)
    veil = spread_airlight("airlight", airlight, image, batch)
    return restore(torch.lerp(veil, batch, spread_map("transmission", transmission, image, batch)))


def field_transmission(field: Tensor, *, density: Parameter = 1.0) -> Tensor:
    """Return t = field^density (Kang and Kang 2022). Density 0 gives 1 everywhere.

    Examples:
        >>> field_transmission(torch.tensor([[[0.0, 0.5, 1.0]]]), density=2)
        tensor([[[0.0000, 0.2500, 1.0000]]])
    """
    batch, restore = fold(field)
    return restore(
        in_chunks(_power, batch, per_item("density", density, batch, **_BOUNDS["density"]))
    )


def depth_transmission(depth: Tensor, *, beta: Parameter = 1.0) -> Tensor:
    """Return t = exp(−β·d), for a depth d ≥ 0 in any unit and β per that unit.

    Examples:
        >>> depth_transmission(torch.tensor([[[0.0, 1.0]]]), beta=math.log(2))
        tensor([[[1.0000, 0.5000]]])
    """
    batch, restore = fold(depth)
    return restore(torch.exp(-per_item("beta", beta, batch, minimum=0) * batch))


def spectral_transmission(
    transmission: Tensor, wavelengths: Sequence[float], *, angstrom: Parameter | None = None
) -> Tensor:
    """Return tⱼ = t^((0.443 / λⱼ)^γ) for each band, from the transmission t at 0.443 µm.

    Args:
        transmission: (..., 1, H, W), or one map for each band.
        wavelengths: The band centres λⱼ in micrometres.
        angstrom: A constant γ. None takes the law of the RS-Haze dataset (Song et al. 2023), in
            which γ falls from 4 to 0 as the haze thickens: thin haze is blue, thick haze grey.

    Examples:
        >>> spectral_transmission(torch.full((1, 1, 1), 0.25), [0.443, 0.886], angstrom=1).flatten()
        tensor([0.2500, 0.5000])
    """
    batch, restore = fold(transmission if transmission.ndim != 2 else transmission.unsqueeze(0))
    check_wavelengths(wavelengths)
    if batch.shape[1] not in (1, len(wavelengths)):
        raise InputError(f"Got {len(wavelengths)} wavelengths for {batch.shape[1]} bands.")
    if angstrom is None:
        opacity = 1 - batch
        exponent = torch.zeros_like(batch)
        for coefficient in _RS_HAZE_POLYNOMIAL:
            exponent = exponent * opacity + coefficient
        exponent = exponent.clamp(0, 4)
    else:
        exponent = per_item("angstrom", angstrom, batch)
    ratios = constants([math.log(_REFERENCE_WAVELENGTH / each) for each in wavelengths], batch)
    return restore(_power(batch, (exponent * ratios.view(-1, 1, 1)).exp()))


def estimate_airlight(image: Tensor, *, share: float = 0.001) -> Tensor:
    """Average each band over the scene's brightest pixels. The result is shaped (..., C).

    Args:
        image: (..., C, H, W).
        share: The share of the pixels to take, ranked by their mean over the bands.

    Examples:
        >>> estimate_airlight(torch.tensor([[[0.1, 0.9]], [[0.2, 0.7]]]))
        tensor([0.9000, 0.7000])
    """
    batch, _ = fold(image)
    check_range("share", share, above=0, maximum=1)
    pixels = batch.flatten(2)
    brightness = pixels.mean(1, keepdim=True).nan_to_num(-math.inf)
    brightest = brightness.topk(math.ceil(share * pixels.shape[-1])).indices
    airlight = pixels.gather(2, brightest.expand(-1, batch.shape[1], -1)).nanmean(-1)
    return airlight.reshape(image.shape[:-2]).to(image.dtype)


def check_wavelengths(wavelengths: Sequence[float]) -> None:
    if len(wavelengths) == 0 or not all(0.1 <= each <= 20 for each in wavelengths):
        raise InputError(
            f"wavelengths are in micrometres, from 0.1 to 20 (blue is 0.47); got {wavelengths}."
        )


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """Raise `base` to `exponent`, with 0⁰ = 1 and a finite gradient at 0.

    This is several times as fast as pow.
    """
    if not (base.requires_grad or exponent.requires_grad):
        logs = base.log2().clamp_min_(torch.finfo(base.dtype).min)
        return (logs.mul_(exponent) if broadcasts_to(exponent, logs) else logs * exponent).exp2_()
    power = (base.clamp_min(torch.finfo(base.dtype).tiny).log() * exponent).exp()
    return power * torch.maximum(base.sign(), 1 - exponent.sign()).detach()


def spread_airlight(
    name: str, value: Parameter | Sequence[float], image: Tensor, batch: Tensor
) -> Tensor:
    if isinstance(value, Sequence):
        value = constants(value, batch).view(-1, 1, 1)
    elif isinstance(value, Tensor) and value.shape == image.shape[:-2]:
        value = value.reshape(*value.shape, 1, 1)
    return spread_map(name, value, image, batch)


def spread_map(name: str, value: Parameter, image: Tensor, batch: Tensor) -> Tensor:
    """Shape a number, per-item values or a map so that it broadcasts to the folded image."""
    if not isinstance(value, Tensor) or value.ndim < 2 or value.shape == image.shape[:-3]:
        return per_item(name, value, batch)
    if not broadcasts_to(value, image):
        raise InputError(
            f"{name} shaped {tuple(value.shape)} does not fit an image shaped "
            f"{tuple(image.shape)}; give one value per item, or a map that broadcasts to it."
        )
    plane = (1, *value.shape)[-3:]
    return value.to(batch).expand(*image.shape[:-3], *plane).reshape(len(batch), *plane)
