"""Two looks with independent speckle, from the two halves of a complex image's spectrum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hazegen.errors import InputError

_SEGMENT = 128
_LEAST_WIDTH = 16
# The band ends where the power falls to this share of that just inside it.
_EDGE = 0.3
_LEAST_RAMP_COHERENCE = 0.15


class Passband(NamedTuple):
    """The spectrum along the rows of a complex image, in cycles per pixel.

    At u = (f − centre) / reach, from −1 to 1, its amplitude is
    taper + (1 − taper)·cos(πu) + tilt·sin(πu / 2).
    """

    centre: float
    reach: float
    taper: float
    tilt: float

    def amplitude(self, place: Tensor, tilt: float = 0.0) -> Tensor:
        window = self.taper + (1 - self.taper) * torch.cos(math.pi * place)
        return window + tilt * torch.sin(math.pi * place / 2)


def split_looks(image: Tensor) -> tuple[Tensor, Tensor]:
    """Split single-look complex data into two intensities whose speckle is independent.

    The spectrum along the rows, which is range in most products, is measured, freed of its taper
    and cut in two. Each half gets that taper back, so each look has the speckle of the product.
    Either look can be the other's training target (Lehtinen et al. 2018, Noise2Noise).

    Args:
        image: Complex (..., H, W), with NaN for nodata. All of it shares one spectrum.

    Returns:
        Two intensities shaped (..., H, W // 2), each with the image's mean intensity.

    Examples:
        >>> first, second = split_looks(torch.randn(1, 256, 256, dtype=torch.complex64))
        >>> first.shape, bool(torch.corrcoef(torch.cat([first, second]).flatten(1))[0, 1] < 0.03)
        (torch.Size([1, 256, 128]), True)
    """
    if not isinstance(image, Tensor) or not image.is_complex() or image.ndim < 2:
        raise InputError("Looks are split from a complex tensor shaped (..., H, W).")
    return looks_in(image, measure_passband(image))


def measure_passband(image: Tensor) -> Passband:
    rows = _levelled(image)
    if rows.shape[-1] < _LEAST_WIDTH or not rows.abs().any():
        raise InputError(f"Looks need complex data that is at least {_LEAST_WIDTH} pixels wide.")
    length = min(_SEGMENT, rows.shape[-1])
    window = torch.hann_window(length, dtype=rows.real.dtype, device=rows.device)
    spectra = torch.fft.fft(rows.unfold(-1, length, length // 2) * window)
    power = spectra.abs().square().flatten(0, -2).mean(0).cpu().double()
    # A median over neighbouring bins drops the spikes of radio interference.
    power = torch.stack([power.roll(shift) for shift in range(-2, 3)]).median(0).values
    frequency = torch.arange(length, dtype=power.dtype) / length
    peak = (power * torch.exp(2j * math.pi * frequency)).sum().angle().item() / (2 * math.pi)
    offset, order = ((frequency - peak + 0.5) % 1 - 0.5).sort()
    power = power[order]
    inside = power >= _EDGE * min(power[offset.abs() < 0.25].min(), _shoulder(power))
    low, high = offset[inside].min().item(), offset[inside].max().item()
    # The Hann window widens a band that has edges by about a bin on each side.
    centre = (low + high) / 2
    reach = 0.5 if inside.all() else (high - low - 1 / length) / 2
    place = (offset[inside] - centre) / reach
    kept = place.abs() < 0.9
    terms = [torch.ones_like(place), torch.cos(math.pi * place), torch.sin(math.pi * place / 2)]
    level, bend, tilt = (
        torch.linalg.lstsq(torch.stack(terms, 1)[kept], power[inside][kept].sqrt()[:, None])
        .solution.flatten()
        .tolist()
    )
    return Passband(peak + centre, reach, level / (level + bend), tilt / (level + bend))


def _shoulder(power: Tensor) -> Tensor:
    """Find the power just inside the steepest fall of a centred spectrum, or else its least."""
    both = (power[: len(power) // 2] * power.flip(0)[: len(power) // 2]).sqrt()
    reach = max(1, len(power) // 32)
    rise, place = (both[reach:] / both[:-reach]).max(0)
    return both[place + reach] if rise > 1 / _EDGE else power.min()


def has_ramp(image: Tensor) -> bool:
    """Tell whether the spectrum's centre moves along the rows, as in azimuth in TOPS modes."""
    rows = _levelled(image)
    steps = (rows[..., 1:] * rows[..., :-1].conj()).flatten(0, -2).mean(0)
    steps = steps[: len(steps) // 4 * 4].view(-1, 4).mean(1) / rows.abs().square().mean()
    local = steps.abs().mean()
    return bool(local > _LEAST_RAMP_COHERENCE and steps.mean().abs() < local / 2)


def looks_in(image: Tensor, band: Passband) -> tuple[Tensor, Tensor]:
    """Split an image as `split_looks` does, with a known spectrum.

    The outer few columns lack part of their context.
    """
    width = image.shape[-1] // 2 * 2
    valid = image.isfinite()
    # Padding keeps a bright target at one edge from showing at the other.
    spectrum = torch.fft.fft(image.where(valid, 0), image.shape[-1] + _LEAST_WIDTH)
    frequency = torch.fft.fftfreq(
        spectrum.shape[-1], dtype=spectrum.real.dtype, device=image.device
    )
    offset = (frequency - band.centre + 0.5) % 1 - 0.5
    place = offset / band.reach
    response = band.amplitude(place, band.tilt).clamp_min(0.05) * (place.abs() < 1)
    looks = []
    for side in (-1, 1):
        within = 2 * place - side
        wanted = band.amplitude(within) * (within.abs() < 1)
        gain = wanted / response.clamp_min(0.05) * (response.norm() / wanted.norm())
        # Half a pixel's shift puts each sample at the centre of the two pixels that it replaces.
        field = torch.fft.ifft(spectrum * gain * torch.exp(1j * math.pi * offset))[..., :width:2]
        has_data = valid[..., :width:2] & valid[..., 1:width:2]
        looks.append(field.abs().square().where(has_data, math.nan))
    return looks[0], looks[1]


def brightness_error(image: Tensor, band: Passband) -> float:
    """Measure in dB how far the worse look's mean lies from the image's, on levelled ground."""
    rows = _levelled(image)
    wanted = rows.abs().square().mean()
    return max(abs(10 * (look.mean() / wanted).log10().item()) for look in looks_in(rows, band))


def _levelled(image: Tensor) -> Tensor:
    """Divide the image by its local amplitude, and return (N, H, W).

    A few bright targets then cannot set the spectrum.
    """
    planes = image.where(image.isfinite(), 0).reshape(-1, *image.shape[-2:])
    level = avg_pool2d(planes.abs(), 15, 1, 7, count_include_pad=False)
    return planes / level.clamp_min(torch.finfo(level.dtype).tiny)
