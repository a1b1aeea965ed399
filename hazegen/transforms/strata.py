"""From a requested level or HDE value to a goal for the solver."""

from collections.abc import Sequence
from typing import Literal, get_args

import torch
from torch import Generator, Tensor

from hazegen._core.checks import check_choice, respelled
from hazegen._core.draws import uniform
from hazegen._core.tensors import constants, may_hold_nodata, per_item
from hazegen.errors import InputError
from hazegen.metrics import HAZE_LEVELS, HDE_LIMITS, haze_level

from ._solver import Goal
from .ranges import pick

Measure = Literal["hde", "transmission"]

TRANSMISSION_LIMITS = (0.9, 0.7, 0.45)
# The dense level has no upper limit. Its targets end at HDE 0.97, past which real haze is rare.
_DENSE_REACH = (0.97 - HDE_LIMITS[-1]) / (1 - HDE_LIMITS[-1])
_TOLERANCE_IN_LEVELS = 0.1
_HDE_TOLERANCE = 5e-4
# Far above rounding, so that the level holds wherever the score is computed again.
_MARGIN = 1e-4
_LEAST_RISE = 1e-6
# torch 2.6 cannot compile get_args.
_MEASURES = get_args(Measure)


class Strata:
    """Four levels of a score that rises with haze: HDE, or 1 − mean transmission."""

    def __init__(self, measure: Measure, limits: Sequence[float] | None) -> None:
        check_choice("strata", measure, _MEASURES)
        usual = HDE_LIMITS if measure == "hde" else TRANSMISSION_LIMITS
        self.measure, self.limits = measure, usual if limits is None else tuple(limits)
        rising = self.limits if measure == "hde" else tuple(1 - limit for limit in self.limits)
        if len(rising) != 3 or not 0 < rising[0] < rising[1] < rising[2] < 1:
            raise InputError(
                f"limits must be three {'rising' if measure == 'hde' else 'falling'} numbers "
                f"between 0 and 1, such as {usual}; got {self.limits}."
            )
        self.edges = (0.0, *rising, rising[2] + _DENSE_REACH * (1 - rising[2]))

    def score(self, hde: Tensor, transmission: Tensor, clean: Tensor) -> Tensor:
        """What a sample's level is judged by."""
        return hde if self.measure == "hde" else mean_opacity(transmission, clean)

    def level(self, score: Tensor) -> Tensor:
        return haze_level(score, limits=self.edges[1:4])

    def goal(
        self,
        levels: Sequence[int] | Tensor,
        start: Tensor,
        generator: Generator | None,
        must_rise: bool,
    ) -> Goal:
        """Draw a level for each item, and a target in the part of it that lies above `start`."""
        choice, position = uniform((2, len(start)), start, generator).unbind()
        if isinstance(levels, Tensor):
            level = per_item("level", levels, start, minimum=0, maximum=3).flatten().long()
        else:
            level = pick(levels, choice).long()
        edges = constants(self.edges, start)
        floor, ceiling = edges.index_select(0, level), edges.index_select(0, level + 1)
        low, high = torch.maximum(floor + _MARGIN, start), ceiling - _MARGIN
        target = torch.lerp(low, high, position)
        slack = _TOLERANCE_IN_LEVELS * (high - low).abs()
        nearest = torch.maximum(target - slack, floor + _MARGIN)
        if must_rise:  # A clean image that scores within a hazy level has not reached it.
            nearest = torch.where(level > 0, nearest.maximum(start + _LEAST_RISE), nearest)
        return Goal(target, nearest.minimum(high), torch.minimum(target + slack, high))


def exact_goal(target: Tensor) -> Goal:
    return Goal(target, target - _HDE_TOLERANCE, target + _HDE_TOLERANCE)


def level_indices(level: str | int | Sequence[str | int]) -> tuple[int, ...]:
    given = [level] if isinstance(level, str | int) else level
    levels = [respelled(each, HAZE_LEVELS) for each in given]
    for each in levels or [""]:
        check_choice("level", each, range(4) if isinstance(each, int) else HAZE_LEVELS)
    return tuple(each if isinstance(each, int) else HAZE_LEVELS.index(each) for each in levels)


def mean_opacity(transmission: Tensor, image: Tensor) -> Tensor:
    """1 − the mean transmission over the bands and the valid pixels of each item."""
    if may_hold_nodata(image):
        transmission = transmission.masked_fill(image.isnan().any(-3, keepdim=True), torch.nan)
    return 1 - transmission.nanmean((-3, -2, -1))
