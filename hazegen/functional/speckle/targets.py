"""Clean targets from speckled scenes: means over a window, or over dates."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from hazegen._core.sar import Domain, averaged, to_intensity
from hazegen.functional.filters.smoothing import boxcar_filter
from hazegen.functional.filters.windows import Strip, filter_strips
from hazegen.functional.speckle.noise import less_noise

CHANGE_WINDOW = SMOOTHING_WINDOW = 7
# A window's variance over that of speckle alone.
_TEXTURED_FROM = 1.8
_CHANGE_DEVIATIONS = 4


def window_taps(window: float, step: int) -> Tensor:
    """Return the taps of a box of any width, centred on a cell of `step` pixels.

    The end pixels count in part.
    """
    overhang = math.ceil((window - step) / 2)
    distance = (torch.arange(step + 2 * overhang) - (step - 1) / 2 - overhang).abs()
    taps = (window / 2 + 0.5 - distance).clamp(0, 1)
    return taps / taps.sum()


def strided_mean(image: Tensor, taps: Tensor, step: int, domain: Domain) -> Tensor:
    """Multilook (C, H, W) that is padded by the taps' overhang, with NaN where it has no data."""
    kernel = torch.outer(taps, taps).to(image)[None, None]
    return averaged(image[:, None], domain, lambda each: conv2d(each, kernel, stride=step))[:, 0]


def smooth_where_homogeneous(
    image: Tensor, looks: float, domain: Domain, noise: float = 0.0
) -> Tensor:
    """Take the local mean where (C, H, W) varies as speckle does, and keep the image amid texture.

    Lee's filter smooths a little everywhere, and a network that is trained on that loses towns.

    Args:
        noise: The intensity that was subtracted from the image, whose speckle it still has.
    """
    if noise:
        received = to_intensity(image, domain) + noise
        return less_noise(smooth_where_homogeneous(received, looks, "intensity"), noise, domain)

    def estimate(strip: Strip) -> Tensor:
        mean, variation = strip.box_moments(SMOOTHING_WINDOW)
        texture = ((variation * looks - 1) / (_TEXTURED_FROM - 1)).clamp(0, 1)
        return mean.lerp(strip.centre, texture)

    return filter_strips(estimate, image[None], radius=SMOOTHING_WINDOW // 2, domain=domain)[0]


def mean_of_dates(dates: Tensor, domain: Domain, local_looks: float, noise: float = 0.0) -> Tensor:
    """Average (dates, C, H, W), without the dates on which a pixel's surroundings had changed.

    Args:
        local_looks: The looks of a mean over `CHANGE_WINDOW` pixels a side.
        noise: As in `smooth_where_homogeneous`.
    """
    local = to_intensity(boxcar_filter(dates, window=CHANGE_WINDOW, domain=domain).double(), domain)
    local = local + noise
    change = (local / local.nanmedian(0).values).log().abs()
    changed = change > _CHANGE_DEVIATIONS / math.sqrt(local_looks)
    # The dates are laid side by side, so that they share one unit.
    strip = dates.masked_fill(changed, math.nan).permute(1, 2, 0, 3).flatten(2)[None]
    return averaged(strip, domain, lambda each: each.unflatten(3, (len(dates), -1)).mean(3))[0]
