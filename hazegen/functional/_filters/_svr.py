"""ε-insensitive support vector regression on a pixel grid, solved by ADMM."""

import torch
from torch import Tensor

from hazegen._core.tensors import in_chunks, without_autocast

from .._speckle._log import masked_mean
from ._morlet import MorletSmoother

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

    state, fit = target, torch.zeros_like(target)
    for step in range(1, steps + 1):
        push = (state - state.clamp_min(-epsilon).clamp_max_(epsilon)).clamp_min_(-box)
        push = push.clamp_max_(box) if weight is None else push.clamp_max_(box).mul_(weight)
        if step in _REBALANCE_STEPS:
            change = _penalty_change(push.detach(), (target - fit).detach(), valid)
            state, push, rho = state - push + push / change, push / change, rho * change
            smoother.set_penalty(rho)
            box = c / rho
        proximal = (target - state).add_(push)
        fit = smoother(proximal + push)
        state = torch.add(state, proximal.sub_(fit), alpha=_RELAXATION)
    return fit + level


def _penalty_change(push: Tensor, residual: Tensor, valid: Tensor | None) -> Tensor:
    """ADMM converges fastest here with ρ near twice the size of β over that of the residual."""
    unit = masked_mean(residual.abs(), valid).clamp_min(1e-30)
    dual, primal = (masked_mean((x / unit).square(), valid) for x in (push, residual))
    return (2 * (dual / primal.clamp_min(1e-12)).sqrt()).clamp(0.1, 10)
