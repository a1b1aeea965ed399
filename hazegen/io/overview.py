"""A small stand-in for a large scene."""

import math

import torch
from torch import Tensor

from hazegen import io

# A scene of up to 64 MiB in float32 is read whole.
WHOLE_VALUES = 1 << 24
# A larger one is stood in for by about 16 MiB of patches.
_MOSAIC_VALUES = 1 << 22
_PATCH_SIDE = 64
# The side of the windows in which a valid pixel is looked for.
_SEARCH_SIDE = 256


def shrink_factor(info: io.ImageInfo, whole_values: int = WHOLE_VALUES) -> float:
    """Return how many of the scene's pixels lie along one of its overview's."""
    # Fields and scores take memory for each pixel, however few the bands.
    values = max(info.bands, 3) * info.height * info.width
    return 1.0 if values <= whole_values else math.sqrt(values / _MOSAIC_VALUES)


def read_overview(reader: io.ImageReader, whole_values: int = WHOLE_VALUES) -> Tensor:
    """Read the whole scene, or else a mosaic of patches from all over it.

    Patches keep the full resolution, on which HDE, speckle and texture depend.
    """
    info = reader.info
    factor = shrink_factor(reader.info, whole_values)
    if factor == 1:
        return reader.read()
    height, width = min(_PATCH_SIDE, info.height), min(_PATCH_SIDE, info.width)

    def starts(size: int, patch: int) -> list[int]:
        count = max(1, round(size / factor / patch))
        return [int((index + 0.5) * size / count - patch / 2) for index in range(count)]

    lefts = starts(info.width, width)
    rows = [
        torch.cat([reader.read((top, left, height, width)) for left in lefts], 2)
        for top in starts(info.height, height)
    ]
    mosaic = torch.cat(rows, 1)
    return _first_data(reader, *mosaic.shape[1:]) if mosaic.isnan().all() else mosaic


def has_data(reader: io.ImageReader) -> bool:
    """Read no more of the scene than it takes to find one valid pixel."""
    info = reader.info
    side = min(info.height, _SEARCH_SIDE), min(info.width, _SEARCH_SIDE)
    return not (info.has_mask and _first_data(reader, *side).isnan().all())


def _first_data(reader: io.ImageReader, height: int, width: int) -> Tensor:
    """Read the first window of this size that holds data, or else the last.

    A sliver at the edge of a swath can fall between the patches.
    """
    info = reader.info
    for top in range(0, info.height, height):
        for left in range(0, info.width, width):
            corner = min(top, info.height - height), min(left, info.width - width)
            pixels = reader.read((*corner, height, width))
            if not pixels.isnan().all():
                return pixels
    return pixels
