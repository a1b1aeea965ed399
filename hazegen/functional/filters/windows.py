"""Sliding windows: the loop that every local filter runs in, and the statistics they share."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hazegen._core.checks import check_number
from hazegen._core.sar import Domain, check_domain, scale_intensity
from hazegen._core.sliding import box_sum, crop
from hazegen._core.tensors import can_inspect
from hazegen.errors import InputError
from hazegen.nodata import edge_fill
from hazegen.options import DespeckleOptions, bounds

_BOUNDS = bounds(DespeckleOptions)
_CPU_STRIP_ELEMENTS = 1 << 17
_GPU_STRIP_ELEMENTS = 1 << 25
_VARIATION_LIMITS = (1e-12, 1e12)


class Moments(NamedTuple):
    mean: Tensor
    variation: Tensor
    """Ci² = variance / mean², with divisor N − 1; always positive and finite."""


class Strip(NamedTuple):
    """Some rows of intensity, (N, C, H, W), with a margin of `radius` pixels on every side."""

    values: Tensor
    """0 where there is no data."""
    weights: Tensor | None
    """1 where there is data and 0 elsewhere; None if there is data everywhere."""
    radius: int

    @property
    def centre(self) -> Tensor:
        return crop(self.values, self.radius)

    def valid_count(
        self, total: Callable[[Tensor], Tensor], full: Tensor | float
    ) -> Tensor | float:
        """Return the weight of the pixels with data in a `total`; `full` when none is missing."""
        return full if self.weights is None else total(self.weights).clamp_min(1e-6)

    def box_mean(self, window: int) -> Tensor:
        return box_sum(self.values, window) / self._box_count(window)

    def box_moments(self, window: int) -> Moments:
        total = box_sum(self.values, window)
        squares = box_sum(self.values.square(), window)
        return moments(total, squares, self._box_count(window))

    def _box_count(self, window: int) -> Tensor | float:
        return self.valid_count(lambda weights: box_sum(weights, window), window * window)


def window_radius(window: int) -> int:
    if not isinstance(window, Integral) or window < 1 or window % 2 == 0:
        raise InputError(f"window must be an odd number of pixels, such as 7; got {window!r}.")
    check_number("window", window, **_BOUNDS["window"])
    return int(window) // 2


def filter_strips(
    estimate: Callable[..., Tensor],
    batch: Tensor,
    *per_item_values: Tensor,
    radius: int,
    domain: Domain,
    copies: int = 1,
    keep_fill: bool = True,
) -> Tensor:
    """Apply `estimate(strip, *per_item_values)`, which returns the strip's filtered intensity.

    Strips keep a CPU's temporaries in cache, and bound the memory of an estimate that holds many
    `copies` of its input at once. With `keep_fill`, a swath's fill is nodata and stays as it is.
    """
    check_domain(domain)
    if keep_fill and (fill := edge_fill(batch, domain)) is not None:
        masked = batch.masked_fill(fill, math.nan)
        options: dict[str, Any] = {"radius": radius, "domain": domain, "copies": copies}
        return batch.where(
            fill, filter_strips(estimate, masked, *per_item_values, keep_fill=False, **options)
        )
    count, bands, height, width = batch.shape
    budget = _GPU_STRIP_ELEMENTS // copies
    if can_inspect(batch):
        budget = _CPU_STRIP_ELEMENTS * torch.get_num_threads() // math.isqrt(copies)
    rows = min(height, max(budget // (bands * width), 4 * radius, 1))
    items = max(1, budget // (bands * width * rows))

    result = torch.empty_like(batch)
    for first in range(0, count, items):
        source, target, *values = (
            tensor.narrow(0, first, min(items, count - first))
            for tensor in (batch, result, *per_item_values)
        )
        for top in range(0, height, rows):
            bottom = min(top + rows, height)
            above, below = min(radius, top), min(radius, height - bottom)
            block = source.narrow(-2, top - above, above + bottom - top + below)
            block = pad(block, (radius, radius, radius - above, radius - below), "replicate")
            intensity, valid, unscale = scale_intensity(block, domain)
            if valid is None:
                filtered = unscale(estimate(Strip(intensity, None, radius), *values))
            else:
                filtered = estimate(Strip(intensity, valid.to(block.dtype), radius), *values)
                # The stand-in 1 keeps the gradient of a root or a log finite.
                valid = crop(valid, radius)
                filtered = unscale(torch.where(valid, filtered, 1.0))
                filtered = torch.where(valid, filtered, crop(block, radius))
            target.narrow(-2, top, bottom - top).copy_(filtered)
    return result


def moments(total: Tensor, squares: Tensor, count: Tensor | float) -> Moments:
    """Compute the statistics of `count` pixels, from their sum and the sum of their squares."""
    mean = total / count
    degrees = (count - 1).clamp_min(1) if isinstance(count, Tensor) else max(count - 1, 1)
    power = mean.square().clamp_min_(torch.finfo(mean.dtype).tiny)
    variation = (squares / power).sub_(count).div_(degrees)
    return Moments(mean, variation.clamp_(*_VARIATION_LIMITS))
