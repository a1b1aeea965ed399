"""Noticing, at little cost, that an image's values are not in the units that are expected."""

import torch
from torch import Tensor

from hazegen._core.sar import check_not_decibels
from hazegen._core.tensors import can_inspect
from hazegen._core.warning import warn
from hazegen.band_order import looks_sorted
from hazegen.options.sensors import Sensor
from hazegen.spec import BRIGHTEST_MEAN

# Atmospheric correction leaves reflectance a little below 0 over water.
_DARKEST = -0.15
# The sunlit side of a thick cloud is brighter than white, but not by more.
_BRIGHTEST_CLOUD = 1.5
# Up to this share of the pixels may lie outside those limits, so that outliers raise no warning.
_STRAY_SHARE = 0.05


def warn_if_reflectance(counts: Tensor, dtype: torch.dtype) -> None:
    """Warn of 16-bit values that are all low enough to be reflectance × 10000."""
    if can_inspect(counts) and counts.numel() and 0 < counts.max() <= 10000 * BRIGHTEST_MEAN:
        name = str(dtype).removeprefix("torch.")
        white = torch.iinfo(dtype).max
        warn(
            f"A dark {name} image is being scaled by {white}. Pass full_scale=10000 if it is "
            f"reflectance x 10000, or full_scale={white} to silence this.",
            stacklevel=2,
        )


def _subsampled(batch: Tensor) -> Tensor:
    """Take up to about 16 × 16 pixels of each band."""
    height, width = batch.shape[-2:]
    return batch.detach()[..., :: 1 + height // 16, :: 1 + width // 16]


def warn_if_unscaled(batch: Tensor, *, knows_counts: bool) -> None:
    """Warn of floats that look like counts, or as if they were standardised."""
    if not can_inspect(batch) or batch.numel() == 0:
        return
    values = _subsampled(batch)
    darkest, brightest = values.aminmax()
    if darkest.item() >= _DARKEST and brightest.item() <= BRIGHTEST_MEAN:
        return
    if values.nanmean().item() > BRIGHTEST_MEAN:
        problem = "is far brighter. Scale it, or pass its white as full_scale, such as 255 or 10000"
        if knows_counts:
            problem += ". A sensor's counts can also be passed as uint16, whose scale is known"
    elif (values < _DARKEST).sum().item() > _STRAY_SHARE * values.numel():
        problem = (
            "has many negative values, as if it were standardised. Add haze before you normalise"
        )
    else:
        return
    warn(f"Haze takes 0 for black and 1 for white, but this float image {problem}.", stacklevel=2)


def warn_if_bands_are_sorted(batch: Tensor, sensor: Sensor) -> None:
    """Warn of reflectance whose bands look sorted by name, and not in the sensor's order."""
    layout = sensor.layouts.get(batch.shape[1], ())
    if "B8A" not in layout or not can_inspect(batch):
        return
    values = _subsampled(batch).transpose(0, 1).flatten(1)
    values = values[:, values.isfinite().all(0)]
    if looks_sorted(values.double().numpy(), layout, strictly=True):
        warn(
            f"The images seem to have B8A last, as EuroSAT has, but the haze is made for the "
            f"standard order of {sensor.name}. Name their bands, as in "
            f"recipe.transform(bands={sorted(layout)}), or give their wavelengths.",
            stacklevel=2,
        )


def is_far_from_display_range(image: Tensor) -> bool:
    """Tell whether clipping to [0, 1] would destroy an image.

    Cloud and noise pass those limits a little.
    """
    if not can_inspect(image) or image.numel() == 0:
        return False
    values = _subsampled(image)
    darkest, brightest = values.aminmax()
    if darkest.item() >= _DARKEST and brightest.item() <= _BRIGHTEST_CLOUD:
        return False
    is_outside = (values < _DARKEST) | (values > _BRIGHTEST_CLOUD)
    return is_outside.sum().item() > _STRAY_SHARE * values.numel()


def check_sar(batch: Tensor, domain: str) -> None:
    """Refuse an image that seems to be in dB, if it is said to be linear."""
    if domain != "db" and can_inspect(batch) and (_subsampled(batch) < -1).any():
        for item in batch:
            check_not_decibels(_subsampled(item), domain, "The image", 'domain="db"')
