"""The label images of a recipe: finding that of each source, checking it, and cutting its tiles."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np
from torch import Tensor

from hazegen import io
from hazegen._core.checks import format_list
from hazegen._core.files import file_stamp
from hazegen._core.types import Window
from hazegen.errors import InputError, ScaleError
from hazegen.io.ground import footprint
from hazegen.io.sources.find import find_scenes
from hazegen.targets.readers import scaled_window

_MASK_ENDINGS = ("", "_mask", "_label")
_MASK_STRIP_ROWS = 256


def pair_with_masks(found: io.ImageFiles, masks: str) -> dict[Path, Path]:
    """Find the mask of each source by its name. A mask among the sources is no source."""
    labels = find_scenes(masks, labels=True)[0]
    if len(found.files) == 1 and Path(masks).is_file():
        return {found.files[0]: labels.files[0]}
    by_name = {path.relative_to(labels.root).with_suffix(""): path for path in labels.files}

    def mask_of(path: Path) -> Path | None:
        stem = path.relative_to(found.root)
        if path.is_file() or stem.suffix == ".SAFE":
            stem = stem.with_suffix("")
        for ending in _MASK_ENDINGS:
            match = by_name.get(stem.with_name(stem.name + ending))
            if match and match.resolve() != path.resolve():
                return match
        return None

    pairs = {path: mask_of(path) for path in found.files}
    used = {mask.resolve() for mask in pairs.values() if mask}
    pairs = {path: mask for path, mask in pairs.items() if path.resolve() not in used}
    if lacking := [str(path) for path, mask in pairs.items() if mask is None]:
        raise InputError(
            f"{masks} has no mask for {format_list(lacking)}. A mask has its source's name, "
            "alone or with _mask or _label, and any extension."
        )
    return {path: mask for path, mask in pairs.items() if mask}


def _on_one_grid(mask: io.ImageInfo, info: io.ImageInfo) -> bool:
    ours, theirs = (footprint(each, (0, 0, each.height, each.width)) for each in (info, mask))
    if ours is None or theirs is None:
        return mask.transform == info.transform
    return bool(np.linalg.norm(ours - theirs, axis=1).max() < (info.pixel_size or 0) / 2)


def mask_strips(path: Path, info: io.ImageInfo) -> Iterator[bytes]:
    """Yield all the labels of a mask, and refuse one that does not lie on the image of `info`."""
    with io.open_image(path, scale=1) as reader:
        mask = reader.info
        decoded_whole = reader.resident_bytes > 0
    size = mask.height, mask.width
    if mask.crs and info.crs and not _on_one_grid(mask, info):
        raise ScaleError(
            f"The mask {path} lies on another grid than {info.path}; bring it to the image's with "
            "gdalwarp -r near."
        )
    if size != (info.height, info.width):
        raise InputError(
            f"The mask {path} is {size[0]} x {size[1]} pixels, but {info.path} is "
            f"{info.height} x {info.width}; give a mask of the same size."
        )
    rows = info.height if decoded_whole else _MASK_STRIP_ROWS
    for top in range(0, info.height, rows):
        strip = io.read_mask(path, (top, 0, min(rows, info.height - top), info.width))
        if strip.min() < -(2**31) or strip.max() >= 2**31:
            raise InputError(f"The mask {path} has labels beyond 32 bits; renumber them.")
        yield strip.numpy().tobytes()


def mask_in(path: Path, window: Window, steps: tuple[int, int]) -> Tensor:
    """Cut the labels for a window of a target, each of whose pixels covers `steps` of the mask."""
    rows, columns = steps
    top, left, height, width = scaled_window(window, rows, columns)
    whole = _whole_mask(path, file_stamp(path))
    if whole is None:
        mask = io.read_mask(path, (top, left, height, width)).int()
    else:
        mask = whole[top : top + height, left : left + width]
    # A coarser pixel takes the commonest label of those that it covers.
    cells = mask.unfold(0, rows, rows).unfold(1, columns, columns).flatten(2)
    return cells.mode(2).values


@lru_cache(maxsize=1)
def _whole_mask(path: Path, stamp: tuple[int, int]) -> Tensor | None:
    """Read the mask, if any window needs all of it decoded. `stamp` is only a key of the cache."""
    with io.open_image(path, scale=1) as reader:
        return io.read_mask(path).int() if reader.resident_bytes else None
