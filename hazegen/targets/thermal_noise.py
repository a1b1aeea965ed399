"""Measuring the thermal noise that was subtracted from calibrated scenes.

Such a scene is (σ + N)·speckle − N, clipped just above 0. Its dark ground has many pixels that are
nearly black, which multilooked speckle alone almost never gives, and their share tells N / σ.
"""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

_CELL = 8
_AREA = 15
_DARK_SHARE = 0.1
_LEAST_CELLS = 16
# Noise lies under -20 dB in calibrated products, and leaves no trace on far brighter ground.
_BRIGHTEST_GROUND = 10 ** (-18 / 10)
# An estimate far above that comes from sharp texture, such as a shore within the cells.
_LOUDEST_NOISE = 10 ** (-15 / 10)
# A pixel under this share of the median of its cell is nearly black.
_NEARLY_BLACK = 0.05
# Texture adds to the nearly black pixels of speckle, but not so many.
_LEAST_BLACK_SHARE = 0.004
_LEAST_EXCESS = 8


class _DarkGround(NamedTuple):
    level: float
    """Its median intensity."""
    black_share: float


def removed_noise(tiles: Sequence[Tensor], speckle: Tensor) -> list[float]:
    """Estimate the intensity subtracted from each (C, H, W) tile whose darkest band shows it.

    The list is empty unless those tiles outnumber the ones that are as dark and show none.

    Args:
        speckle: An (H, W) field of speckle like that of the tiles.
    """
    cells = _cells(speckle)
    plain = (cells / cells.median(-1, keepdim=True).values).flatten()
    by_chance = (plain < _NEARLY_BLACK).float().mean().item()
    least = max(_LEAST_BLACK_SHARE, _LEAST_EXCESS * by_chance)

    grounds = [ground for tile in tiles if (ground := _darkest_ground(tile))]
    showing = [ground for ground in grounds if ground.black_share > least]
    if not showing:
        return []
    level = median(ground.level for ground in showing)
    against = sum(ground.black_share <= least and ground.level <= level for ground in grounds)
    if len(showing) <= against:
        return []
    estimates = (_noise(ground, plain) for ground in showing)
    return [noise for noise in estimates if noise < _LOUDEST_NOISE]


def bright_ground(plane: Tensor) -> Tensor:
    """Return an (H, W) intensity with NaN wherever noise may be a large part of it."""
    valid = plane.isfinite()
    sums = avg_pool2d(torch.stack([plane.where(valid, 0), valid.float()]), _AREA, 1, _AREA // 2)
    return plane.where(sums[0] > _BRIGHTEST_GROUND * sums[1], torch.nan)


def _noise(ground: _DarkGround, plain: Tensor) -> float:
    """Solve (nearly black + N) / (level + N) = the same quantile of plain speckle, for N."""
    quantile = plain.quantile(ground.black_share).item()
    return ground.level * (quantile - _NEARLY_BLACK) / (1 - quantile)


def _cells(plane: Tensor) -> Tensor:
    return plane.unfold(0, _CELL, _CELL).unfold(1, _CELL, _CELL).flatten(2)


def _darkest_ground(tile: Tensor) -> _DarkGround | None:
    grounds = [ground for plane in tile if (ground := _dark_ground(plane))]
    return min(grounds) if grounds and min(grounds).level < _BRIGHTEST_GROUND else None


def _dark_ground(plane: Tensor) -> _DarkGround | None:
    """Measure the cells with the darkest surroundings, which lie away from any shore."""
    cells = _cells(plane)
    levels = cells.median(-1).values
    surroundings = max_pool2d(levels.nan_to_num(torch.inf)[None], 3, 1, 1)[0]
    usable = surroundings.isfinite() & (levels > 0)
    count = max(_LEAST_CELLS, int(_DARK_SHARE * usable.sum()))
    if usable.sum() < count:
        return None
    darkest = surroundings[usable].argsort(stable=True)[:count]
    cells = cells[usable][darkest]
    levels = levels[usable][darkest]
    is_black = cells < _NEARLY_BLACK * levels[:, None]
    return _DarkGround(levels.median().item(), is_black.float().mean().item())
