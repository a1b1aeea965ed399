"""The waterline chain, block by block: filter, threshold, clean, label and select."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hazegen._core.files import Progress
from hazegen._core.types import Window
from hazegen.analysis.water.bodies import (
    Bits,
    Regions,
    bodies_of,
    chosen_bodies,
    credible_bodies,
    keep,
    without_small_islands,
)
from hazegen.analysis.water.brightness import Brightness, enlarge, to_decibels
from hazegen.analysis.water.settings import WaterSettings
from hazegen.analysis.water.threshold import PRIOR_REACH, ShoreEvidence, Split, choose_split, survey

Read = Callable[[Window], Tensor]

_BLOCK = 2048
_SAMPLED_BLOCKS = 9
_SAMPLED_SIDE = 512
_KEPT_VALUES = 1 << 22
_LEAST_AREA = 10
_WINDOWS_IN_A_BODY = {"auto": 2, "paper": 4}


class WaterMap(NamedTuple):
    """As `WaterDetection`, for a scene of any size."""

    water: Bits
    valid: Bits
    bodies: Regions
    threshold: float
    reason: str | None
    is_picture: bool


class _Block(NamedTuple):
    level: np.ndarray
    """Multilooked, with its margin."""
    valid: np.ndarray
    corner: tuple[int, int]
    """Of `level`, in multilooked pixels."""
    inner: tuple[slice, slice]
    """The block within its margin, at full size."""


def find_water(
    read: Read, shape: tuple[int, int], settings: WaterSettings, progress: Progress | None = None
) -> WaterMap:
    """Map the water of a scene, block by block.

    `read` gives the (C, h, w) pixels of a (top, left, height, width) window.
    """
    brightness = Brightness(_sample(read, shape), settings)
    factor = brightness.factor
    side = brightness.window
    windows = _windows(shape, 8 * factor)
    report = progress if progress and len(windows) > 1 else lambda stage, done, total: None

    @lru_cache(maxsize=1)
    def block_at(window: Window) -> _Block:
        margin = factor * math.ceil(4 * (PRIOR_REACH + 1) * side)
        top, left = (max(start - margin, 0) for start in window[:2])
        bottom, right = (
            min(window[axis] + window[axis + 2] + margin, shape[axis]) for axis in (0, 1)
        )
        sides = (top == 0, bottom == shape[0], left == 0, right == shape[1])
        level, valid = brightness.decibels(read((top, left, bottom - top, right - left)), sides)
        above = window[0] - top
        before = window[1] - left
        inner = slice(above, above + window[2]), slice(before, before + window[3])
        return _Block(level, valid, (top // factor, left // factor), inner)

    small = (-(-shape[0] // factor), -(-shape[1] // factor))
    if settings.has_rule:
        surveys = []
        step = math.prod(small) // _KEPT_VALUES + 1
        for done, window in enumerate(windows, 1):
            block = block_at(window)
            own = block.level[
                tuple(slice(part.start // factor, -(-part.stop // factor)) for part in block.inner)
            ]
            surveys.append(
                survey(own, (window[0] // factor, window[1] // factor), side, settings, step)
            )
            report("Finding shores", done, len(windows))
        seen = ShoreEvidence(*map(np.concatenate, zip(*surveys, strict=True)))
        split = choose_split(seen, small, brightness, settings)
    else:
        split = Split(to_decibels(float(settings.threshold or 0), settings.domain))

    water = Bits(shape)
    sure = Bits(shape)
    valid = Bits(shape)
    for done, window in enumerate(windows, 1):
        block = block_at(window)
        valid.put(block.valid[block.inner], *window[:2])
        if isinstance(split, Split):
            margin = split.margin(block.level, block.corner)
            eased = split.eased(margin, side)
            for bits, above in (
                (water, eased),
                (sure, margin + split.sure if split.sure else eased),
            ):
                below = enlarge(above, factor, block.valid.shape) < 0
                bits.put((below & block.valid)[block.inner], *window[:2])
        report("Marking water", done, len(windows))

    reason = split if isinstance(split, str) else "No pixel is darker than the threshold."
    if water.count():
        min_area = settings.min_area
        if min_area is None:
            min_area = max(
                _LEAST_AREA,
                min(
                    round(_WINDOWS_IN_A_BODY[settings.method] * (factor * side) ** 2),
                    valid.count() // 16,
                ),
            )
        water = without_small_islands(credible_bodies(water, sure, min_area), valid, min_area)
        reason = f"Every dark area is smaller than the minimum of {min_area} pixels."
    water, bodies = _selected(water, settings)
    threshold = math.nan if isinstance(split, str) else float(brightness.value(split.threshold))
    is_picture = brightness.stretch is not None
    return WaterMap(
        water, valid, bodies, threshold, None if bodies.areas.any() else reason, is_picture
    )


def _selected(water: Bits, settings: WaterSettings) -> tuple[Bits, Regions]:
    bodies = bodies_of(water)
    labels, points = settings.selection
    labels = [1] if settings.select == "largest" else labels
    if not (bodies.areas.any() and (labels or points)):
        return water, bodies
    kept = keep(bodies, chosen_bodies(bodies, water.shape, labels, points), water.shape)
    return kept, bodies_of(kept)


def _windows(shape: tuple[int, int], multiple: int) -> list[Window]:
    """Cut the scene into blocks of nearly one size, which start at multiples of `multiple`."""
    spans = []
    for size in shape:
        step = math.ceil(size / max(1, round(size / _BLOCK)) / multiple) * multiple
        spans.append([(start, min(step, size - start)) for start in range(0, size, step)])
    return [
        (top, left, height, width) for (top, height), (left, width) in itertools.product(*spans)
    ]


def _sample(read: Read, shape: tuple[int, int]) -> Tensor:
    """Read a sample of the scene, or the whole scene if it is one block.

    The sample is patches with data from all over the scene, side by side.
    """
    windows = _windows(shape, 1)
    if len(windows) == 1:
        return read(windows[0])
    patches = []
    for index in np.random.default_rng(0).permutation(len(windows)):
        pixels = read(windows[index])
        rows, columns = (min(_SAMPLED_SIDE, size) for size in shape)
        pixels = torch.nn.functional.pad(
            pixels, (0, -pixels.shape[2] % columns, 0, -pixels.shape[1] % rows), value=math.nan
        )
        cells = pixels.unfold(1, rows, rows).unfold(2, columns, columns).flatten(1, 2)
        # A flat margin counts for less than data, though for more than nothing.
        data = cells.isfinite().sum((0, 2, 3)) + 4 * (cells.diff().abs() > 0).sum((0, 2, 3))
        fullest = (data >= 0.9 * data.max()).nonzero().flatten()
        patch = cells[:, fullest[len(fullest) // 2]].clone()
        if data.any():
            patches.append(patch)
        if len(patches) == _SAMPLED_BLOCKS:
            break
    return torch.cat(patches or [patch], 2)
