"""Scoring and hazing image files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import grid_sample

from hazegen import io, metrics
from hazegen._recipe import HazeOptions
from hazegen.io._info import Window
from hazegen.transforms import RandomHaze

from .._degradations import check_optical, hde_arguments, make_haze
from .._overview import read_overview, shrink_factor
from ._blocks import Blocks, blended_blocks, with_context, write_blocks
from ._jobs import Job, open_scene, with_data

_MAX_SCORED_VALUES = 1 << 26
_JPEG_BLOCK = 16
_LENGTHS = ("cloud_size", "cloud_size_m", "shadow_offset")


class Score(NamedTuple):
    hde: float
    level: str
    estimated: bool


def score_scene(path: Path, read: Mapping[str, Any]) -> Score:
    with open_scene(path, read) as reader:
        scoring = hde_arguments(reader.info)
        pixels = with_data(read_overview(reader, _MAX_SCORED_VALUES), path)
    check_optical(pixels, reader.info)
    score = metrics.hde(pixels, **scoring)
    estimated = shrink_factor(reader.info, _MAX_SCORED_VALUES) > 1
    return Score(score.item(), metrics.HAZE_LEVELS[metrics.haze_level(score)], estimated)


def haze_scene(
    job: Job,
    read: Mapping[str, Any],
    options: HazeOptions,
    *,
    level: str | None,
    hde: tuple[float, float] | None,
    seed: int,
) -> list[str]:
    """Write the hazy image, and return remarks on it.

    A large scene's haze is drawn and solved on its overview, then enlarged block by block.
    """
    with open_scene(job.source, read) as reader:
        info, generator, factor = reader.info, job.generator(seed), shrink_factor(reader.info)
        scoring = hde_arguments(info) if level or hde else {}
        haze = make_haze(_shrunk(options, factor), info, level=level, hde=hde, **scoring)
        pixels = with_data(read_overview(reader), job.source)
        check_optical(pixels, info)
        if info.eight_bit:
            valid = ~pixels.isnan()
            counts = (pixels.nan_to_num() * 255).round().byte()
            hazy, record = haze.degrade(counts, generator=generator, valid=valid)
            hazy = torch.where(valid, hazy / 255, torch.nan)
        else:
            hazy, record = haze.degrade(pixels, generator=generator)
        blocks: Blocks = [(0, 0, hazy)]
        if factor > 1:
            del pixels, hazy
            blocks = _hazy_blocks(reader, haze, record, options.blur, generator)
        remarks = write_blocks(job, info, blocks)
    return [f"density {record['density']:.3g}", *_outcome(record, level, hde, factor > 1), *remarks]


def _shrunk(options: HazeOptions, factor: float) -> HazeOptions:
    if factor == 1:
        return options
    spans = {name: getattr(options, name) for name in _LENGTHS}
    lengths = {name: (span[0] / factor, span[1] / factor) for name, span in spans.items() if span}
    return options.model_copy(
        update=lengths | {"misregistration": options.misregistration / factor}
    )


def _hazy_blocks(
    reader: io.ImageReader,
    haze: RandomHaze,
    record: dict[str, Tensor],
    blur: float,
    generator: Generator,
) -> Blocks:
    info = reader.info

    def compute(window: Window) -> Tensor:
        top, left, height, width = window
        y = (2 * torch.arange(top, top + height) + 1) / info.height - 1
        x = (2 * torch.arange(left, left + width) + 1) / info.width - 1
        grid = torch.stack(torch.meshgrid(x, y, indexing="xy"), -1)[None]
        local = {
            name: grid_sample(record[name][None], grid, "bilinear", "border", False)[0]
            for name in record.keys() & {"transmission", "shade"}
        }
        if "noise_field" in record:
            local["noise_field"] = torch.randn(info.bands, height, width, generator=generator)
        return haze.replay(reader.read(window), record | local)

    def keep_later(earlier: Tensor, later: Tensor, weight: Tensor) -> Tensor:
        return later  # The blocks agree but for their noise, which a blend would soften.

    margin = _JPEG_BLOCK * (2 + int(4 * blur) // _JPEG_BLOCK)
    return blended_blocks(info, with_context(info, compute, margin), keep_later)


def _outcome(
    record: dict[str, Tensor], level: str | None, hde: tuple[float, float] | None, estimated: bool
) -> list[str]:
    if "hde" not in record:
        return []
    reached, score = metrics.HAZE_LEVELS[record["level"]], record["hde"].item()
    remarks = [f"HDE {'about ' * estimated}{score:.4f} ({reached})"]
    if level not in (None, reached) or (hde and not hde[0] - 0.001 <= score <= hde[1] + 0.001):
        remarks.append(f"the nearest possible, as the clean image scores {record['hde_clean']:.4f}")
    return remarks
