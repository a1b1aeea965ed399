"""Filters that smooth less where a window varies more than speckle alone would make it.

Throughout, y is the centre pixel's intensity, m and v are the window's mean and variance,
Ci² = v/m², and Cu² = 1/L for L looks.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hazegen._core.sar import Domain
from hazegen._core.sliding import trim
from hazegen._core.tensors import Parameter, fold, per_item
from hazegen.functional.filters.windows import Moments, Strip, filter_strips, window_radius
from hazegen.functional.speckle.estimation import estimate_looks
from hazegen.options import DespeckleOptions, bounds

_BOUNDS = bounds(DespeckleOptions)


def lee_filter(
    image: Tensor, *, window: int = 7, looks: Parameter | None = 1.0, domain: Domain = "intensity"
) -> Tensor:
    """Apply Lee's filter (1980): m + w·(y − m), with w = max(0, 1 − Cu²/Ci²).

    y is the pixel's intensity, m and v are the window's mean and variance, Ci² = v/m² and
    Cu² = 1/L. Edge pixels are repeated.

    Args:
        image: (..., C, H, W), in `domain`, at any scale. Each band is treated on its own.
        window: The side in pixels, odd.
        looks: L, or one per item. None estimates it.

    Examples:
        >>> speckled = torch.empty(1, 64, 64).exponential_()
        >>> bool(lee_filter(speckled, looks=1).std() < speckled.std() / 3)
        True
    """

    def estimate(strip: Strip, looks: Tensor) -> Tensor:
        mean, variation = strip.box_moments(window)
        return torch.lerp(strip.centre, mean, _speckle_share(variation, 1 / looks))

    return _filter_with_looks(estimate, image, window, looks, domain)


def kuan_filter(
    image: Tensor, *, window: int = 7, looks: Parameter | None = 1.0, domain: Domain = "intensity"
) -> Tensor:
    """Apply Kuan's filter (1985): m + w·(y − m), with w = max(0, 1 − Cu²/Ci²) / (1 + Cu²).

    Symbols and arguments are those of `lee_filter`.

    Examples:
        >>> speckled = torch.empty(1, 64, 64).exponential_()
        >>> bool(kuan_filter(speckled).std() < lee_filter(speckled).std())
        True
    """

    def estimate(strip: Strip, looks: Tensor) -> Tensor:
        return kuan_estimate(strip.centre, strip.box_moments(window), 1 / looks)

    return _filter_with_looks(estimate, image, window, looks, domain)


def gamma_map_filter(
    image: Tensor, *, window: int = 7, looks: Parameter | None = 1.0, domain: Domain = "intensity"
) -> Tensor:
    """Estimate the most probable intensity of a Gamma-distributed scene (Lopes et al. 1990).

    It is m if Ci ≤ Cu, y if Ci ≥ √2·Cu, and otherwise (b·m + √(b²m² + 4aLmy)) / 2a, with
    a = (1 + Cu²)/(Ci² − Cu²) and b = a − L − 1. Symbols and arguments are those of `lee_filter`.

    Examples:
        >>> scene = torch.ones(1, 9, 9)
        >>> scene[0, 4, 4] = 1000
        >>> torch.equal(gamma_map_filter(scene), scene)
        True
    """

    def estimate(strip: Strip, looks: Tensor) -> Tensor:
        mean, variation = strip.box_moments(window)
        # In terms of b/a, which runs from 1 at Ci = Cu to 0 at √2·Cu, nothing is infinite.
        ratio = (2 - looks * variation).clamp(0, 1)
        prior = ratio * mean
        evidence = (1 - ratio) * (4 * looks / (looks + 1)) * strip.centre
        radicand = torch.addcmul(prior.square(), evidence, mean)
        root = radicand.clamp_min(torch.finfo(mean.dtype).tiny).sqrt()
        most_probable = torch.addcmul(prior, root, mean.sign()) / 2
        return torch.lerp(strip.centre, most_probable, ratio.sign())

    return _filter_with_looks(estimate, image, window, looks, domain)


def enhanced_lee_filter(
    image: Tensor,
    *,
    window: int = 7,
    looks: Parameter | None = 1.0,
    damping: Parameter = 1.0,
    domain: Domain = "intensity",
) -> Tensor:
    """Apply Lee's filter with uniform areas averaged and point targets kept (Lopes et al. 1990).

    It is m if Ci ≤ Cu, y if Ci ≥ Cmax = √(1 + 2/L), and otherwise w·m + (1 − w)·y with
    w = exp(−k·(Ci − Cu)/(Cmax − Ci)). Symbols and the other arguments are those of `lee_filter`.

    Args:
        damping: k, above 0, or one per item. A larger one smooths less.

    Examples:
        >>> scene = torch.ones(1, 9, 9)
        >>> scene[0, 4, 4] = 1000
        >>> torch.equal(enhanced_lee_filter(scene), scene)
        True
    """

    def estimate(strip: Strip, looks: Tensor, damping: Tensor) -> Tensor:
        mean, variation = strip.box_moments(window)
        spread = variation.sqrt()
        excess = (spread - looks.rsqrt()).clamp_min(0)
        room = ((1 + 2 / looks).sqrt() - spread).clamp_min(1e-15)
        return torch.lerp(strip.centre, mean, torch.exp(-damping * excess / room))

    batch, restore = fold(image)
    radius = window_radius(window)
    looks = item_looks(looks, batch, domain)
    damping = per_item("damping", damping, batch, above=0)
    return restore(filter_strips(estimate, batch, looks, damping, radius=radius, domain=domain))


def frost_filter(
    image: Tensor, *, window: int = 7, damping: Parameter = 2.0, domain: Domain = "intensity"
) -> Tensor:
    """Apply Frost's filter (1982): the mean intensity weighted by exp(−k·Ci²·d).

    d is the distance from the centre in pixels. The other symbols and arguments are those of
    `lee_filter`.

    Args:
        damping: k, or one per item. 0 gives the plain mean, and a larger one smooths less. Ci² is
            about 1/L on a uniform area, so fewer looks call for a smaller k.

    Examples:
        >>> speckled = torch.empty(1, 64, 64).exponential_()
        >>> bool(frost_filter(speckled, damping=0.5).std() < frost_filter(speckled).std())
        True
    """

    def estimate(strip: Strip, damping: Tensor) -> Tensor:
        decay = strip.box_moments(window).variation * (-damping / math.log(2))
        total = strip.centre.clone()
        norm = torch.ones_like(decay)
        values = _Rings(strip.values, radius)
        present = None if strip.weights is None else _Rings(strip.weights, radius)
        for far in range(1, radius + 1):
            for near in range(far + 1):
                weight = (decay * math.hypot(near, far)).exp2_()
                total.addcmul_(weight, values.sum(near, far))
                if present is None:
                    norm.add_(weight, alpha=4 if near in (0, far) else 8)
                else:
                    norm.addcmul_(weight, present.sum(near, far))
        return total / norm

    batch, restore = fold(image)
    radius = window_radius(window)
    damping = per_item("damping", damping, batch, **_BOUNDS["damping"])
    return restore(filter_strips(estimate, batch, damping, radius=radius, domain=domain))


def item_looks(looks: Parameter | None, batch: Tensor, domain: Domain) -> Tensor:
    """Return the looks of each item, shaped (N, 1, 1, 1): as given, or else estimated."""
    if looks is None:
        looks = estimate_looks(batch, domain=domain)
    return per_item("looks", looks, batch, **_BOUNDS["looks"])


def kuan_estimate(centre: Tensor, window: Moments, speckle_variance: Tensor) -> Tensor:
    """Compute the linear estimate of least mean squared error under multiplicative noise."""
    share = _speckle_share(window.variation, speckle_variance)
    return torch.lerp(centre, window.mean, (share + speckle_variance) / (1 + speckle_variance))


def _filter_with_looks(
    estimate: Callable[[Strip, Tensor], Tensor],
    image: Tensor,
    window: int,
    looks: Parameter | None,
    domain: Domain,
) -> Tensor:
    batch, restore = fold(image)
    radius = window_radius(window)
    looks = item_looks(looks, batch, domain)
    return restore(filter_strips(estimate, batch, looks, radius=radius, domain=domain))


def _speckle_share(variation: Tensor, speckle_variance: Tensor) -> Tensor:
    """Return min(1, Cu²/Ci²).

    Beside a bright target, this form keeps digits that 1 − Cu²/Ci² would lose.
    """
    return (speckle_variance / variation).clamp_max_(1)


class _Rings:
    """Sums over the pixels that mirror and transpose into each other, and so share a weight."""

    def __init__(self, padded: Tensor, radius: int) -> None:
        self._radius = radius
        self._column_pairs = [self._pair(padded, -1, offset) for offset in range(radius + 1)]

    def sum(self, near: int, far: int) -> Tensor:
        total = self._pair(self._column_pairs[near], -2, far)
        return total if near == far else total.add_(self._pair(self._column_pairs[far], -2, near))

    def _pair(self, padded: Tensor, dim: int, offset: int) -> Tensor:
        ahead = trim(padded, dim, self._radius, offset)
        return ahead + trim(padded, dim, self._radius, -offset) if offset else ahead
