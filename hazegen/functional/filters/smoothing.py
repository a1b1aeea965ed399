"""Filters that treat every part of the image alike, and multilooking."""

from functools import partial
from numbers import Integral

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hazegen._core.sar import Domain, averaged, check_domain
from hazegen._core.sliding import weighted_sum
from hazegen._core.tensors import Parameter, fold, in_chunks, median, per_item
from hazegen.errors import InputError
from hazegen.functional.filters.windows import Strip, filter_strips, window_radius
from hazegen.nodata import edge_fill
from hazegen.options import DespeckleOptions, bounds

_BOUNDS = bounds(DespeckleOptions)
_GAUSSIAN_REACH = 4


def boxcar_filter(image: Tensor, *, window: int = 7, domain: Domain = "intensity") -> Tensor:
    """Average the intensity over a square window, with edge pixels repeated.

    Args:
        image: (..., C, H, W), in `domain`, at any scale.
        window: The side in pixels, odd.

    Examples:
        >>> boxcar_filter(torch.tensor([[[0.0, 0.0, 9.0, 0.0, 0.0]]]), window=3)
        tensor([[[0., 3., 3., 3., 0.]]])
    """
    batch, restore = fold(image)
    radius = window_radius(window)
    return restore(
        filter_strips(lambda strip: strip.box_mean(window), batch, radius=radius, domain=domain)
    )


def gaussian_filter(
    image: Tensor, *, sigma: Parameter = 1.5, domain: Domain = "intensity"
) -> Tensor:
    """Average the intensity with weights exp(−d²/2σ²), cut off at 4σ, with edge pixels repeated.

    Args:
        image: (..., C, H, W), in `domain`, at any scale.
        sigma: σ in pixels, or one per item; 0 changes nothing. It sets the size of the window,
            so keep a tensor of them on the CPU, where it is read without a sync.

    Examples:
        >>> gaussian_filter(torch.tensor([[[0.0, 0.0, 10.0, 0.0, 0.0]]]), sigma=1).round()
        tensor([[[1., 2., 4., 2., 1.]]])
    """
    return gaussian_blur(image, sigma, domain, keep_fill=True)


def gaussian_blur(
    image: Tensor, sigma: Parameter, domain: Domain = "intensity", keep_fill: bool = False
) -> Tensor:
    """Apply `gaussian_filter` to images that are not SAR, and so by default have no fill."""
    batch, restore = fold(image)
    sigmas = per_item("sigma", sigma, batch, **_BOUNDS["sigma"])
    widest = max(sigma.flatten().tolist(), default=0) if isinstance(sigma, Tensor) else sigma
    radius = int(_GAUSSIAN_REACH * widest + 0.5)
    distance = torch.arange(-radius, radius + 1, device=batch.device).abs()
    taps = torch.exp(-0.5 * (distance / sigmas.clamp_min(0.01)).square())
    taps = taps * (distance <= _GAUSSIAN_REACH * sigmas + 0.5)
    taps = taps / taps.sum(-1, keepdim=True)
    return restore(
        filter_strips(
            _weighted_mean, batch, taps, radius=radius, domain=domain, keep_fill=keep_fill
        )
    )


def median_filter(image: Tensor, *, window: int = 7, domain: Domain = "intensity") -> Tensor:
    """Take the median intensity of a square window, with edge pixels repeated.

    The median of speckle lies below its mean: by 31 % at one look, and 8 % at four.

    Args:
        image: (..., C, H, W), in `domain`, at any scale.
        window: The side in pixels, odd.

    Examples:
        >>> median_filter(torch.tensor([[[1.0, 9.0, 1.0, 5.0, 5.0]]]), window=3)
        tensor([[[1., 1., 5., 5., 5.]]])
    """
    batch, restore = fold(image)
    radius = window_radius(window)
    return restore(filter_strips(_median, batch, radius=radius, domain=domain, copies=window**2))


def multilook(
    image: Tensor, *, factor: int | tuple[int, int] = 2, domain: Domain = "intensity"
) -> Tensor:
    """Average the intensity over blocks, which gives fewer pixels of more looks.

    Args:
        image: (..., C, H, W), in `domain`, at any scale.
        factor: The side of a block in pixels, or its (rows, columns).

    Returns:
        (..., C, ⌈H / rows⌉, ⌈W / columns⌉). The last blocks may be partial. A block is NaN only
        if it has no data at all.

    Examples:
        >>> multilook(torch.tensor([[[1.0, 3.0, 5.0], [1.0, 3.0, torch.nan]]]), factor=2)
        tensor([[[2., 5.]]])
    """
    batch, restore = fold(image)
    check_domain(domain)
    sides = tuple(factor) if isinstance(factor, tuple | list) else (factor, factor)
    if len(sides) != 2 or not all(isinstance(side, Integral) and side >= 1 for side in sides):
        raise InputError(
            f"factor must be a whole number from 1 up, or two as (rows, columns); got {factor!r}."
        )
    block = [min(int(side), size) for side, size in zip(sides, batch.shape[-2:], strict=True)]

    def average(chunk: Tensor) -> Tensor:
        fill = edge_fill(chunk, domain)
        if fill is None:
            return mean_of_data(chunk)
        mean = mean_of_data(chunk.masked_fill(fill, torch.nan))
        return mean.where(~mean.isnan(), mean_of_data(chunk))

    def mean_of_data(chunk: Tensor) -> Tensor:
        return averaged(chunk, domain, partial(avg_pool2d, kernel_size=block, ceil_mode=True))

    return restore(in_chunks(average, batch))


def _weighted_mean(strip: Strip, taps: Tensor) -> Tensor:
    def convolve(padded: Tensor) -> Tensor:
        return weighted_sum(padded, taps)

    return convolve(strip.values) / strip.valid_count(convolve, 1)


def _median(strip: Strip) -> Tensor:
    side = 2 * strip.radius + 1

    def windows(padded: Tensor) -> Tensor:
        return padded.unfold(-2, side, 1).unfold(-2, side, 1).flatten(-2)

    if strip.weights is None:
        return median(windows(strip.values), -1).squeeze(-1)
    values = windows(strip.values.masked_fill(strip.weights == 0, torch.nan))
    # Gaps can leave an even count, and torch then gives the lower of the middle two.
    lower = median(values, -1)
    upper = -median(-values, -1)
    return (lower + upper).squeeze(-1) / 2
