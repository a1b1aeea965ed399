"""Thresholds for wavelet shrinkage: one per band, shaped (N, C, 1, 1).

`usable` marks the coefficients that enter a statistic; None stands for all of them.
"""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

from hazegen._core.tensors import can_inspect, median

from .._speckle._log import masked_mean

WaveletRule = Literal["visu", "sure", "bayes", "modified_bayes"]

_NORMAL_QUARTILE = 0.6744897501960817
_INFINITY_BUCKET = 0x7F800000 >> 17


def noise_sigma(diagonal: Tensor, usable: Tensor | None) -> Tensor:
    """median|d| / 0.6745 over the finest diagonal subband (Donoho and Johnstone 1994)."""
    magnitude = diagonal.abs()
    # Flat areas, such as saturated ones, give rounding error only and say nothing of the noise.
    rounding = torch.finfo(diagonal.dtype).eps ** 0.75
    values = threshold(magnitude if usable is None else magnitude * usable, rounding, math.nan)
    return _median(values.mT.flatten(-2)).nan_to_num(0.0).unsqueeze(-1) / _NORMAL_QUARTILE


def visu_threshold(sigma: Tensor, log: Tensor, valid: Tensor | None) -> Tensor:
    return sigma * (2 * _count(log, valid).log()).sqrt()


def sure_threshold(sigma: Tensor, subband: Tensor, usable: Tensor | None) -> Tensor:
    """The t, 0 or a coefficient's size, that minimises σ²·(n − 2·#{|d| ≤ t}) + Σ min(|d|, t)²."""
    magnitude = subband.abs() if usable is None else torch.where(usable, subband.abs(), math.inf)
    candidates = pad(magnitude.flatten(-2).sort().values, (1, 0))
    squares = candidates.detach().square()
    below = torch.arange(squares.shape[-1], dtype=squares.dtype, device=squares.device)
    count, variance = _count(subband, usable).squeeze(-1), sigma.detach().square().squeeze(-1)
    risk = squares.cumsum(-1) + (count - below) * squares - 2 * variance * below
    best = torch.where(squares.isfinite(), risk, math.inf).argmin(-1, keepdim=True)
    return candidates.gather(-1, best).unsqueeze(-1)


def bayes_threshold(sigma: Tensor, subband: Tensor, usable: Tensor | None) -> Tensor:
    """σ² over the signal's deviation; without signal, so large that the subband is zeroed."""
    variance = sigma.square()
    signal_variance = masked_mean(subband.square(), usable) - variance
    return variance * signal_variance.clamp_min(1e-20).rsqrt()


def modified_bayes_factor(subband: Tensor, usable: Tensor | None, levels: int) -> Tensor:
    """√(ln Lₖ / J), with Lₖ the root of the number of coefficients."""
    return (_count(subband, usable).log() / (2 * levels)).sqrt()


def _median(values: Tensor) -> Tensor:
    """The median of positive values and NaNs. Unlike torch's, it averages the middle two."""
    if can_inspect(values) and values.numel() == values.shape[-1]:
        return _median_by_buckets(values.flatten()).view(1, 1, 1)
    lower = median(values, -1)
    excess = values - lower
    above = excess.detach().sign().clamp_min_(0).nansum(-1, keepdim=True)
    even = 2 * above == values.detach().sign().nansum(-1, keepdim=True)
    step = threshold(excess.nan_to_num(0.0), 0, math.inf).amin(-1, keepdim=True)
    return lower + torch.where(even, step, 0.0) / 2


def _median_by_buckets(values: Tensor) -> Tensor:
    """`_median` of one band, faster: count by leading bits, then sort only the middle bucket."""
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
