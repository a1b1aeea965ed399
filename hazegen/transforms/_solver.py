"""A bracketed search for the density at which each item reaches its target score."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hazegen._core.tensors import can_inspect

Items = Tensor | slice

# Against x = ln(1 + density), y = ln(1 − score) is close to a line of this slope.
_USUAL_SLOPE = -1.3
_SHALLOWEST_SLOPE = -0.15
_HIGHEST_X = 5.3
_MAX_STEPS = 12


class Goal(NamedTuple):
    """Aim at `target`, and stop anywhere from `low` to `high`."""

    target: Tensor
    low: Tensor
    high: Tensor


def solve_density(
    score: Callable[[Tensor, Items], Tensor], start: Tensor, goal: Goal
) -> tuple[Tensor, Tensor]:
    """Return the density that came nearest to each item's goal, and its score.

    Args:
        score: Scores the given items at the given densities.
        start: The scores at density 0. An item that starts above its goal stays there.
    """
    wanted = _linearised(goal.target)
    density, best = torch.zeros_like(start), start
    x, y = torch.zeros_like(start), _linearised(start)
    below, above = x, torch.full_like(start, torch.inf)
    slope = torch.full_like(start, _USUAL_SLOPE)
    active = start < goal.low
    for _ in range(_MAX_STEPS):
        if can_inspect(active) and not active.any():
            break
        guess = x + (wanted - y) / slope
        # The score is not monotonic on every scene, so the secant must not leave the bracket.
        inside = (guess > below) & (guess < above)
        guess = torch.where(inside, guess, (below + above.clamp_max(below + 2)) / 2)
        guess = guess.clamp_max(_HIGHEST_X)
        trial = guess.expm1()
        if can_inspect(active) and not active.all():
            items = active.nonzero().flatten()
            scores = best.index_copy(0, items, score(trial[items], items))
        else:
            scores = score(trial, slice(None))

        arrived = (scores >= goal.low) & (scores <= goal.high)
        better = active & (arrived | ((scores - goal.target).abs() < (best - goal.target).abs()))
        density, best = torch.where(better, trial, density), torch.where(better, scores, best)
        short = scores < goal.target
        below, above = torch.where(short, guess, below), torch.where(short, above, guess)
        slope = ((_linearised(scores) - y) / (guess - x)).nan_to_num(_USUAL_SLOPE)
        x, y, slope = guess, _linearised(scores), slope.clamp_max(_SHALLOWEST_SLOPE)
        active = active & ~arrived & (below < _HIGHEST_X)
    return density, best


def _linearised(score: Tensor) -> Tensor:
    return (1 - score).clamp_min(1e-6).log()
