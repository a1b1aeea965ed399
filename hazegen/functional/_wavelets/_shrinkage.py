"""Despeckling by thresholding the wavelet coefficients of the log image."""

from typing import Literal, get_args

import torch
from torch import Tensor

from hazegen._core.checks import check_choice
from hazegen._core.domains import Domain
from hazegen._core.tensors import Parameter, fold, in_chunks, per_item
from hazegen.options import DespeckleOptions, bounds

from .._speckle._log import fill_nodata, from_log, log_variance, match_mean, to_log
from ._rows import Taps
from ._rules import (
    WaveletRule,
    bayes_threshold,
    modified_bayes_factor,
    noise_sigma,
    sure_threshold,
    visu_threshold,
)
from ._transform import WaveletCoefficients, WaveletDetails, analyse, dwt2, filter_bank, idwt2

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
    - sure: the minimiser of Stein's unbiased estimate of the risk of soft thresholding;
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
    """For each subband, coarsest first, the share of each filter's energy that falls on data."""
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
    """The coefficients that rest mostly on data, scaled up for the noise that filled gaps lack."""
    usable = share > 0.6 * share.amax((-2, -1), keepdim=True)
    return subband * torch.where(usable, share, 1.0).rsqrt(), usable
