"""Wavelet support vector regression, and despeckling with it (Lin et al. 2009)."""

import math
from numbers import Integral, Real

import torch
from torch import Tensor

from hazegen._core.sar import Domain
from hazegen._core.tensors import (
    Parameter,
    check_range,
    fold,
    in_chunks,
    may_hold_nodata,
    median,
    per_item,
    without_autocast,
)
from hazegen.errors import InputError
from hazegen.functional.filters.adaptive import item_looks
from hazegen.functional.filters.morlet import MorletSmoother
from hazegen.functional.filters.smoothing import gaussian_blur
from hazegen.functional.speckle.log import from_log, log_variance, masked_mean, match_mean, to_log
from hazegen.options import DespeckleOptions, bounds

_BOUNDS = bounds(DespeckleOptions)
_MAD_TO_SIGMA = 1.4826


def wsvr_fit(
    values: Tensor,
    *,
    scale: float = 8.0,
    epsilon: Parameter = 0.3,
    c: Parameter = 0.5,
    iterations: int = 200,
) -> Tensor:
    """Regress values on their position by ε-SVR with the Morlet kernel (Lin et al. 2009).

    The fit is Kβ + b, where β minimises ½βᵀKβ − yᵀβ + ε‖β‖₁ subject to |β| ≤ c and Σβ = 0, and
    K(d) = Π cos(1.75·dᵢ/a)·exp(−dᵢ²/2a²) over the axes. Large images are worked in overlapping
    tiles, but as one problem with one bias.

    Args:
        values: y. Either (..., C, H, W), where each band is fitted on its own, or one evenly
            sampled signal (T,). Shape a batch of signals (N, 1, 1, T). NaN enters no fit.
        scale: a, in samples: a kernel scale of 0.8 on samples 0.1 apart is 8.
        epsilon: ε, the error that costs nothing, in the units of `values`; or one per item.
        c: The limit on the pull of any one sample, in the same units; or one per item.
        iterations: Steps of the solver. A `c` far above the size of the errors needs more.

    Examples:
        >>> wave = torch.sin(torch.arange(200) / 10)
        >>> spiked = wave.index_fill(0, torch.tensor([50, 120]), 30.0)
        >>> bool((wsvr_fit(spiked, scale=12, epsilon=0.02) - wave).abs().max() < 0.1)
        True
    """
    is_signal = isinstance(values, Tensor) and values.ndim == 1
    batch, restore = fold(values.unsqueeze(0) if is_signal else values)
    _check_solver(scale, iterations)
    epsilon = per_item("epsilon", epsilon, batch, **_BOUNDS["epsilon"])
    valid = batch.isfinite() if may_hold_nodata(batch) else None
    fit = regress(batch, valid, epsilon, per_item("c", c, batch, **_BOUNDS["c"]), scale, iterations)
    return restore(fit if valid is None else torch.where(valid, fit, batch)).reshape(values.shape)


def wsvr_despeckle(
    image: Tensor,
    *,
    looks: Parameter | None = None,
    domain: Domain = "intensity",
    scale: float = 6.0,
    epsilon: Parameter | None = None,
    c: Parameter = 1.0,
    outlier_limit: Parameter | None = 3.0,
    bias_correction: bool = True,
    iterations: int = 40,
) -> Tensor:
    """Despeckle by `wsvr_fit` of the log intensity, with outliers removed (Lin et al. 2009).

    After a first fit, pixels whose regression distance |fit − y| passes a limit take the fit's
    value, and the image is fitted again. Isolated bright targets are outliers too.

    Args:
        image: (..., C, H, W), in `domain`, at any scale. Each band is treated on its own.
        looks: L, or one per item; None estimates it. It serves only to set the default ε.
        scale: The kernel's a, in pixels. A larger one smooths more.
        epsilon: ε, in the natural log of intensity. None is half the deviation of the log of
            speckle, √ψ′(L) / 2.
        c: The limit on the pull of any one pixel.
        outlier_limit: The limit, in robust deviations (1.4826 × the band's median distance), but
            never less than ε. None fits once and replaces nothing.
        bias_correction: Restore the contrast between large regions, which the regression
            lowers, and the mean intensity (bright outliers aside), which smoothing the log lowers.
        iterations: Steps of the solver for each fit.

    Examples:
        >>> speckled = torch.empty(1, 96, 96).exponential_()
        >>> speckled[0, 40, 40] = 1e4
        >>> smooth = wsvr_despeckle(speckled, looks=1)
        >>> round(smooth.mean().item(), 1), bool(smooth[0, 40, 40] < 2)
        (1.0, True)
    """
    batch, restore = fold(image)
    _check_solver(scale, iterations)
    if outlier_limit is not None:
        outlier_limit = per_item("outlier_limit", outlier_limit, batch, **_BOUNDS["outlier_limit"])
    if epsilon is None:
        epsilon = log_variance(item_looks(looks, batch, domain)).sqrt() / 2
    else:
        epsilon = per_item("epsilon", epsilon, batch, **_BOUNDS["epsilon"])
    c = per_item("c", c, batch, **_BOUNDS["c"])

    log, valid = to_log(batch, domain)
    fit = regress(log, valid, epsilon, c, scale, iterations)
    cleaned = log
    if outlier_limit is not None:
        distance = (fit - log).detach().abs()
        limit = (outlier_limit * _robust_deviation(distance, valid)).maximum(epsilon)
        cleaned = torch.where(distance > limit, fit, log)
        fit = regress(cleaned, valid, epsilon, c, scale, iterations)
    if bias_correction:
        fit = fit + _broad_error(cleaned - fit, valid, scale)
        # The log of speckle has a long dark tail, which belongs in the mean.
        fit = match_mean(fit, log.minimum(cleaned), valid)
    return restore(from_log(fit, batch, valid, domain))


def _broad_error(residual: Tensor, valid: Tensor | None, scale: float) -> Tensor:
    """Blur the residual, to find the error that whole regions share.

    The regression draws such regions towards its bias, which would brighten dark water.
    """
    if valid is not None:
        residual = torch.where(valid, residual, math.nan)
    sigma = min(2 * scale, max(residual.shape[-2:]))
    return gaussian_blur(residual, sigma).nan_to_num(0.0)


def _robust_deviation(distance: Tensor, valid: Tensor | None) -> Tensor:
    if valid is not None:
        distance = torch.where(valid, distance, math.nan)
    return _MAD_TO_SIGMA * median(distance.flatten(-2), -1).unsqueeze(-1)


def _check_solver(scale: float, iterations: int) -> None:
    if not isinstance(scale, Real):
        raise InputError(f"scale must be one number for the whole batch, got {scale!r}.")
    check_range("scale", scale, **_BOUNDS["scale"])
    if not isinstance(iterations, Integral) or iterations < 1:
        raise InputError(f"iterations must be a whole number from 1 up, got {iterations!r}.")


_RELAXATION = 1.8
_REBALANCE_STEPS = (4, 8, 16, 32, 64)


def regress(
    target: Tensor, valid: Tensor | None, epsilon: Tensor, c: Tensor, scale: float, steps: int
) -> Tensor:
    """Fit each band of (N, C, H, W) to the pixels that are `valid`."""

    def solve(
        planes: Tensor, epsilon: Tensor, c: Tensor, present: "Tensor | None" = None
    ) -> Tensor:
        return _solve(planes, present, epsilon, c, scale, steps)

    shape = (-1, *target.shape[-2:])
    per_plane = [x.expand(-1, target.shape[1], 1, 1).reshape(-1, 1, 1) for x in (epsilon, c)]
    if valid is not None:
        target = torch.where(valid, target, 0.0)
        per_plane.append(valid.reshape(shape))
    with without_autocast(target):
        return in_chunks(solve, target.reshape(shape), *per_plane).reshape(target.shape)


def _solve(
    target: Tensor, valid: Tensor | None, epsilon: Tensor, c: Tensor, scale: float, steps: int
) -> Tensor:
    """Minimise ½‖f‖²_K + c·Σ max(|y − f − b| − ε, 0) by over-relaxed ADMM with penalty ρ.

    The state is y less the sum of the fit and the scaled multiplier. `push` is the dual β over ρ.
    """
    level = masked_mean(target.detach(), valid)
    weight = None if valid is None else valid.to(target.dtype)
    target = target - level if weight is None else (target - level) * weight
    smoother = MorletSmoother(target, scale)
    rho = (2 * c / masked_mean(target.abs(), valid).clamp_min(1e-30)).clamp_max(1).detach()
    smoother.set_penalty(rho)
    box = c / rho

    state = target
    fit = torch.zeros_like(target)
    for step in range(1, steps + 1):
        push = (state - state.clamp_min(-epsilon).clamp_max_(epsilon)).clamp_min_(-box)
        push = push.clamp_max_(box) if weight is None else push.clamp_max_(box).mul_(weight)
        if step in _REBALANCE_STEPS:
            change = _penalty_change(push.detach(), (target - fit).detach(), valid)
            state = state - push + push / change
            push = push / change
            rho = rho * change
            smoother.set_penalty(rho)
            box = c / rho
        proximal = (target - state).add_(push)
        fit = smoother(proximal + push)
        state = torch.add(state, proximal.sub_(fit), alpha=_RELAXATION)
    return fit + level


def _penalty_change(push: Tensor, residual: Tensor, valid: Tensor | None) -> Tensor:
    """Return the factor by which to change the penalty ρ.

    ADMM converges fastest here with ρ near twice the size of β over that of the residual.
    """
    unit = masked_mean(residual.abs(), valid).clamp_min(1e-30)
    dual, primal = (masked_mean((x / unit).square(), valid) for x in (push, residual))
    return (2 * (dual / primal.clamp_min(1e-12)).sqrt()).clamp(0.1, 10)
