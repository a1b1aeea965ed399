"""The label images of a recipe: finding that of each source, checking it, and cutting its tiles."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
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
from hazegen.io.sources.name_rules import (
    has_extension,
    path_below,
    scene_name,
    shortened_names,
    without_mask_words,
)
from hazegen.targets.readers import scaled_window

_MASK_ENDINGS = ("", "_mask", "_label")
_MASK_STRIP_ROWS = 256


def pair_with_masks(found: io.ImageFiles, masks: str) -> dict[Path, Path]:
    """Find the mask of each source by its name. A mask among the sources is no source."""
    labels = find_scenes(masks, labels=True)[0]
    if len(found.files) == 1 and Path(masks).is_file():
        return {found.files[0]: labels.files[0]}
    real = _real_paths([*found.files, *labels.files])
    exact = _by_exact_name(found, labels, real)
    loose = _by_shortened_name(found, labels, real, exact)
    paired = exact | loose
    used = {real[mask] for mask in paired.values()}
    images = [file for file in found.files if real[file] not in used]
    if not images:
        raise InputError(
            f"The names in {masks} do not tell the images from their masks; give the folder of "
            "each, or a glob."
        )
    if lacking := [str(image) for image in images if image not in paired]:
        raise InputError(
            f"{masks} has no mask for {format_list(lacking)}. A mask has its source's name, and "
            "any extension. It may end in _mask or _label, also in place of the source's last "
            "word, and may lie in a folder such as masks/ beside that of the sources."
        )
    pairs = {image: paired[image] for image in images}
    _check_unshared(pairs, guessed=loose.keys() & pairs.keys())
    return pairs


def _real_paths(files: Iterable[Path]) -> dict[Path, str]:
    """Resolve the links in each path. That is slow, so it is done once for each folder."""
    real_folder = cache(os.path.realpath)
    real = {}
    for file in files:
        folder, name = os.path.split(file)
        if file.is_symlink():
            real[file] = os.path.realpath(file)
        else:
            real[file] = os.path.join(real_folder(folder), name)  # noqa: PTH118
    return real


def _by_exact_name(
    found: io.ImageFiles, labels: io.ImageFiles, real: dict[Path, str]
) -> dict[Path, Path]:
    """Pair the sources whose mask has their whole name, alone or with one of `_MASK_ENDINGS`."""
    by_name = {
        path_below(labels.root, mask).removesuffix(mask.suffix): mask for mask in labels.files
    }
    pairs = {}
    for file in found.files:
        name = path_below(found.root, file)
        if has_extension(file) or file.suffix == ".SAFE":
            name = name.removesuffix(file.suffix)
        for ending in _MASK_ENDINGS:
            mask = by_name.get(name + ending)
            if mask and real[mask] != real[file]:
                pairs[file] = mask
                break
    return pairs


def _by_shortened_name(
    found: io.ImageFiles, labels: io.ImageFiles, real: dict[Path, str], exact: dict[Path, Path]
) -> dict[Path, Path]:
    """Pair the sources that `exact` leaves, without the words that say "image" and "mask"."""
    used = {real[mask] for mask in exact.values()}
    left = [file for file in found.files if file not in exact and real[file] not in used]
    if not left:
        return {}
    sources = {real[file] for file in found.files}
    by_scene = defaultdict(list)
    for mask in labels.files:
        name = scene_name(labels.root, mask)
        scene = without_mask_words(name)
        is_named_as_mask = scene != name.casefold()
        if is_named_as_mask or real[mask] not in sources:
            by_scene[scene].append(mask)

    pairs = {}
    for file in left:
        for scene in shortened_names(scene_name(found.root, file)):
            fitting = [mask for mask in by_scene.get(scene, ()) if real[mask] != real[file]]
            if len(fitting) > 1:
                raise InputError(
                    f"{fitting[0]} and {fitting[1]} are both named as the mask of {file}; choose "
                    "the masks with a folder or a glob."
                )
            if fitting:
                pairs[file] = fitting[0]
                break
    return pairs


def _check_unshared(pairs: dict[Path, Path], guessed: set[Path]) -> None:
    """Refuse a mask that fits several images, unless it has the whole name of each."""
    owners: dict[Path, Path] = {}
    for image, mask in pairs.items():
        owner = owners.setdefault(mask, image)
        if owner is not image and (owner in guessed or image in guessed):
            raise InputError(
                f"{mask} is named as the mask of both {owner} and {image}; give each a mask of "
                "its own name, or choose the sources with a glob."
            )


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
