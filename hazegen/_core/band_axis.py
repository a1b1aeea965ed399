"""Telling (C, H, W) from (H, W, C) by shape alone, for files, Datasets and transforms alike."""

from collections.abc import Sequence
from typing import Literal

from hazegen._core.warning import warn

Channels = Literal["first", "last"]

FEW_BANDS = 16
"""A multispectral image has no more, and few images have a side this short."""
_RGBA = 4


def likely_band_axis(shape: Sequence[int]) -> Channels | None:
    """Tell at which end three axes of these sizes have their bands; None if either end could."""
    first, middle, last = shape
    if middle == last != first:  # A square image, however small.
        return "first"
    if first == middle != last and first > _RGBA:
        return "last"
    if min(first, last) <= FEW_BANDS and first != last:
        return "first" if first < last else "last"
    if 2 * min(first, last) <= min(middle, max(first, last)):
        return "first" if first < last else "last"
    return None


def tensor_band_axis(shape: Sequence[int]) -> Channels:
    """Choose a tensor's band axis: first, unless the shape leaves no doubt that bands are last."""
    if len(shape) < 3 or shape[-3] <= FEW_BANDS:
        return "first"
    return likely_band_axis(shape[-3:]) or "first"


def array_band_axis(shape: Sequence[int], remedy: str) -> Channels:
    """Choose an array's band axis from its shape.

    In doubt the bands are last, as in OpenCV, and a warning gives the remedy.
    """
    if likely := likely_band_axis(shape[-3:]):
        return likely
    warn(f"An array of shape {tuple(shape)} is taken for (H, W, C); {remedy}.")
    return "last"
