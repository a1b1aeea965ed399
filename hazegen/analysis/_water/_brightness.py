"""From a SAR image in any domain to one smooth map of brightness in dB."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import interpolate

from hazegen import functional as F
from hazegen._core.domains import Domain, to_intensity
from hazegen.errors import InputError, ScaleError
from hazegen.functional.internal import fit_speckle, log_variance

_SAMPLES = 1 << 17
_LARGEST_DB = 300
# Zeros are lifted to this share of the median intensity, so that they have a logarithm.
_FLOOR = 1e-4
# Noise of 1 dB leaves the least contrast of a shore 2.5 standard deviations from the threshold.
_RESIDUAL_SPECKLE_DB = 1.0
_PROBE_SIDE = 256


class Scene(NamedTuple):
    """Intensity (C, H, W) over each band's median, NaN where not `valid`; those medians in dB."""

    intensity: Tensor
    valid: Tensor
    medians: Tensor


def prepare(bands: Tensor, domain: Domain) -> Scene:
    """Check (C, H, W) values against their domain, find the nodata, and take out the scale."""
    has_data = ~(bands.isnan() | bands.isposinf())
    used = has_data.flatten(1).any(1)
    if not used.any():
        raise InputError(
            "Every pixel is nodata (NaN), so there is no water to find; use another scene."
        )
    if not used.all():
        bands, has_data = bands[used], has_data[used]
    valid = has_data.all(0)
    if not valid.any():
        raise InputError("No pixel has data in every band; pass one band at a time.")
    _check_values(sample(bands, valid), domain)

    has_signal = bands > (-_LARGEST_DB if domain == "db" else 0)
    valid &= ~_zero_fill(bands, has_signal.any(0), valid)
    intensities, medians = [], []
    for band, signal in zip(bands, has_signal, strict=True):
        lit = signal & valid
        median = sample(band, lit).median().item() if lit.any() else 1.0
        relative = band - median if domain == "db" else band.clamp_min(0) / median
        intensities.append(to_intensity(relative, domain).float().clamp_(_FLOOR, _FLOOR**-2))
        medians.append(to_decibels(median, domain))
    return Scene(
        torch.stack(intensities).masked_fill_(~valid, math.nan), valid, torch.tensor(medians)
    )


def to_decibels(value: float, domain: Domain) -> float:
    return value if domain == "db" else _decibels_per_decade(domain) * math.log10(value)


def from_decibels(decibels: float, domain: Domain) -> float:
    return decibels if domain == "db" else 10 ** (decibels / _decibels_per_decade(domain))


def speckle_span(scene: Scene) -> float:
    """The side of the block of pixels whose mean in dB holds 1 dB of speckle.

    One pixel has a log variance of ψ′(L), and oversampled products spread each independent sample
    over Σ ρ^(k²) pixels a side.
    """
    fit = fit_speckle(_probes(scene), "intensity")
    looks, correlation = fit.looks.median(), fit.correlation.median().item()
    deviation = 10 / math.log(10) * math.sqrt(log_variance(looks) / len(scene.intensity))
    sample_side = sum(correlation ** (lag * lag) for lag in range(-8, 9))
    return max(1.0, deviation * sample_side / _RESIDUAL_SPECKLE_DB)


def lee_decibels(scene: Scene, factor: int, window: int) -> Tensor:
    """Each band in dB after multilooking and Lee's filter."""
    intensity = F.multilook(scene.intensity, factor=factor)
    if window > 1:
        looks = F.estimate_looks(F.multilook(_probes(scene), factor=factor)).median()
        intensity = F.lee_filter(intensity, window=window, looks=looks)
    return 10 * intensity.log10() + scene.medians[:, None, None]


def smooth_decibels(scene: Scene, factor: int, window: float) -> Tensor:
    """Each band in dB after multilooking and a Gaussian as wide as a box of side `window`.

    The logarithm is smoothed, since a mean of intensities lets bright land spill over the shore.
    """
    intensity = F.multilook(scene.intensity, factor=factor)
    decibels = 10 * intensity.log10()
    if window > 1:
        sigma = window / math.sqrt(12)
        # The filter expects positive values; `_FLOOR` keeps these so.
        lift = -20 * math.log10(_FLOOR)
        decibels = F.gaussian_filter(decibels + lift, sigma=sigma) - lift
        log_bias = 10 * F.gaussian_filter(intensity, sigma=sigma).log10() - decibels
        decibels += sample(log_bias, log_bias[0].isfinite()).median(1).values[:, None, None]
    return decibels + scene.medians[:, None, None]


def enlarge(level: Tensor, factor: int, shape: torch.Size) -> Tensor:
    """Undo multilooking by linear interpolation, so that the shore has no steps."""
    if factor == 1:
        return level
    layers = torch.stack([level.nan_to_num(), level.isfinite().float()])
    total, weight = interpolate(layers[None], scale_factor=factor, mode="bilinear")[0]
    return (total / weight)[: shape[0], : shape[1]]


def _decibels_per_decade(domain: Domain) -> int:
    return 20 if domain == "amplitude" else 10


def sample(image: Tensor, where: Tensor) -> Tensor:
    """Evenly spaced values of (..., H, W) from the marked pixels, on one last axis."""
    pixels = torch.from_numpy(np.flatnonzero(where.numpy()))
    return image.flatten(-2)[..., pixels[:: len(pixels) // _SAMPLES + 1]]


def _probes(scene: Scene) -> Tensor:
    """(N, C, h, w): up to nine patches that stand for the scene, among those with most data."""
    sides = [min(side, _PROBE_SIDE) for side in scene.valid.shape]
    patches = scene.intensity.unfold(1, sides[0], sides[0]).unfold(2, sides[1], sides[1])
    data = patches[0, :, :, ::4, ::4].isfinite().sum((2, 3))
    rows, columns = (2 * data >= data.max()).nonzero().T
    step = math.ceil(len(rows) / 9)
    return patches[:, rows[::step], columns[::step]].transpose(0, 1)


def _check_values(values: Tensor, domain: Domain) -> None:
    if domain == "db" and values.max() > _LARGEST_DB:
        raise ScaleError(
            f"Values reach {values.max():g}, which cannot be decibels; "
            "set the domain to amplitude or intensity."
        )
    if domain != "db" and (values < 0).float().mean() > 0.5:
        raise ScaleError(
            f"Most values are negative, which {domain} cannot be; set the domain to db, "
            "or mark them as nodata."
        )


def _zero_fill(bands: Tensor, has_signal: Tensor, valid: Tensor) -> Tensor:
    """Solid areas of zeros at the edge of the data, with which SAR products pad their swath.

    A radar records noise even over calm water. Zeros are dark pixels when they lie inside the
    scene, are scattered as in a clipped picture, or are half of a drawing in two tones.
    """
    zeros = (valid & ~has_signal).numpy()
    nothing = torch.zeros_like(valid)
    if not zeros.any() or not (valid & has_signal).any():
        return nothing
    values = sample(bands, valid & has_signal)
    if (values == values[:, :1]).all():
        return nothing
    solid = ndimage.maximum_filter(ndimage.minimum_filter(zeros, 3), 3)
    areas, count = ndimage.label(zeros)
    outside = np.pad(~valid.numpy(), 1, constant_values=True)
    at_edge = ndimage.maximum_filter(outside, 3)[1:-1, 1:-1]
    size, solid_size, edge_size = (
        np.bincount(areas[zeros & part], minlength=count + 1) for part in (zeros, solid, at_edge)
    )
    # A strip along the edge is fill even if it is too narrow to be solid.
    is_fill = (edge_size > 0) & ((solid_size > 0.9 * size) | (edge_size > 0.5 * min(zeros.shape)))
    return torch.from_numpy(is_fill[areas])
