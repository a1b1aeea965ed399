"""Into and out of the log domain, where speckle is additive. All take (N, C, H, W) batches.

A log-domain method runs::

    log, valid = to_log(batch, domain)
    fit = smooth(fill_nodata(log, valid))
    return from_log(match_mean(fit, log, valid), batch, valid, domain)
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from hazegen._core.sar import Domain, check_domain
from hazegen._core.tensors import can_inspect, may_hold_nodata, pad_axis

_PLANE = (-2, -1)
_LOG_PER_DB = math.log(10) / 10
_BITS_PER_LOG = 1 / math.log(2)
# How far the stand-in for a zero lies below the mean log intensity around it.
_FLOOR_DEPTH = 10 * _LOG_PER_DB
_MEAN_BLOCK = 16


def to_log(batch: Tensor, domain: Domain) -> tuple[Tensor, Tensor | None]:
    """Return the finite log intensity, and the mask of pixels with data (None: all of them).

    A stray pixel at or below zero takes a floor that follows its neighbours. An area of
    5 × 5 of them, as on the border of a scene, holds no speckle and counts as nodata.
    """
    check_domain(domain)
    log = _log_intensity(batch, domain)
    if not may_hold_nodata(log):
        return log, None

    dark = batch == -math.inf if domain == "db" else batch <= 0
    measured = log.isfinite()
    log = _log_intensity(torch.where(measured, batch, 1.0), domain)
    valid = measured
    if not can_inspect(dark) or dark.any():
        log = torch.where(dark, fill_nodata(log, measured) - _FLOOR_DEPTH, log)
        blank = dilate(~dilate(measured, 2), 2)
        valid = measured | (dark & ~blank)
    return log, valid


def from_log(log: Tensor, batch: Tensor, valid: Tensor | None, domain: Domain) -> Tensor:
    """Undo `to_log`. Pixels without data come back from `batch` as they were."""
    if domain == "db":
        result = log / _LOG_PER_DB
    else:
        result = torch.exp(log / 2 if domain == "amplitude" else log)
    return result if valid is None else torch.where(valid, result, batch)


def log_variance(looks: Tensor) -> Tensor:
    """Return the variance of the log of speckle, ψ′(L)."""
    return torch.polygamma(1, looks)


def match_mean(fit: Tensor, log: Tensor, valid: Tensor | None) -> Tensor:
    """Shift a smoothed log image so that its mean intensity is that of the noisy `log`.

    Unlike subtracting ψ(L) − ln L, this needs no looks and allows for the noise left in `fit`.
    Means are compared block by block, so that a few bright targets cannot set a band's level.
    """
    level = masked_mean(log.detach(), valid)
    noisy, smooth = (
        block_sums(relative_intensity(x, level), _MEAN_BLOCK, valid) for x in (log, fit)
    )
    pixels = block_sums(log.new_ones(()).expand(log.shape), _MEAN_BLOCK, valid)
    # Unlike the ratio of the two sums, this share is bounded.
    share = smooth / torch.where(pixels > 0, noisy + smooth, 1.0)
    share = (share * pixels).sum(_PLANE, keepdim=True) / pixels.sum(_PLANE, keepdim=True).clamp_min(
        1
    )
    return fit - torch.logit(share, eps=1e-6)


def relative_intensity(log: Tensor, level: Tensor) -> Tensor:
    """Return exp(log − level), held within a range whose sums and ratios fit in float32."""
    # exp2 takes half the time of exp.
    return torch.add(-_BITS_PER_LOG * level, log, alpha=_BITS_PER_LOG).clamp_(-58, 58).exp2_()


def fill_nodata(image: Tensor, valid: Tensor | None) -> Tensor:
    """Continue the image smoothly into its gaps, so that a transform sees no edge there."""
    if valid is None:
        return image
    known = torch.where(valid, image, 0.0)
    return torch.where(valid, image, _coarse_fill(known, valid.to(image.dtype)))


def masked_mean(values: Tensor, mask: Tensor | None) -> Tensor:
    """Average each band where `mask` holds, as (N, C, 1, 1); 0 if the mask holds nowhere."""
    if mask is None:
        return values.mean(_PLANE, keepdim=True)
    total = torch.where(mask, values, 0.0).sum(_PLANE, keepdim=True)
    return total / mask.sum(_PLANE, keepdim=True).clamp_min(1)


def block_sums(values: Tensor, size: int, mask: Tensor | None = None) -> Tensor:
    """Sum over size × size blocks where `mask` holds. A last row and column take the rest."""
    if mask is not None:
        values = torch.where(mask, values, 0.0)
    for dim in _PLANE:
        blocks = values.shape[dim] // size
        rest = values.shape[dim] % size
        whole, remainder = values.split([blocks * size, rest], dim)
        sums = whole.unflatten(dim, (blocks, size)).sum(dim)
        values = torch.cat([sums, remainder.sum(dim, keepdim=True)], dim)
    return values


def dilate(mask: Tensor, radius: int) -> Tensor:
    """Mark the pixels for which `mask` holds anywhere within `radius` pixels, along both axes."""
    for dim in _PLANE:
        size = mask.shape[dim]
        padded = pad_axis(mask, dim, radius, radius, "replicate")
        for start in range(2 * radius + 1):
            mask = mask | padded.narrow(dim, start, size)
    return mask


def _log_intensity(batch: Tensor, domain: Domain) -> Tensor:
    if domain == "db":
        return batch * _LOG_PER_DB
    return 2 * batch.log() if domain == "amplitude" else batch.log()


def _coarse_fill(total: Tensor, count: Tensor) -> Tensor:
    """Compute local means from a pyramid, each taken at the finest level that has a few pixels."""
    height, width = total.shape[-2:]
    if height == width == 1:
        return total / count.clamp_min(1)
    total, count = (avg_pool2d(x, 2, ceil_mode=True, divisor_override=1) for x in (total, count))
    missing = (8 - count).clamp_min(0)
    mean = (total + missing * _coarse_fill(total, count)) / (count + missing)
    return (
        interpolate(mean, scale_factor=2, mode="bilinear")
        .narrow(-2, 0, height)
        .narrow(-1, 0, width)
    )
