"""From a SAR image in any domain to one smooth map of brightness in dB."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import interpolate

from hazegen import functional as F
from hazegen._core.sar import Domain, to_intensity
from hazegen._core.warning import warn
from hazegen.analysis.water.settings import WaterSettings
from hazegen.analysis.water.stretch import Stretch, find_stretch
from hazegen.errors import InputError, ScaleError
from hazegen.functional.speckle.estimation import fit_speckle
from hazegen.functional.speckle.log import log_variance
from hazegen.nodata import Sides, border_noise, darkest_margin, flat_margin

_SAMPLES = 1 << 17
_LARGEST_DB = 300
# Zeros are lifted to this share of the median intensity, so that they have a logarithm.
_FLOOR = 1e-4
# Noise of 1 dB leaves the least contrast of a shore 2.5 standard deviations from the threshold.
_RESIDUAL_SPECKLE_DB = 1.0
_PROBE_SIDE = 256
_PAPER_MULTILOOK = 2
_PAPER_WINDOW = 7
_WINDOW_AFTER_MULTILOOK = 4
_SMOOTHER_THAN_RADAR = 20
# Most pictures were filtered already, and what is left of their speckle is too wide to measure.
_LEAST_PICTURE_SPAN = 4.5


class Brightness:
    """The filter for a scene, set by a (C, H, W) sample of it so that every block is treated alike.

    Attributes:
        factor, window: The side of the multilook's blocks, and of the filter after it.
        stretch: That of an 8-bit image, or None.
        medians: Of each band, in dB.
    """

    def __init__(self, bands: Tensor, settings: WaterSettings) -> None:
        self._settings = settings
        self._used = _radar_bands(bands)
        bands = bands[self._used]
        self._darkest_margin = (
            darkest_margin(bands[0].numpy()) if settings.method == "auto" else math.inf
        )
        bands = self._without_margin(bands)
        valid = _has_data(bands).all(0)
        if not valid.any():
            raise InputError("No pixel has data in every band; pass one band at a time.")
        values = sample(bands, valid)
        _check_values(values, settings.domain)
        self.stretch: Stretch | None = None
        is_grey = bool((values.diff(dim=0) == 0).all())
        if is_grey and settings.method == "auto" and settings.has_rule and not settings.calibrated:
            self.stretch = find_stretch(_centre(bands[0]).double().numpy())
        if self.stretch:
            self._used = self._used[:1]
            bands = bands[:1]
        self._domain: Domain = "db" if self.stretch else settings.domain
        self._levels = [self._median(band, valid) for band in self._unstretched(bands)]
        self.medians = np.array([to_decibels(level, self._domain) for level in self._levels])
        self._measure(self._intensity(bands))

    def decibels(self, bands: Tensor, sides: Sides) -> tuple[np.ndarray, np.ndarray]:
        """Return the multilooked dB mean of the filtered bands, and the full-size valid mask."""
        intensity = self._intensity(self._without_margin(bands[self._used]))
        if self._settings.method == "auto" and not self.stretch:
            noise = border_noise((10 * intensity.log10()).mean(0).numpy(), sides)
            intensity.masked_fill_(torch.from_numpy(noise), math.nan)
        valid = ~intensity[0].isnan().numpy()
        if self.factor > 1:
            intensity = F.multilook(intensity, factor=self.factor)
        if self._settings.method == "paper" and self.window > 1:
            intensity = F.lee_filter(intensity, window=int(self.window), looks=self._looks)
        level = (10 * intensity.log10()).mean(0).numpy()
        # The logarithm is smoothed, since a mean of intensities lets land spill over the shore.
        level = level if self._settings.method == "paper" else self._smooth(level) + self._log_bias
        return level + np.float32(self.medians.mean()), valid

    def value(self, decibels: float) -> float:
        """Convert decibels to the image's own units."""
        if self.stretch:
            return self.stretch.value(decibels)
        return decibels if self._domain == "db" else 10 ** (decibels / _per_decade(self._domain))

    def _without_margin(self, bands: Tensor) -> Tensor:
        margin = flat_margin(bands[0].numpy(), self._darkest_margin)
        return bands.masked_fill(torch.from_numpy(margin), math.nan) if margin.any() else bands

    def _unstretched(self, bands: Tensor) -> Tensor:
        return torch.from_numpy(self.stretch.decibels(bands.numpy())) if self.stretch else bands

    def _median(self, band: Tensor, valid: Tensor) -> float:
        lit = valid & (band > (-_LARGEST_DB if self._domain == "db" else 0))
        return sample(band, lit).median().item() if lit.any() else 1.0

    def _intensity(self, bands: Tensor) -> Tensor:
        """Return the intensity over each band's median, with NaN where there is no data."""
        valid = _has_data(bands).all(0)
        relative = []
        for band, median in zip(self._unstretched(bands), self._levels, strict=True):
            scaled = band - median if self._domain == "db" else band.clamp_min(0) / median
            relative.append(to_intensity(scaled, self._domain).float().clamp_(_FLOOR, _FLOOR**-2))
        return torch.stack(relative).masked_fill_(~valid, math.nan)

    def _measure(self, intensity: Tensor) -> None:
        factor = self._settings.multilook
        probes = _probes(intensity)
        window: float | None = self._settings.window
        if self._settings.method == "paper":
            self.factor = factor or _PAPER_MULTILOOK
            self.window = window or _PAPER_WINDOW
            coarse = F.multilook(probes, factor=self.factor)
            self._looks = fit_speckle(coarse, "intensity", towns=False).looks.median()
            return
        span = _speckle_span(probes)
        if self.stretch:
            span = max(_LEAST_PICTURE_SPAN, span * self.stretch.smoothing)
        self.factor = factor or max(1, round(span / (window or _WINDOW_AFTER_MULTILOOK)))
        self.window = window or max(1.0, span / self.factor)
        planes = F.multilook(probes, factor=self.factor).flatten(0, 1).numpy()
        biases = [np.log10(self._smooth(each)) - self._smooth(np.log10(each)) for each in planes]
        known = np.stack(biases)[np.isfinite(biases)]
        self._log_bias = np.float32(10 * np.median(known) if known.size else 0)

    def _smooth(self, level: np.ndarray) -> np.ndarray:
        """Smooth by a Gaussian as wide as the window."""
        return smooth(level, self.window / math.sqrt(12)) if self.window > 1 else level


def smooth(image: np.ndarray, sigma: float) -> np.ndarray:
    """Take a Gaussian mean of the data; NaN stays."""
    valid = np.isfinite(image)
    if valid.all():
        return ndimage.gaussian_filter(image, sigma, mode="nearest")
    total, weight = (
        ndimage.gaussian_filter(layer, sigma, mode="nearest")
        for layer in (np.where(valid, image, 0), valid.astype(image.dtype))
    )
    return np.where(valid, total / weight.clip(min=1e-12), np.nan)


def to_decibels(value: float, domain: Domain) -> float:
    return value if domain == "db" else _per_decade(domain) * math.log10(value)


def enlarge(level: np.ndarray, factor: int, shape: tuple[int, ...]) -> np.ndarray:
    """Undo multilooking by linear interpolation, so that the shore has no steps."""
    if factor == 1:
        return level
    values = torch.from_numpy(level).float()
    layers = torch.stack([values.nan_to_num(), values.isfinite().float()])
    total, weight = interpolate(layers[None], scale_factor=factor, mode="bilinear")[0]
    return (total / weight)[: shape[0], : shape[1]].numpy()


def sample(image: Tensor, where: Tensor) -> Tensor:
    """Take evenly spaced values of (..., H, W) from the marked pixels, on one last axis."""
    pixels = torch.from_numpy(np.flatnonzero(where.numpy()))
    return image.flatten(-2)[..., pixels[:: len(pixels) // _SAMPLES + 1]]


def _speckle_span(probes: Tensor) -> float:
    """Estimate the side of the block of pixels whose mean in dB holds 1 dB of speckle.

    One pixel has a log variance of ψ′(L), and oversampled products spread each independent sample
    over Σ ρ^(k²) pixels a side.
    """
    fit = fit_speckle(probes, "intensity", towns=False)  # Fine texture must be smoothed too.
    looks = fit.looks.median()
    correlation = ((fit.correlation + fit.vertical_correlation) / 2).median().item()
    deviation = 10 / math.log(10) * math.sqrt(log_variance(looks) / probes.shape[1])
    sample_side = sum(correlation ** (lag * lag) for lag in range(-8, 9))
    return max(1.0, deviation * sample_side / _RESIDUAL_SPECKLE_DB)


def _per_decade(domain: Domain) -> int:
    return 20 if domain == "amplitude" else 10


def _has_data(bands: Tensor) -> Tensor:
    return ~(bands.isnan() | bands.isposinf())


def _centre(plane: Tensor) -> Tensor:
    top, left = (max(0, (side - 4 * _PROBE_SIDE) // 2) for side in plane.shape)
    return plane[top : top + 4 * _PROBE_SIDE, left : left + 4 * _PROBE_SIDE]


def _radar_bands(bands: Tensor) -> list[int]:
    """List the bands with data, less any that is smooth beside speckled ones, as an angle is."""
    used = _has_data(bands).flatten(1).any(1).nonzero().flatten().tolist()
    if not used:
        raise InputError(
            "Every pixel is nodata (NaN), so there is no water to find; use another scene."
        )
    if len(used) == 1 or bands.shape[2] < 2:
        return used
    rows = bands[used, :: bands.shape[1] // _PROBE_SIDE + 1]
    steps = (rows.diff(dim=2) / rows[..., 1:]).abs().flatten(1).nanmedian(1).values.nan_to_num()
    smooth_ones = [
        band
        for band, step in zip(used, steps, strict=True)
        if step * _SMOOTHER_THAN_RADAR < steps.max()
    ]
    if smooth_ones:
        warn(
            f"Band {smooth_ones[0] + 1} of {len(bands)} has no speckle, so it is taken for an "
            "incidence angle or a mask, and left out. Choose the polarisations with --bands.",
            stacklevel=5,
        )
    return [band for band in used if band not in smooth_ones]


def _probes(intensity: Tensor) -> Tensor:
    """Pick up to nine patches (N, C, h, w) that stand for the scene, among those with most data."""
    sides = [min(side, _PROBE_SIDE) for side in intensity.shape[1:]]
    patches = intensity.unfold(1, sides[0], sides[0]).unfold(2, sides[1], sides[1])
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
