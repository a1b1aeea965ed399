"""Into and out of an intensity whose squares and sums fit in float32, whatever the scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hazegen._core.domains import Domain, from_intensity, to_intensity
from hazegen._core.tensors import can_inspect

_PLANE = (-2, -1)
# The brightest pixel is put near 2^40, which leaves 30 decades below it before squares underflow.
_PEAK_BITS = 40
_PEAK_DB = 120


class ScaledIntensity(NamedTuple):
    values: Tensor
    """The intensity in a unit of its own for each band, and 0 where there is no data."""
    valid: Tensor | None
    """Where there is data; None for everywhere."""
    unscale: Callable[[Tensor], Tensor]
    """Takes such an intensity back to the image's domain and scale."""


def scale_intensity(batch: Tensor, domain: Domain) -> ScaledIntensity:
    """NaN and infinities are nodata, except −∞ dB, which is an intensity of 0."""
    blank = -math.inf if domain == "db" else 0.0
    valid = None
    peak = _peak(batch, domain)
    if not (can_inspect(peak) and (peak < math.inf).all()):
        valid = (batch if domain == "db" else batch.abs()) < math.inf
        batch = torch.where(valid, batch, blank)
        peak = _peak(batch, domain)

    if domain == "db":
        offset = peak.nan_to_num(neginf=0.0).round() - _PEAK_DB
        values = to_intensity(batch - offset, domain)
        return ScaledIntensity(values, valid, lambda x: from_intensity(x, domain) + offset)
    # A power of two scales without rounding.
    bits = _PEAK_BITS // 2 if domain == "amplitude" else _PEAK_BITS
    gain = (bits - peak.log2().floor()).clamp_max(120).exp2()
    values = to_intensity(batch * gain, domain)
    return ScaledIntensity(values, valid, lambda x: from_intensity(x, domain) / gain)


def _peak(batch: Tensor, domain: Domain) -> Tensor:
    batch = batch.detach()
    highest = batch.amax(_PLANE, keepdim=True)
    return highest if domain == "db" else highest.maximum(-batch.amin(_PLANE, keepdim=True))
