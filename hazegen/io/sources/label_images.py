"""Telling label images from imagery by their pixels, whatever they and their folders are called."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TypeVar

import numpy as np

from hazegen._core.warning import silenced_warnings
from hazegen.errors import InputError
from hazegen.io.formats.base import RasterSource, reading
from hazegen.io.formats.detect import open_file_source
from hazegen.io.formats.patches import patch_path

_Member = TypeVar("_Member")

# Labels are never stored with loss.
_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif")
# More distinct values than this are taken for imagery.
_MOST_CLASSES = 32
# Segmentation datasets give this number to the pixels that have no label.
_IGNORED_CLASS = 255
# The share of pixels that equal the next in their row, for class numbers and for colour codes.
_FLAT_NUMBERS = 0.6
_FLAT_COLOURS = 0.9
# Calm water in 8 bits may have as few colours, but they lie close together.
_LEAST_CONTRAST = 64
# A series may have thousands of files, so at most this many are opened.
_EXAMINED_OF_A_SERIES = 8
# A last word names a series of files if one in this many of its folder's files has it.
_FILES_FOR_A_WORD = 5


def label_images(files: Iterable[Path]) -> set[Path]:
    """Find the files that hold labels. Each series of files is judged by a few of them."""
    found: set[Path] = set()
    with silenced_warnings():  # Whoever reads a file will give its warnings.
        for series in _series(files):
            if _holds_labels(spread_sample(series)):
                found.update(series)
    return found


def holds_label_patches(file: Path, count: int) -> bool:
    """Tell whether the `count` patches of a file are label images, judging by a few of them."""
    with silenced_warnings():
        return _holds_labels([patch_path(file, index) for index in spread_sample(range(count))])


def spread_sample(series: Sequence[_Member]) -> Sequence[_Member]:
    """Pick the few members by which a series is judged."""
    return series[:: len(series) // _EXAMINED_OF_A_SERIES + 1]


def looks_like_labels(source: RasterSource) -> bool:
    """Tell whether an image has flat areas of a few class numbers or colours."""
    patches = _patches(source)
    return patches is not None and _are_labels(patches)


def _series(files: Iterable[Path]) -> list[list[Path]]:
    """Group the files by folder, format and any common last word, as in "17_seg.png"."""
    words = {
        path: re.split("[^a-z]", path.stem.lower())[-1]
        for path in sorted(files)
        if path.suffix.lower() in _SUFFIXES
    }
    in_folder = Counter(path.parent for path in words)
    with_word = Counter((path.parent, word) for path, word in words.items())
    series = defaultdict(list)
    for path, word in words.items():
        is_common = _FILES_FOR_A_WORD * with_word[path.parent, word] >= in_folder[path.parent]
        series[path.parent, path.suffix, word if is_common else ""].append(path)
    return list(series.values())


def _holds_labels(files: Sequence[Path]) -> bool:
    """Tell whether these files are label images.

    An image of one value may be a label of one class, so it counts neither way.
    """
    has_labels = False
    for path in files:
        try:
            with closing(open_file_source(path)) as source, reading(path):
                patches = _patches(source)
        except InputError:
            return False
        if patches is None:
            return False
        if (patches != patches[:, :1, :1]).any():
            if not _are_labels(patches):
                return False
            has_labels = True
    return has_labels


def _patches(source: RasterSource) -> np.ndarray | None:
    """Read (C, H, W) patches, one above the other; None if labels are not stored like this."""
    # Colour codes with alpha have the most bands.
    if source.count > 4 or source.dtype.kind not in "uif" or source.width < 2:
        return None
    bands = range(3 if source.count >= 3 else 1)
    patches = np.concatenate([source.read(bands, each) for each in source.sample_windows()], 1)
    return patches if (patches == patches.round()).all() else None


def _are_labels(patches: np.ndarray) -> bool:
    """Tell whether patches hold class numbers or colour codes.

    Class numbers are small and grey; colour codes are flatter, and lie far apart.
    """
    flat = (patches[..., 1:] == patches[..., :-1]).all(0).mean()
    if flat < _FLAT_NUMBERS:
        return False
    values = np.unique(patches).astype(np.float64)
    if not 1 < len(values) <= _MOST_CLASSES:
        return False
    is_grey = (patches == patches[0]).all()
    if is_grey and values[values != _IGNORED_CLASS].max() < _MOST_CLASSES:
        return True
    are_bytes = values[0] >= 0 and values[-1] <= _IGNORED_CLASS
    return bool(are_bytes and flat > _FLAT_COLOURS and values[-1] - values[0] >= _LEAST_CONTRAST)
