"""Measure the looks and the spatial correlation of speckle from the speckled image alone."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hazegen._core.pieces import by_bands
from hazegen._core.sar import Domain, check_domain
from hazegen._core.sliding import box_sum
from hazegen._core.tensors import constants, fold, in_chunks, median
from hazegen.functional.speckle.correlated import intensity_correlations
from hazegen.functional.speckle.log import block_sums, dilate, log_variance, masked_mean, to_log

_MAX_LOOKS = 1e4
_CELL = 8
_CALM_SHARE = 0.25
_MIN_CELLS = 32
_LAGS = 6
_CORRELATIONS = (0.0, 0.85, 86)
# Prefers white speckle until there are enough pixels to show a correlation.
_CORRELATION_PENALTY = 20.0
# The variogram of a town's texture over the lags, from Sentinel-1 chips of known correlation.
_TEXTURE = (0.52, 1.0, 1.2)
# Its third moment over its variance to the power 1.5, and the most that it is taken to explain.
_TOWN_SKEW = 0.7
_LEAST_SHARE = 0.3
# Deviations from a cell's mean show at least this share of the skew of correlated speckle.
_SKEW_SEEN = 0.6
# ψ′(1) and ψ″(1), and the power of ψ″(L) that ψ′(L) follows from there to half a look.
_ONE_LOOK_VARIANCE = 1.6449
_ONE_LOOK_SKEW = -2.4041
_SKEW_POWER = 0.565


class SpeckleFit(NamedTuple):
    looks: Tensor
    correlation: Tensor
    """Along a row."""
    vertical_correlation: Tensor


def estimate_looks(image: Tensor, *, domain: Domain = "intensity") -> Tensor:
    """Estimate the equivalent number of looks L of each item.

    In the calmest quarter of the image, half the mean squared difference of log intensities k
    pixels apart is fitted with ψ′(L)·(1 − rₖ) + τ·k. There rₖ is the speckle's correlation at
    that distance, and the last term takes up the scene's texture. The texture of towns is as fine
    as speckle, and is told from it by the skew of the logs.

    Args:
        image: (..., C, H, W), in `domain`, at any scale.

    Returns:
        A tensor shaped (...): the median over the bands. An item with no measurable speckle
        gives the upper limit, 10,000.

    Examples:
        >>> estimate_looks(torch.empty(2, 1, 128, 128).exponential_()).round()
        tensor([1., 1.])
    """
    return fit_speckle(fold(image)[0], domain).looks.reshape(image.shape[:-3])


def estimate_speckle_correlation(
    image: Tensor, *, domain: Domain = "intensity", per_axis: bool = False
) -> Tensor:
    """Estimate the correlation of the speckle intensities of adjacent pixels, for each item.

    It comes from the same fit as `estimate_looks`, and is the `correlation` that `add_speckle`
    and `despeckle` take.

    Args:
        image: (..., C, H, W), in `domain`, at any scale.
        per_axis: Give `correlation` and `vertical_correlation` on a last axis, and not their mean.

    Returns:
        A tensor shaped (...) or (..., 2), from 0 to 0.85: the median over the bands.

    Examples:
        >>> bool(estimate_speckle_correlation(torch.empty(1, 128, 128).exponential_()) < 0.1)
        True
    """
    both = torch.stack(fit_speckle(fold(image)[0], domain)[1:], 1).reshape(*image.shape[:-3], 2)
    return both if per_axis else both.mean(-1)


def skew_over_expected(batch: Tensor, domain: Domain) -> Tensor:
    """Divide the skew of the logs by the skew that their looks predict.

    The ratio is about 2 for amplitude that is read as intensity.
    """
    cubes, count = _calm_statistics(batch, domain)[..., -1, :].sum(1).unbind(-1)
    return cubes / count.clamp_min(1) / torch.polygamma(2, fit_speckle(batch, domain).looks)


def fit_speckle(batch: Tensor, domain: Domain, towns: bool = True) -> SpeckleFit:
    """Estimate the looks and both speckle correlations of each item.

    Without `towns`, texture that is as fine as speckle counts as speckle.
    """
    check_domain(domain)
    if len(batch) == 0:
        return SpeckleFit(*batch.new_empty(3, 0))
    per_band = by_bands(partial(_fit_bands, domain=domain, towns=towns), batch.detach())
    looks, *both = median(per_band, 1).squeeze(1).unbind(1)
    return SpeckleFit(looks.nan_to_num(_MAX_LOOKS), *(each.nan_to_num(0.0) for each in both))


def _fit_bands(batch: Tensor, domain: Domain, towns: bool) -> Tensor:
    """Fit the fields of `SpeckleFit` to each band, as (N, C, 3); NaN for a band with no speckle."""
    sums = in_chunks(partial(_calm_statistics, domain=domain), batch)
    skew = sums[..., -1, 0] / sums[..., -1, 1].clamp_min(1)
    squares, pairs = sums[..., :-1, :].unflatten(2, (2, _LAGS)).unbind(-1)
    variogram = squares.sum(2) / (2 * pairs.sum(2).clamp_min(1))
    fine = _fit_variance(variogram, pairs.sum(2))
    variance = _less_towns(fine, variogram, skew) if towns else fine
    correlations = _fit_correlation(squares / (2 * pairs.clamp_min(1)), pairs, variance[..., None])
    # The more of the fine variance is a town's, the more of its correlation is left in the fit.
    correlations = correlations * (variance / fine.clamp_min(1e-12)).clamp(0, 1).sqrt()[..., None]
    fitted = torch.stack([_looks_from_log_variance(variance), *correlations.unbind(-1)], -1)
    return torch.where(variance[..., None] > 0, fitted, math.nan)


def _calm_statistics(batch: Tensor, domain: Domain) -> Tensor:
    """Return sums over the calm cells and the number of their terms, as (N, C, 2·lags + 1, 2).

    The terms are squared log differences at each lag across and then down, and cubed deviations.
    """
    log, valid = to_log(batch, domain)
    log = log - masked_mean(log, valid)
    usable = ~_is_flat(log)
    if valid is not None:
        usable &= valid
    weight = usable.to(log.dtype)
    log = torch.where(usable, log, 0.0)
    calm = _calm_cells(log, weight)

    height, width = log.shape[-2:]
    padded_log, padded_weight = (pad(x, (0, _LAGS, 0, _LAGS)) for x in (log, weight))

    def in_calm_cells(*maps: Tensor) -> Tensor:
        return torch.stack([(block_sums(x, _CELL) * calm).sum((-2, -1)) for x in maps], -1)

    sums = []
    for down, right in (*((0, k + 1) for k in range(_LAGS)), *((k + 1, 0) for k in range(_LAGS))):
        other, paired = (
            x.narrow(-2, down, height).narrow(-1, right, width) for x in (padded_log, padded_weight)
        )
        paired = paired * weight
        sums.append(in_calm_cells((other - log).square_().mul_(paired), paired))
    count, first, second, third = (block_sums(x, _CELL) for x in (weight, log, log**2, log**3))
    mean = first / count.clamp_min(1)
    cubes = third - 3 * mean * second + 2 * mean.square() * first
    sums.append(torch.stack([(x * calm).sum((-2, -1)) for x in (cubes, count)], -1))
    return torch.stack(sums, -2)


def _is_flat(log: Tensor) -> Tensor:
    """Mark the pixels of constant 3 × 3 windows.

    Such pixels, as in saturated or painted areas, hold no speckle.
    """
    height, width = log.shape[-2:]
    padded = pad(log, (1, 1, 1, 1), mode="replicate")
    change = torch.zeros_like(log)
    for down in range(3):
        for right in range(3):
            change += (padded.narrow(-2, down, height).narrow(-1, right, width) - log).abs_()
    return dilate(change == 0, 1)


def _calm_cells(log: Tensor, weight: Tensor) -> Tensor:
    """Pick the cells whose eight neighbours vary least.

    Judging a cell by its own pixels would pick those where the speckle happens to be weak.
    """
    own = torch.stack([block_sums(x, _CELL) for x in (weight, log, log.square())])
    count, total, squares = box_sum(pad(own, (1, 1, 1, 1)), 3) - own
    variance = (squares - total.square() / count.clamp_min(1)) / (count - 1).clamp_min(1)
    occupied = own.select(0, 0) > 0
    last = torch.finfo(log.dtype).max
    score = torch.where(occupied, torch.where(count >= _CELL**2, variance, last), math.inf)
    wanted = (_CALM_SHARE * occupied.sum((-2, -1), keepdim=True)).long().clamp_min(_MIN_CELLS)
    ordered = score.flatten(-2).sort().values
    rank = wanted.squeeze(-1).clamp_max(ordered.shape[-1]) - 1
    return score <= ordered.gather(-1, rank).unsqueeze(-1)


def _fit_variance(variogram: Tensor, pairs: Tensor) -> Tensor:
    """Fit ψ′(L) and τ ≥ 0 by least squares at each trial correlation, and return the best ψ′."""
    trials = torch.linspace(*_CORRELATIONS, dtype=pairs.dtype, device=pairs.device)
    texture = torch.arange(1, _LAGS + 1, dtype=pairs.dtype, device=pairs.device)
    pixels = pairs.sum(-1, keepdim=True).clamp_min(1)
    weight = (pairs / pixels).unsqueeze(-2)
    variogram = variogram.unsqueeze(-2)

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (weight * first * second).sum(-1, keepdim=True)

    scale = (weight * variogram).sum(-1, keepdim=True)
    speckle = _speckle_variogram(trials, scale, _LAGS)

    norm = dot(speckle, speckle).clamp_min(1e-12)
    distinct = texture - speckle * dot(speckle, texture) / norm
    slope = (dot(distinct, variogram) / dot(distinct, distinct).clamp_min(1e-4)).clamp_min(0)
    variance = dot(speckle, variogram - slope * texture) / norm
    residual = (variogram - slope * texture - variance * speckle) / scale.clamp_min(1e-12)
    cost = dot(residual, residual).squeeze(-1) + _CORRELATION_PENALTY * trials / pixels
    return variance.squeeze(-1).gather(-1, cost.argmin(-1, keepdim=True)).squeeze(-1)


def _less_towns(variance: Tensor, variogram: Tensor, skew: Tensor) -> Tensor:
    """Subtract texture that is as fine as speckle from the variance, judging by the third moment.

    Speckle skews the logs towards its nulls, by ψ″(L), and buildings skew them the other way.
    """
    shares = torch.linspace(_LEAST_SHARE, 1, 71, dtype=variance.dtype, device=variance.device)
    trials = variance.clamp_min(0).unsqueeze(-1) * shares
    texture = (variance.unsqueeze(-1) - trials).clamp_min(0)
    of_speckle = torch.polygamma(2, _looks_from_log_variance(trials))
    explains = _SKEW_SEEN * of_speckle + _TOWN_SKEW * texture**1.5 >= skew.unsqueeze(-1)
    by_skew = trials.where(explains, trials.narrow(-1, 0, 1)).amax(-1)
    # What has no correlation at all is speckle, whatever its skew.
    white = (variogram.select(-1, 0) - _TEXTURE[0] * variogram.select(-1, 1)) / (1 - _TEXTURE[0])
    # No product has under one look, though a simulation can.
    most = _ONE_LOOK_VARIANCE * (skew / _ONE_LOOK_SKEW).clamp_min(1) ** _SKEW_POWER
    return by_skew.maximum(white).minimum(variance).minimum(most)


def _fit_correlation(variogram: Tensor, pairs: Tensor, variance: Tensor) -> Tensor:
    """Fit the correlation along one axis, for a known ψ′(L).

    Only the nearest lags tell speckle from texture.
    """
    trials = torch.linspace(*_CORRELATIONS, dtype=pairs.dtype, device=pairs.device)
    texture = constants(_TEXTURE, pairs)
    variance = variance[..., None, None].clamp_min(1e-12)
    variogram, pairs = (x.narrow(-1, 0, len(_TEXTURE)).unsqueeze(-2) for x in (variogram, pairs))
    pixels = pairs.sum(-1).clamp_min(1)
    weight = pairs / pixels.unsqueeze(-1)
    rest = variogram / variance - _speckle_variogram(trials, variance, len(_TEXTURE))
    amount = (weight * rest * texture).sum(-1) / (weight * texture**2).sum(-1).clamp_min(1e-4)
    misfit = (weight * (rest - amount.clamp_min(0).unsqueeze(-1) * texture).square()).sum(-1)
    best = (misfit + _CORRELATION_PENALTY / 4 * trials / pixels).argmin(-1)
    return trials.index_select(0, best.flatten()).view_as(best)


def _speckle_variogram(trials: Tensor, variance: Tensor, lags: int) -> Tensor:
    """Compute 1 − rₖ at each trial correlation, for speckle of about this log variance."""
    # Logs correlate less than intensities. The first term of their Laguerre series is exact,
    # and a cube stands for the rest.
    looks = _looks_from_log_variance(variance)
    correlations = intensity_correlations(trials.unsqueeze(1), lags)
    return 1 - torch.lerp(correlations**3, correlations, 1 / (looks * log_variance(looks)))


def _looks_from_log_variance(variance: Tensor) -> Tensor:
    """Solve ψ′(L) = variance by Newton's method on 1/ψ′, which is nearly linear."""
    variance = variance.clamp_min(0.5 / _MAX_LOOKS)
    looks = (1 + (1 + 2 * variance).sqrt()) / (2 * variance)
    for _ in range(3):
        current = log_variance(looks)
        looks = looks + current * (1 - current / variance) / torch.polygamma(2, looks)
    return looks.clamp_max(_MAX_LOOKS)
