"""Two shift-invariant transforms that shrink their coefficients, for `despeckle`.

Both take `images` shaped (N, C, K, H, W). They shrink the first of the K by a gain computed from
the last, which is the same image when K is 1. `covariance`, shaped (N, 2, LAGS), describes the
noise across and down: at i rows and j columns apart, it is covariance[1, i] · covariance[0, j].
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hazegen._core.sliding import box_sum, crop
from hazegen._core.tensors import can_inspect, pad

LAGS = 32

Gain = Callable[[Tensor], Tensor]
"""From squared coefficients over their noise variance to factors between 0 and 1."""

_PATCH = 8
# Each pixel has 64 cosine coefficients, so images are worked through in strips of this size.
_CPU_STRIP_PIXELS = 1 << 12
_GPU_STRIP_PIXELS = 1 << 18


def shrink_haar(images: Tensor, covariance: Tensor, gain: Gain, levels: int) -> Tensor:
    """Shrink the details of the undecimated Haar transform."""

    def shrink_from(level: int, smooth: Tensor) -> Tensor:
        if level == levels:
            return smooth.select(2, 0)
        step = 2**level
        filters = smooth.new_ones(2, 2 * step) / (2 * step)
        filters.select(0, 1).narrow(0, step, step).neg_()
        precision = 1 / _noise_variances(filters, covariance)

        def shrink(detail: Tensor, subband: int) -> Tensor:
            detail = crop(detail, 2**levels - 2 * step)  # the margin that coarser levels use up
            scale = precision.select(1, subband).view(-1, 1, 1, 1)
            guide = detail.select(2, -1)
            return detail.select(2, 0) * gain(guide * guide * scale)

        (smooth, vertical), (horizontal, diagonal) = (
            _haar_split(half, -1, step) for half in _haar_split(smooth, -2, step)
        )
        low = _haar_merge(shrink_from(level + 1, smooth), shrink(vertical, 1), step, -1)
        high = _haar_merge(shrink(horizontal, 2), shrink(diagonal, 3), step, -1)
        return _haar_merge(low, high, step, -2)

    return shrink_from(0, pad(images, 2**levels - 1, "symmetric"))


def shrink_cosines(images: Tensor, covariance: Tensor, gain: Gain) -> Tensor:
    """Shrink the DCT of every 8 × 8 patch, and average the patches, the sparsest weighing most."""
    items, bands, _, height, width = images.shape
    margin = _PATCH - 1
    basis = _cosine_basis(images)
    precision = (1 / _noise_variances(basis, covariance)).view(items, 1, _PATCH**2, 1, 1)
    is_mean = (torch.arange(_PATCH**2, device=images.device) == 0).to(images).view(-1, 1, 1)

    padded = pad(images, margin, "symmetric")
    total = padded.new_zeros(items, bands, *padded.shape[-2:])
    pixels = _CPU_STRIP_PIXELS if can_inspect(images) else _GPU_STRIP_PIXELS
    rows = max(_PATCH, pixels // (items * bands * width))
    weights = []
    for top in range(0, height + margin, rows):
        span = min(rows, height + margin - top) + margin
        strip = padded.narrow(-2, top, span)
        coefficients = _sliding(_sliding(strip, basis, -2), basis, -1).flatten(-4, -3)
        guide = coefficients.select(2, -1)
        gains = gain(guide * guide * precision).maximum(is_mean)
        weights.append(1 / (gains * gains).sum(2))
        shrunk = coefficients.select(2, 0) * gains * weights[-1].unsqueeze(2)
        patches = _overlap(shrunk.unflatten(2, (_PATCH, _PATCH)), basis, -1)
        total.narrow(-2, top, span).add_(_overlap(patches, basis, -2))
    return crop(total, margin) / box_sum(torch.cat(weights, -2), _PATCH)


def _noise_variances(filters: Tensor, covariance: Tensor) -> Tensor:
    """Compute the noise variance behind each pair of a column filter and a row filter, (N, F²)."""
    taps = torch.arange(filters.shape[1], device=filters.device)
    lags = (taps.unsqueeze(1) - taps).abs()
    toeplitz = covariance.index_select(2, lags.flatten()).unflatten(2, lags.shape)
    across, down = ((filters @ toeplitz) * filters).sum(-1).unbind(1)
    return (down.unsqueeze(2) * across.unsqueeze(1)).flatten(1)


def _haar_split(image: Tensor, dim: int, step: int) -> tuple[Tensor, Tensor]:
    count = image.shape[dim] - step
    first = image.narrow(dim, 0, count)
    second = image.narrow(dim, step, count)
    mean = torch.lerp(first, second, 0.5)
    return mean, first - mean


def _haar_merge(mean: Tensor, detail: Tensor, step: int, dim: int) -> Tensor:
    count = mean.shape[dim] - step
    as_first = mean + detail
    as_second = mean - detail
    return torch.lerp(as_first.narrow(dim, step, count), as_second.narrow(dim, 0, count), 0.5)


def _cosine_basis(like: Tensor) -> Tensor:
    index = torch.arange(_PATCH, dtype=like.dtype, device=like.device)
    basis = torch.cos(index.unsqueeze(1) * (index + 0.5) * (math.pi / _PATCH))
    return basis / basis.norm(dim=1, keepdim=True)


def _sliding(image: Tensor, basis: Tensor, dim: int) -> Tensor:
    """Transform every run of 8 pixels along `dim`; frequency becomes a new axis before H."""
    count = image.shape[dim] - _PATCH + 1
    runs = torch.stack([image.narrow(dim, start, count) for start in range(_PATCH)], -3)
    return _mix(basis, runs)


def _overlap(coefficients: Tensor, basis: Tensor, dim: int) -> Tensor:
    """Invert each run of `_sliding`, and add the runs up where they overlap."""
    runs = _mix(basis.T, coefficients).unbind(-3)
    shape = list(runs[0].shape)
    shape[dim] += _PATCH - 1
    total = coefficients.new_zeros(shape)
    for start, run in enumerate(runs):
        total.narrow(dim, start, run.shape[dim]).add_(run)
    return total


def _mix(matrix: Tensor, planes: Tensor) -> Tensor:
    stacks = planes.flatten(-2).flatten(0, -3)
    return torch.bmm(matrix.expand(len(stacks), -1, -1), stacks).view(planes.shape)
