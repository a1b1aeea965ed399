"""Variants of Lee's filter that take their statistics from chosen pixels of the window."""

import math

import torch
from torch import Tensor
from torch.special import gammainc

from hazegen._core.sar import Domain
from hazegen._core.sliding import box_sum, crop
from hazegen._core.tensors import Parameter, fold, per_item
from hazegen.functional.filters.adaptive import item_looks, kuan_estimate
from hazegen.functional.filters.windows import Moments, Strip, filter_strips, moments, window_radius
from hazegen.options import DespeckleOptions, bounds

_BOUNDS = bounds(DespeckleOptions)
_REFINED_RADIUS = 3
# (down, right) across each of the four edge directions. The earlier one wins a tie.
_NORMALS = ((0, 1), (1, 0), (1, 1), (1, -1))


def refined_lee_filter(
    image: Tensor, *, looks: Parameter | None = 1.0, domain: Domain = "intensity"
) -> Tensor:
    """Apply Lee's refined filter (1981), which smooths along edges and not across them.

    The 7 × 7 window is covered by nine 3 × 3 blocks. The opposite blocks whose means differ most
    lie across the edge, and the one nearer in mean to the central block is on the pixel's side.
    The 28-pixel half of the window on that side gives m and v for `kuan_filter`'s formula.

    Args:
        image: (..., C, H, W), in `domain`, at any scale. Each band is treated on its own.
        looks: L, or one per item. None estimates it.

    Examples:
        >>> step = torch.tensor([1.0, 9.0]).repeat_interleave(8).expand(1, 16, 16)
        >>> torch.allclose(refined_lee_filter(step), step)
        True
    """

    def estimate(strip: Strip, looks: Tensor) -> Tensor:
        side = _own_side(strip)

        def total(padded: Tensor) -> Tensor:
            return _half_window_sums(padded).gather(0, side).squeeze(0)

        half = moments(
            total(strip.values), total(strip.values.square()), strip.valid_count(total, 28)
        )
        return kuan_estimate(strip.centre, half, 1 / looks)

    batch, restore = fold(image)
    looks = item_looks(looks, batch, domain)
    return restore(
        filter_strips(estimate, batch, looks, radius=_REFINED_RADIUS, domain=domain, copies=8)
    )


def lee_sigma_filter(
    image: Tensor,
    *,
    window: int = 7,
    looks: Parameter | None = 1.0,
    coverage: Parameter = 0.9,
    domain: Domain = "intensity",
) -> Tensor:
    """Apply the improved sigma filter (Lee et al. 2009), leaving out pixels unlike the centre.

    A 3 × 3 Kuan filter gives a first estimate x. The window's pixels from I₁·x to I₂·x then give
    m and v for `kuan_filter`'s formula, with Cu² the variance of speckle within that range.
    Speckle falls in [I₁, I₂] with probability `coverage`, and has mean 1 there. A pixel whose
    range selects nothing is kept.

    Args:
        image: (..., C, H, W), in `domain`, at any scale. Each band is treated on its own.
        window: The side in pixels, odd.
        looks: L, or one per item. None estimates it.
        coverage: From 0.1 to 0.999, or one per item. A larger one smooths more.

    Examples:
        >>> scene = torch.ones(1, 9, 9)
        >>> scene[0, 4, 4] = 1000
        >>> torch.allclose(lee_sigma_filter(scene), scene)
        True
    """

    def estimate(strip: Strip, looks: Tensor, low: Tensor, high: Tensor, noise: Tensor) -> Tensor:
        nearest = strip.box_moments(min(window, 3))
        nearest = Moments(*(crop(x, max(radius - 1, 0)) for x in nearest))
        first = kuan_estimate(strip.centre, nearest, 1 / looks).detach()
        total, squares, count = _sums_within(strip, low * first, high * first)
        smooth = kuan_estimate(strip.centre, moments(total, squares, count.clamp_min(1)), noise)
        return torch.lerp(strip.centre, smooth, count.sign())

    batch, restore = fold(image)
    radius = window_radius(window)
    looks = item_looks(looks, batch, domain)
    coverage = per_item("coverage", coverage, batch, **_BOUNDS["coverage"])
    limits = sigma_range(looks.detach(), coverage.detach())
    return restore(filter_strips(estimate, batch, looks, *limits, radius=radius, domain=domain))


def sigma_range(looks: Tensor, coverage: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Compute I₁, I₂, and the variance of speckle between them.

    The mean between them is 1 when I₁·exp(−I₁) = I₂·exp(−I₂). With t = I₂ − I₁ that is
    I₁ = t / (eᵗ − 1), which leaves one unknown, found by bisection on ln t.
    """

    def limits(log_width: Tensor) -> tuple[Tensor, Tensor]:
        width = log_width.exp()
        low = width / width.expm1()
        return low, low + width

    def mass(shape: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return gammainc(shape, looks * high) - gammainc(shape, looks * low)

    log_width = torch.zeros_like(looks)
    step = 8.0
    while step > torch.finfo(looks.dtype).eps:
        log_width = log_width + step * (coverage - mass(looks, *limits(log_width))).sign()
        step /= 2
    low, high = limits(log_width)
    mean_square = (1 + 1 / looks) * mass(looks + 2, low, high) / mass(looks, low, high)
    return low, high, (mean_square - 1).clamp_min(0)


def _sums_within(strip: Strip, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sum, sum of squares and count of each window's pixels from `low` to `high`."""
    total, squares, count = (torch.zeros_like(low) for _ in range(3))
    offsets = range(-strip.radius, strip.radius + 1)
    for down in offsets:
        for right in offsets:
            values = crop(strip.values, strip.radius, down, right)
            # Comparing in place gives a float mask, which is far quicker to use than a boolean.
            inside = values.detach().clamp(low, high).eq_(values.detach())
            if strip.weights is not None:
                inside *= crop(strip.weights, strip.radius, down, right)
            chosen = inside * values
            count += inside
            total += chosen
            squares.addcmul_(chosen, chosen)
    return total, squares, count


def _own_side(strip: Strip) -> Tensor:
    """Find each pixel's side of the strongest edge, as an index into `_half_window_sums`."""
    # A block without data has the mean NaN, which loses every comparison below.
    count = 9 if strip.weights is None else box_sum(strip.weights, 3)
    blocks = box_sum(strip.values.detach(), 3) / count
    centre = crop(blocks, 2)
    strongest = torch.full_like(centre, -math.inf)
    side = torch.zeros_like(centre)
    for index, (down, right) in enumerate(_NORMALS):
        ahead, behind = (crop(blocks, 2, step * down, step * right) for step in (2, -2))
        strength = (ahead - behind).abs_()
        nearer = (behind - centre).abs_().lt_((ahead - centre).abs_())
        side.lerp_(nearer.add_(2 * index), strength.clone().gt_(strongest))
        strongest = strongest.maximum(strength.nan_to_num_(-math.inf))
    return side.long().unsqueeze(0)


def _half_window_sums(padded: Tensor) -> Tensor:
    """Sum the eight half windows, on a new first axis: along, then against each normal."""
    offsets = range(-_REFINED_RADIUS, _REFINED_RADIUS + 1)
    height, width = (size - 2 * _REFINED_RADIUS for size in padded.shape[-2:])
    runs = {1: padded}
    for length in range(2, len(offsets) + 1):
        size = padded.shape[-1] - length + 1
        runs[length] = runs[length - 1].narrow(-1, 0, size) + padded.narrow(-1, length - 1, size)

    halves = []
    for down, right in _NORMALS:
        for sign in (1, -1):
            total = torch.zeros_like(crop(padded, _REFINED_RADIUS))
            for top, row in enumerate(offsets):
                columns = [x for x in offsets if sign * (down * row + right * x) >= 0]
                if columns:
                    run = runs[len(columns)].narrow(-2, top, height)
                    total += run.narrow(-1, _REFINED_RADIUS + columns[0], width)
            halves.append(total)
    return torch.stack(halves)
