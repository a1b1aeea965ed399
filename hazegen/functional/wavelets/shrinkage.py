"""Despeckling by thresholding the wavelet coefficients of the log image.

A threshold is shaped (N, C, 1, 1). `usable` marks the coefficients that enter a statistic; None
stands for all of them.
"""

import math
from typing import Literal, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

from hazegen._core.checks import check_choice
from hazegen._core.sar import Domain
from hazegen._core.tensors import Parameter, can_inspect, fold, in_chunks, median, per_item
from hazegen.functional.speckle.log import (
    fill_nodata,
    from_log,
    log_variance,
    masked_mean,
    match_mean,
    to_log,
)
from hazegen.functional.wavelets.transform import (
    Taps,
    WaveletCoefficients,
    WaveletDetails,
    analyse,
    dwt2,
    filter_bank,
    idwt2,
)
from hazegen.options import DespeckleOptions, bounds

WaveletRule = Literal["visu", "sure", "bayes", "modified_bayes"]

_NORMAL_QUARTILE = 0.6744897501960817
_INFINITY_BUCKET = 0x7F800000 >> 17


def noise_sigma(diagonal: Tensor, usable: Tensor | None) -> Tensor:
    """Estimate σ as median|d| / 0.6745 (Donoho and Johnstone 1994).

    The median is taken over the finest diagonal subband.
    """
    magnitude = diagonal.abs()
    # Flat areas, such as saturated ones, give rounding error only and say nothing of the noise.
    rounding = torch.finfo(diagonal.dtype).eps ** 0.75
    values = threshold(magnitude if usable is None else magnitude * usable, rounding, math.nan)
    return _median(values.mT.flatten(-2)).nan_to_num(0.0).unsqueeze(-1) / _NORMAL_QUARTILE


def visu_threshold(sigma: Tensor, log: Tensor, valid: Tensor | None) -> Tensor:
    return sigma * (2 * _count(log, valid).log()).sqrt()


def sure_threshold(sigma: Tensor, subband: Tensor, usable: Tensor | None) -> Tensor:
    """Find the t that minimises σ²·(n − 2·#{|d| ≤ t}) + Σ min(|d|, t)².

    The candidates are 0 and the size of each coefficient.
    """
    magnitude = subband.abs() if usable is None else torch.where(usable, subband.abs(), math.inf)
    candidates = pad(magnitude.flatten(-2).sort().values, (1, 0))
    squares = candidates.detach().square()
    below = torch.arange(squares.shape[-1], dtype=squares.dtype, device=squares.device)
    count = _count(subband, usable).squeeze(-1)
    variance = sigma.detach().square().squeeze(-1)
    risk = squares.cumsum(-1) + (count - below) * squares - 2 * variance * below
    best = torch.where(squares.isfinite(), risk, math.inf).argmin(-1, keepdim=True)
    return candidates.gather(-1, best).unsqueeze(-1)


def bayes_threshold(sigma: Tensor, subband: Tensor, usable: Tensor | None) -> Tensor:
    """Return σ² over the signal's deviation; without signal, so much that the subband is zeroed."""
    variance = sigma.square()
    signal_variance = masked_mean(subband.square(), usable) - variance
    return variance * signal_variance.clamp_min(1e-20).rsqrt()


def modified_bayes_factor(subband: Tensor, usable: Tensor | None, levels: int) -> Tensor:
    """Return √(ln Lₖ / J), with Lₖ the root of the number of coefficients."""
    return (_count(subband, usable).log() / (2 * levels)).sqrt()


def _median(values: Tensor) -> Tensor:
    """Take the median of positive values and NaNs. Unlike torch's, it averages the middle two."""
    if can_inspect(values) and values.numel() == values.shape[-1]:
        return _median_by_buckets(values.flatten()).view(1, 1, 1)
    lower = median(values, -1)
    excess = values - lower
    above = excess.detach().sign().clamp_min_(0).nansum(-1, keepdim=True)
    even = 2 * above == values.detach().sign().nansum(-1, keepdim=True)
    step = threshold(excess.nan_to_num(0.0), 0, math.inf).amin(-1, keepdim=True)
    return lower + torch.where(even, step, 0.0) / 2


def _median_by_buckets(values: Tensor) -> Tensor:
    """Compute `_median` of one band faster: count by leading bits, then sort the middle bucket."""
    buckets = values.detach().nan_to_num(math.inf, math.inf).float().view(torch.int32) >> 17
    cumulative = torch.bincount(buckets, minlength=_INFINITY_BUCKET).cumsum(0)
    count = int(cumulative[_INFINITY_BUCKET - 1])
    if count == 0:
        return values[0]
    middle = cumulative.new_tensor([(count - 1) // 2, count // 2])
    first, last = torch.searchsorted(cumulative, middle, right=True).tolist()
    candidates = values[buckets.clamp(first, last) == buckets].sort().values
    return candidates[middle - cumulative[first - 1]].mean()


def _count(values: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return values.new_full((1, 1, 1, 1), values.shape[-2] * values.shape[-1])
    return mask.sum((-2, -1), keepdim=True).clamp_min(1).to(values.dtype)


_BOUNDS = bounds(DespeckleOptions)
Thresholding = Literal["soft", "hard"]
# torch 2.6 cannot compile get_args.
_RULES = get_args(WaveletRule)
_THRESHOLDINGS = get_args(Thresholding)


def wavelet_despeckle(
    image: Tensor,
    *,
    rule: WaveletRule = "bayes",
    wavelet: str = "sym4",
    levels: int = 2,
    looks: Parameter | None = None,
    domain: Domain = "intensity",
    thresholding: Thresholding = "soft",
    bias_correction: bool = True,
) -> Tensor:
    """Despeckle by log, wavelet transform, thresholding, inverse and exp (Lim 2007).

    With σ the deviation of the noise in the log, a detail subband d has the threshold

    - visu: σ·√(2 ln M), for an image of M pixels;
    - sure: σ·t for the t that minimises Stein's unbiased risk, n − 2·N(t) + Σ min(|x|, t)², where
      N(t) of the n values x = d / σ have |x| ≤ t;
    - bayes: σ² / √max(mean(d²) − σ², 0);
    - modified_bayes: bayes × √(ln Lₖ / J), for J levels and a subband of side Lₖ.

    Args:
        image: (..., C, H, W), in `domain`, at any scale. Each band is treated on its own.
        wavelet: Any name in `pywt.wavelist(kind="discrete")`.
        looks: L, which gives σ² = ψ′(L). None measures σ on the finest diagonal subband.
        thresholding: "soft" moves each coefficient towards 0 by the threshold; "hard" leaves
            those above it as they are.
        bias_correction: Restore the mean intensity, which smoothing the log lowers by up to
            44 % at one look.

    Examples:
        >>> speckled = torch.empty(1, 128, 128).exponential_()
        >>> smooth = wavelet_despeckle(speckled, rule="modified_bayes", levels=3)
        >>> round(smooth.mean().item(), 1), bool(smooth.std() < speckled.std() / 3)
        (1.0, True)
    """
    batch, restore = fold(image)
    check_choice("rule", rule, _RULES)
    check_choice("thresholding", thresholding, _THRESHOLDINGS)

    def despeckle_chunk(chunk: Tensor, sigma: "Tensor | None" = None) -> Tensor:
        log, valid = to_log(chunk, domain)
        fit = _shrink_image(log, valid, sigma, rule, wavelet, levels, thresholding)
        if bias_correction:
            fit = match_mean(fit, log, valid)
        return from_log(fit, chunk, valid, domain)

    if looks is None:
        return restore(in_chunks(despeckle_chunk, batch))
    sigma = log_variance(per_item("looks", looks, batch, **_BOUNDS["looks"])).sqrt()
    return restore(in_chunks(despeckle_chunk, batch, sigma))


def _shrink_image(
    log: Tensor,
    valid: Tensor | None,
    sigma: Tensor | None,
    rule: WaveletRule,
    wavelet: str,
    levels: int,
    thresholding: Thresholding,
) -> Tensor:
    coefficients = dwt2(fill_nodata(log, valid), wavelet=wavelet, levels=levels)
    subbands = [subband for level in coefficients.details for subband in level]
    samples: list[tuple[Tensor, Tensor | None]] = [(subband, None) for subband in subbands]
    if valid is not None:
        shares = _data_shares(valid.to(log.dtype), wavelet, levels)
        samples = [_sample(*pair) for pair in zip(subbands, shares, strict=True)]
    if sigma is None:
        sigma = noise_sigma(*samples[-1])

    shrunk = []
    for subband, sample in zip(subbands, samples, strict=True):
        if rule == "visu":
            threshold = visu_threshold(sigma, log, valid)
        elif rule == "sure":
            threshold = sure_threshold(sigma, *sample)
        else:
            threshold = bayes_threshold(sigma, *sample)
            if rule == "modified_bayes":
                threshold = threshold * modified_bayes_factor(*sample, levels)
        shrunk.append(_shrink(subband, threshold, thresholding))
    details = tuple(WaveletDetails(*shrunk[3 * level : 3 * level + 3]) for level in range(levels))
    size = (log.shape[-2], log.shape[-1])
    return idwt2(WaveletCoefficients(coefficients.approximation, details, wavelet, size))


def _shrink(subband: Tensor, threshold: Tensor, thresholding: Thresholding) -> Tensor:
    if thresholding == "hard":
        return subband * (subband.abs() > threshold)
    return subband - subband.clamp_min(-threshold).clamp_max_(threshold)


def _data_shares(valid: Tensor, wavelet: str, levels: int) -> list[Tensor]:
    """List the share of each filter's energy that falls on data, by subband, coarsest first."""
    bank = filter_bank(wavelet)
    low, high = (_energy_shares(taps) for taps in (bank.analysis_low, bank.analysis_high))
    shares: list[Tensor] = []
    for _ in range(levels):
        valid, details = analyse(valid, low, high, "symmetric")
        shares = [*details, *shares]
    return shares


def _energy_shares(taps: Taps) -> Taps:
    energy = sum(tap * tap for tap in taps)
    return tuple(tap * tap / energy for tap in taps)


def _sample(subband: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Mark the coefficients that rest mostly on data, and scale them up.

    The scaling makes up for the noise that filled gaps lack.
    """
    usable = share > 0.6 * share.amax((-2, -1), keepdim=True)
    return subband * torch.where(usable, share, 1.0).rsqrt(), usable
