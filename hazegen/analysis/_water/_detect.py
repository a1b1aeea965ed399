"""The waterline chain: filter, threshold, clean, label, select and outline."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from hazegen._core.checks import check_choice
from hazegen._core.domains import Domain, check_domain
from hazegen._core.tensors import check_range
from hazegen.errors import InputError
from hazegen.options import WaterOptions, bounds

from .._inputs import as_bands
from . import _bodies, _brightness
from ._edges import EdgeOperator, mask_edges
from ._threshold import Split, split_at_shores, split_histogram

_BOUNDS = bounds(WaterOptions)
Method = Literal["auto", "paper"]
ThresholdRule = Literal["midpoint", "derivative", "em", "valley"]
Selection = Literal["all", "largest"]

_PAPER_MULTILOOK = 2
_PAPER_WINDOW = 7
_WINDOW_AFTER_MULTILOOK = 4
_LEAST_AREA = 10


class WaterDetection(NamedTuple):
    """The result of `detect_water`. Tensors are on the image's device, and maps have its size.

    Attributes:
        mask: (H, W) bool, true on water.
        line: (H, W) bool, true on both sides of the shore.
        threshold: The filtered brightness at which water ends, in the image's domain; for several
            bands, of their mean in dB. NaN if none was found.
        valid: (H, W) bool, false on nodata.
        labels: (H, W) int64: 0 off the water, and the bodies numbered from 1, largest first.
        areas: (bodies,) int64: the pixels of label 1, label 2 and so on.
        reason: Why the mask is empty, or None if it is not.
    """

    mask: Tensor
    line: Tensor
    threshold: float
    valid: Tensor
    labels: Tensor
    areas: Tensor
    reason: str | None


def detect_water(
    image: Tensor,
    *,
    domain: Domain = "amplitude",
    method: Method = "auto",
    multilook: int | None = None,
    window: int | None = None,
    threshold: ThresholdRule | float | None = None,
    min_contrast: float = 6.0,
    calibrated: bool | None = None,
    min_area: int | None = None,
    select: Selection = "all",
    labels: Sequence[int] | None = None,
    points: Sequence[Sequence[float]] | None = None,
    edge: EdgeOperator = "difference",
) -> WaterDetection:
    """Find open water, which is dark, and its shoreline in a SAR image.

    Water is where the despeckled brightness lies below a threshold. The "paper" method is the
    chain of the Korea Aerospace Research Institute (Aerospace Engineering and Technology 10(2)):
    multilook, Lee filter, and a split of the whole histogram. The "auto" method smooths in dB as
    far as the measured speckle demands, takes the threshold from the tiles that straddle a shore,
    and drops bodies paler than the scene's open water. The work is done on the CPU.

    Args:
        image: (H, W) or (C, H, W), in `domain`. Polarisations are averaged in dB. NaN is nodata,
            and so is a solid margin of zeros.
        multilook: The side of the blocks that are averaged first. None: 2 for "paper", else
            from the speckle.
        window: The filter's side in multilooked pixels, odd; 1 filters nothing. None: 7 for
            "paper", else from the speckle.
        threshold: A value in `domain`, or a rule: "midpoint" between water and land (the
            default of "auto"), the histogram's "derivative" (the default of "paper"), the
            crossing of an "em" fit, or the "valley" between the peaks.
        min_contrast: How many dB water must lie below land for a rule to accept it.
        calibrated: Whether values are σ⁰, which lets "auto" recognise a scene that is all water
            and refuse water that is too bright. None guesses from the values; with False,
            scaling the image changes nothing.
        min_area: Bodies and islands of fewer pixels are removed. None: four filter windows.
        select: Keep "all" bodies, or the "largest".
        labels: Keep these bodies, numbered as in the result without a selection.
        points: Keep the bodies at these (x, y) pixel positions, besides those in `labels`.
        edge: The operator that draws the line; see `mask_edges`.

    Raises:
        InputError: If every pixel is nodata, or a label or point names no body.

    Example:
        >>> amplitude = torch.full((64, 64), 300.0)
        >>> amplitude[:, :20] = 60
        >>> water = detect_water(amplitude)
        >>> water.areas.tolist(), water.line[0].nonzero().flatten().tolist()
        ([1280], [19, 20])
    """
    bands = as_bands(image).cpu()
    if threshold is None:
        threshold = "derivative" if method == "paper" else "midpoint"
    _check_chain(domain, method, multilook, window, threshold, min_contrast, min_area)
    check_choice("select", select, get_args(Selection))
    check_choice("edge", edge, get_args(EdgeOperator))
    labels = [] if labels is None else list(labels)
    points = [] if points is None else list(points)
    if select == "largest":
        if labels or points:
            raise InputError("Select the largest body, or bodies by label and point; not both.")
        labels = [1]

    scene = _brightness.prepare(bands, domain)
    decibels, factor, side = _despeckle(scene, method, multilook, window)
    if not isinstance(threshold, str):
        split: Split | str = Split(_brightness.to_decibels(threshold, domain))
    elif method == "paper":
        values = decibels.mean(0).numpy()
        split = split_histogram(values[np.isfinite(values)], threshold, min_contrast)
    else:
        split = split_at_shores(decibels, threshold, side, min_contrast, calibrated)

    valid = scene.valid.numpy()
    if isinstance(split, str):
        water, value, reason = np.zeros_like(valid), math.nan, split
    else:
        level = _brightness.enlarge(decibels.mean(0), factor, scene.valid.shape).numpy()
        if min_area is None:
            min_area = max(_LEAST_AREA, min(round(4 * (factor * side) ** 2), valid.sum() // 16))
        water, reason = _find_bodies(level, valid, split, min_area)
        value = _brightness.from_decibels(split.threshold, domain)

    bodies, areas = _bodies.number_bodies(water)
    if len(areas) and (labels or points):
        kept = _bodies.chosen_labels(bodies, len(areas), labels, points)
        bodies, areas = _bodies.keep_bodies(bodies, areas, kept)
    mask = torch.from_numpy(bodies > 0).to(image.device)
    has_data = scene.valid.to(image.device)
    return WaterDetection(
        mask=mask,
        line=mask_edges(mask, operator=edge, valid=has_data),
        threshold=value,
        valid=has_data,
        labels=torch.from_numpy(bodies).to(image.device),
        areas=torch.from_numpy(areas).to(image.device),
        reason=None if len(areas) else reason,
    )


def _despeckle(
    scene: _brightness.Scene, method: Method, factor: int | None, window: float | None
) -> tuple[Tensor, int, float]:
    """The filtered bands in dB, with the multilook factor and the window that made them."""
    if method == "paper":
        factor, window = factor or _PAPER_MULTILOOK, int(window or _PAPER_WINDOW)
        return _brightness.lee_decibels(scene, factor, window), factor, window
    if factor is None or window is None:
        span = _brightness.speckle_span(scene)
        factor = factor or max(1, round(span / (window or _WINDOW_AFTER_MULTILOOK)))
        window = window or max(1.0, span / factor)
    return _brightness.smooth_decibels(scene, factor, window), factor, window


def _find_bodies(
    level: np.ndarray, valid: np.ndarray, split: Split, min_area: int
) -> tuple[np.ndarray, str]:
    """The water, and the reason to give if there is none."""
    water = (level < split.threshold) & valid
    if not water.any():
        return water, "No pixel is darker than the threshold."
    if math.isfinite(split.pale):
        water = _bodies.remove_pale_bodies(water, level, split.pale)
    reason = f"Every dark area is smaller than the minimum of {min_area} pixels."
    return _bodies.remove_small_objects(water, valid, min_area), reason


def _check_chain(
    domain: str,
    method: str,
    multilook: int | None,
    window: int | None,
    threshold: str | float,
    min_contrast: float,
    min_area: int | None,
) -> None:
    check_domain(domain)
    check_choice("method", method, get_args(Method))
    check_range("min_contrast", min_contrast, **_BOUNDS["min_contrast"])
    for name, value in {"multilook": multilook, "window": window, "min_area": min_area}.items():
        if value is not None:
            if not isinstance(value, Integral):
                raise InputError(f"{name} must be a whole number, got {value!r}.")
            check_range(name, value, **_BOUNDS[name])
    if window is not None and window % 2 == 0:
        raise InputError(f"window must be odd, got {window}; use {window - 1} or {window + 1}.")
    if isinstance(threshold, Real):
        check_range(f"A threshold in {domain}", threshold, above=None if domain == "db" else 0)
        return
    check_choice("threshold", threshold, get_args(ThresholdRule))
    if method == "paper" and threshold == "midpoint":
        raise InputError("The paper has no midpoint rule; use derivative, em, valley or a number.")
