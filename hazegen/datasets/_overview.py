"""A small stand-in for a large scene."""

import math

import torch
from torch import Tensor

from hazegen import io

_MAX_VALUES = 1 << 24
_PATCH = 128


def shrink_factor(info: io.ImageInfo, max_values: int = _MAX_VALUES) -> float:
    """How many of the scene's pixels lie along one of its overview's."""
    return max(1.0, math.sqrt(info.bands * info.height * info.width / max_values))


def read_overview(reader: io.ImageReader, max_values: int = _MAX_VALUES) -> Tensor:
    """The whole scene, or else a mosaic of patches from all over it.

    Patches keep the full resolution, on which HDE, speckle and texture depend.
    """
    info, factor = reader.info, shrink_factor(reader.info, max_values)
    if factor == 1:
        return reader.read()
    height, width = min(_PATCH, info.height), min(_PATCH, info.width)

    def starts(size: int, patch: int) -> list[int]:
        count = max(1, int(size / factor / patch))
        return [int((index + 0.5) * size / count - patch / 2) for index in range(count)]

    lefts = starts(info.width, width)
    rows = [
        torch.cat([reader.read((top, left, height, width)) for left in lefts], 2)
        for top in starts(info.height, height)
    ]
    return torch.cat(rows, 1)
