"""Choosing the bands for `bands = "auto:K"`, by their texture."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch.nn.functional import pad

from hazegen import analysis, io
from hazegen._core.warning import silenced_warnings
from hazegen.errors import InputError, ScaleError
from hazegen.io.overview import read_overview
from hazegen.io.reader import open_file
from hazegen.io.request import Defaults, PerBand, ReadRequest
from hazegen.io.sources import collection

_SCENES_FOR_BAND_CHOICE = 4


def with_chosen_bands(
    files: Sequence[Path], read: ReadRequest, *, needs_rgb: bool
) -> tuple[ReadRequest, list[str]]:
    """Return the request with any auto:K replaced by bands, and notes on that choice."""
    first, *_ = read.bands or read.defaults.bands or [""]
    if not str(first).startswith("auto:"):
        return read, []
    count = int(str(first).removeprefix("auto:"))
    read = replace(read, bands=None, defaults=Defaults())
    cube, info = _sample_of_scenes(files, read)
    chosen = _most_textured(cube, info, count, keeps_rgb=bool(read.rgb_bands))
    read = replace(
        read,
        bands=[info.band_indices[band] for band in chosen],
        scale=_of_bands(read.scale, chosen, info.bands),
        offset=_of_bands(read.offset, chosen, info.bands),
    )
    notes = [f"Bands chosen by texture: {', '.join(info.band_names[band] for band in chosen)}."]
    has_rgb = bool(info.rgb_bands) and set(info.rgb_bands or ()) <= set(chosen)
    if needs_rgb and not has_rgb:
        stand_ins = _nearest_to_rgb(chosen, info)
        read = replace(read, rgb_bands=[info.band_indices[band] for band in stand_ins])
        notes.append(
            f"HDE takes {', '.join(info.band_names[band] for band in stand_ins)} for red, green "
            "and blue. Give --rgb-bands to keep the true ones among the chosen."
        )
    return read, notes


def _most_textured(
    cube: torch.Tensor, info: io.ImageInfo, count: int, *, keeps_rgb: bool
) -> list[int]:
    kept = sorted(set(info.rgb_bands)) if keeps_rgb and info.rgb_bands else []
    if not len(kept) <= count <= info.bands:
        raise InputError(
            f"--bands auto:{count} needs K from {max(1, len(kept))} to {info.bands}, the bands of "
            f"{info.path}. The --rgb-bands count towards K."
        )
    others = [band for band in range(info.bands) if band not in kept]
    if count > len(kept):
        kept += [others[band] for band in analysis.select_bands(cube[others], count - len(kept))]
    return sorted(kept)


def _of_bands(values: PerBand | None, chosen: list[int], count: int) -> PerBand | None:
    """Keep the chosen bands' values of a scale or an offset given for all `count` bands."""
    if isinstance(values, Sequence) and len(values) == count:
        return [values[band] for band in chosen]
    return values


def _nearest_to_rgb(chosen: list[int], info: io.ImageInfo) -> list[int]:
    """Pick the chosen bands that lie nearest to red, green and blue.

    Bands come in spectral order, so the nearest in position is the nearest in colour.
    """
    free = list(chosen)
    picked = []
    for wanted in reversed(info.rgb_bands or (2, 1, 0)):
        picked.append(min(free or chosen, key=lambda band: abs(band - wanted)))
        free = [band for band in free if band != picked[-1]]
    return picked[::-1]


def _sample_of_scenes(
    files: Sequence[Path], read: ReadRequest
) -> tuple[torch.Tensor, io.ImageInfo]:
    """Read the overviews of a few scenes, and stack them vertically with nodata between them."""
    step = max(1, len(files) // _SCENES_FOR_BAND_CHOICE)
    views = []
    infos = []
    problems = []
    # Scenes from all over the list come first, and their neighbours only if those are unreadable.
    spread_out = [path for first in range(step) for path in files[first::step]]
    for path in spread_out:
        try:
            with silenced_warnings():
                reader = open_file(path, read)
            with reader:
                views.append(read_overview(reader))
            infos.append(reader.info)
        except ScaleError:
            raise
        except InputError as error:
            problems.append(str(error))
        if len(views) == _SCENES_FOR_BAND_CHOICE:
            break
    if not views:
        raise collection.no_source_error(files[0].parent, problems)
    collection.check_bands(infos)
    if len(views) > 1:
        width = max(view.shape[2] for view in views)
        views = [pad(view, (0, width - view.shape[2], 0, 4), value=torch.nan) for view in views]
    return torch.cat(views, 1), infos[0]
