"""Choosing the target of a collection, and saying what was chosen."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hazegen import functional as F
from hazegen import io, metrics
from hazegen._core.checks import format_list
from hazegen._core.types import Window
from hazegen._core.warning import group_messages, silenced_warnings
from hazegen.errors import InputError
from hazegen.functional.speckle.correlated import intensity_correlations
from hazegen.functional.speckle.looks import brightness_error, has_ramp, measure_passband
from hazegen.functional.speckle.targets import CHANGE_WINDOW, window_taps
from hazegen.io.reader import open_file, read_complex
from hazegen.io.request import ReadRequest
from hazegen.io.sources.screen import grid
from hazegen.options import TargetOptions
from hazegen.targets.dates import places
from hazegen.targets.measure import SPECKLED_BELOW, Speckle, measure
from hazegen.targets.readers import SpectrumSplit, Target

# The window spans this many independent samples a side. A wider one loses towns.
_SAMPLES_A_SIDE = 2.1
_LEAST_WINDOW = 3.0
_WINDOW_OVER_STEP = 1.6
# A line of this many pixels is long enough to show how many of them make one independent sample.
_LONG_LINE = 32
# Speckle of this many looks is too faint to be worth averaging away.
_SMOOTH_FROM = 50
# Of two dates that differ, nothing tells which one changed.
_LEAST_DATES = 3
_MOST_LEFT_OUT = 0.25
_SIMULATED_SIDE = 128
# The spectrum is measured on the fullest few of some tiles from all over the scene.
_SPECTRUM_TILES = 6
_SPECTRUM_CANDIDATES = 64
_SPECTRUM_SIDE = 256
_CHECKED_TILES = 12
_FULL_TILE = 0.9
# In dB. Chance adds the second over the root of a tile's pixels.
_MOST_BRIGHTNESS_ERROR = 0.5
_CHANCE_ERROR = 20


class Choice(NamedTuple):
    target: Target
    files: list[Path]
    """One for each target scene."""
    speckle: Speckle | None
    """That of the sources."""
    looks: float | None
    """Those that the target reaches on uniform ground."""
    notes: list[str]

    def as_options(self) -> dict[str, Any]:
        target = self.target
        options: dict[str, Any] = {"target": target.kind, "target_looks": self.looks}
        if target.kind == "multilook":
            return options | {"target_window": target.window, "target_step": target.step}
        return options | {"target_window": None, "target_step": None, "target_smoothing": True}


def choose_target(files: Sequence[Path], read: ReadRequest, options: TargetOptions) -> Choice:
    with silenced_warnings():  # Later readers tell.
        if options.target == "look-pairs":
            return _look_pairs(files, read)
        speckle = measure(files, read, with_noise=options.measure_noise)
        looks = speckle and speckle.typical["looks"]
        if options.target == "source" or speckle is None:
            if options.target != "source":
                with open_file(files[0], read):  # It may say what is wrong with the file.
                    raise InputError(f"{files[0]} has too little data to measure its speckle.")
            return Choice(Target(), list(files), speckle, looks, [])
        if options.target == "auto" and speckle.looks[1] >= _SMOOTH_FROM:
            note = f"The sources have about {looks:.0f} looks, so they are the targets as they are."
            return Choice(Target(), list(files), speckle, looks, [note])
        is_tuned = options.target_window or options.target_step
        if options.target == "dates" or (options.target == "auto" and not is_tuned):
            choice = _dates(files, read, speckle, is_asked=options.target == "dates")
            if choice:
                return choice
        return _multilook(files, speckle, options)


def _multilook(files: Sequence[Path], speckle: Speckle, options: TargetOptions) -> Choice:
    window, step = _window_and_step(speckle, options)
    plain = _looks_of_mean(window_taps(window, step), speckle)
    target = Target("multilook", step, window, plain if options.target_smoothing else None)

    def uniform_ground(place: Window) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        return F.speckle_field((1, *place[2:]), generator=generator, **speckle.typical)

    side = max(16, min(_SIMULATED_SIDE, 2048 // step))
    smooth = metrics.enl(target.multilooked(uniform_ground, (0, 0, side, side), "intensity")).item()
    looks = float(f"{smooth if options.target_smoothing else plain:.2g}")
    note = (
        f"The target is the mean intensity over {window:g} x {window:g} pixels, on a grid {step} "
        f"times as coarse, which gives {plain:.0f} looks"
    )
    if options.target_smoothing:
        note += f"; where it is homogeneous it is smoothed to {looks:g}"
    target = target._replace(noise=speckle.most_noise)
    return Choice(target, list(files), speckle, looks, [f"{note}."])


def _window_and_step(speckle: Speckle, options: TargetOptions) -> tuple[float, int]:
    samples = math.sqrt(_looks_of_mean(torch.ones(_LONG_LINE), speckle) / speckle.looks[1])
    pixels_per_sample = _LONG_LINE / samples
    in_half_pixels = round(2 * _SAMPLES_A_SIDE * pixels_per_sample)
    window = options.target_window or max(_LEAST_WINDOW, in_half_pixels / 2)
    step = options.target_step or min(max(2, round(window / _WINDOW_OVER_STEP)), int(window))
    return max(window, step), step


def _dates(
    files: Sequence[Path], read: ReadRequest, speckle: Speckle, *, is_asked: bool
) -> Choice | None:
    """Choose the mean over each place's dates as the target.

    Unless `is_asked`, return None if too many scenes lack enough other dates to remove their
    speckle.
    """
    found = places(files, read, by_look=is_asked)
    least = 2 if is_asked else max(_LEAST_DATES, math.ceil(SPECKLED_BELOW / speckle.looks[1]))
    kept = [dates for dates in found if len(dates) >= least]
    alone = [date.path for dates in found if len(dates) < least for date in dates]
    if not is_asked and len(alone) > _MOST_LEFT_OUT * len(files):
        return None
    if not kept:
        raise InputError(
            "No two scenes show one place on one grid, so there are no dates to average. Bring "
            "them to one grid, as terrain correction does, or use --target multilook."
        )
    local_looks = _looks_of_mean(torch.ones(CHANGE_WINDOW), speckle)
    by_first = {each[0].path: each for each in kept}
    target = Target("dates", local_looks=local_looks, dates=by_first, noise=speckle.most_noise)
    count = median(map(len, kept))
    looks = float(f"{count * speckle.looks[1]:.2g}")
    notes = [
        f"The target is the mean intensity of about {count:g} dates, without those on which a "
        f"pixel had changed, which gives about {looks:g} looks. Places: {len(kept)}.",
    ]
    if alone:
        notes.append(f"Left out, as they have too few other dates: {format_list(alone)}.")
    return Choice(target, [Path(each[0].path) for each in kept], speckle, looks, notes)


def _look_pairs(files: Sequence[Path], read: ReadRequest) -> Choice:
    splits = {}
    problems = []
    for path in files:
        try:
            with open_file(path, read) as reader:
                splits[str(path)] = measure_split(reader)
        except InputError as error:
            if len(files) == 1:
                raise
            problems.append((path, f"Skipped: {error}"))
    notes = group_messages(problems)
    if not splits:
        raise InputError(f"No scene gives look pairs. {format_list(notes, ' ')}")
    passbands = [split.band for split in splits.values()]
    centre, reach, taper, _ = (median(values) for values in zip(*passbands, strict=True))
    notes.append(
        "Both images of a pair are noisy: they are looks from the two halves of the spectrum, "
        f"which is typically centred on {centre:.2f} cycles a pixel, {2 * reach:.2f} wide, with a "
        f"Hamming coefficient of {taper:.2f}."
    )
    return Choice(Target("look-pairs", splits=splits), list(map(Path, splits)), None, 1.0, notes)


def measure_split(reader: io.ImageReader) -> SpectrumSplit:
    """Measure the spectrum of a complex scene, and choose the axis along which to split its looks.

    The split is along the rows, which is range in most products, unless the spectrum drifts along
    them.
    """
    info = reader.info
    if not info.dtype.startswith("complex"):
        raise InputError(
            f"{info.path} is not complex, so it has no looks to split; use --target multilook."
        )
    windows = grid(info, min(_SPECTRUM_SIDE, info.height, info.width))
    step = len(windows) // _SPECTRUM_CANDIDATES + 1
    tiles = [read_complex(reader, window) for window in windows[::step]]
    fullest = sorted(tiles, key=lambda tile: -int((tile.abs() > 0).sum()))[:_SPECTRUM_TILES]
    is_vertical = has_ramp(fullest[0]) and not has_ramp(fullest[0].mT)
    sample = torch.stack(fullest)
    # A slow drift shows only between tiles that lie far apart.
    full = [tile for tile in tiles if (tile.abs() > 0).float().mean() > _FULL_TILE] or fullest[:1]
    checked = full[:: len(full) // _CHECKED_TILES + 1]
    errors = []
    for vertical in (is_vertical, not is_vertical):
        band = measure_passband(sample.mT if vertical else sample)
        by_tile = [brightness_error(each.mT if vertical else each, band) for each in checked]
        errors.append(float(np.quantile(by_tile, 0.75)))
        if errors[-1] < _MOST_BRIGHTNESS_ERROR + _CHANCE_ERROR / math.sqrt(sample[0].numel()):
            return SpectrumSplit(band, vertical)
    raise InputError(
        f"The looks of {info.path} would be {min(errors):.1f} dB too bright or too dark: its "
        "spectrum drifts across the scene, or fills under half of the band, as after oversampling. "
        "Use the product as it was delivered, or --target multilook."
    )


def _looks_of_mean(taps: Tensor, speckle: Speckle) -> float:
    """Compute the looks of a mean with these weights on both axes."""
    looks = speckle.looks[1]
    positions = torch.arange(len(taps))
    lags = (positions[:, None] - positions).abs()
    for correlation in (speckle.correlation[1], speckle.vertical_correlation[1]):
        by_lag = torch.cat(
            [torch.ones(1), intensity_correlations(torch.tensor([correlation]), len(taps))]
        )
        looks *= (taps.sum() ** 2 / (taps @ by_lag[lags] @ taps)).item()
    return looks
