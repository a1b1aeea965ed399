"""Agreement between two masks, or two lines, shaped (..., H, W)."""

import math

import torch
from torch import Tensor

from hazegen._core.tensors import can_inspect
from hazegen.errors import InputError
from hazegen.metrics.fidelity import check_alike, expand_mask, ratio

_PLANE = (-2, -1)
_CPU_STEP_ELEMENTS = 1 << 18
_GPU_STEP_ELEMENTS = 1 << 25


def iou(mask: Tensor, reference: Tensor, *, valid: Tensor | None = None) -> Tensor:
    """Compute the intersection over union, |A ∩ B| / |A ∪ B|. Two empty masks score 1.

    Args:
        mask, reference: (..., H, W), boolean. In a numeric mask, values above 0.5 are inside,
            and NaN or a negative label is nodata.
        valid: Where to compare: boolean, in a shape that broadcasts to theirs.

    Returns:
        One value per mask, shaped (...); NaN if no pixel has data in both.

    Examples:
        >>> iou(torch.tensor([[True, True, False]]), torch.tensor([[True, False, False]]))
        tensor(0.5000)
    """
    first, second, has_data = _boolean_pair(mask, reference, valid)
    score = ratio((first & second).sum(_PLANE), (first | second).sum(_PLANE))
    return torch.where(has_data, score, math.nan)


def line_distance(line: Tensor, reference: Tensor, *, valid: Tensor | None = None) -> Tensor:
    """Measure the mean symmetric distance between two lines, in pixels.

    Each line gives the mean Euclidean distance from its pixels to the nearest pixel of the other,
    and the two means are averaged. It is 0 if both lines are empty, and infinite if one is.
    Arguments and shapes are those of `iou`.

    Examples:
        >>> line = torch.zeros(8, 8, dtype=torch.bool)
        >>> line[2] = True
        >>> line_distance(line, line.roll(3, 0))
        tensor(3.)
    """
    first, second, has_data = _boolean_pair(line, reference, valid)
    distance = (_mean_distance(first, second) + _mean_distance(second, first)) / 2
    return torch.where(has_data, distance, math.nan)


def _boolean_pair(
    first: Tensor, second: Tensor, valid: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return both masks, cleared wherever either lacks data, and whether each pair has any data."""
    for mask in (first, second):
        if not isinstance(mask, Tensor):
            raise InputError(
                f"Expected a torch.Tensor, got {type(mask).__name__}; use torch.as_tensor."
            )
        if mask.ndim < 2 or 0 in mask.shape[-2:]:
            raise InputError(f"Expected a mask shaped (..., H, W), got {tuple(mask.shape)}.")
    check_alike(first, second)
    known = torch.ones_like(first, dtype=torch.bool)
    if valid is not None:
        known = expand_mask("valid", valid, first)
    inside = []
    for mask in (first, second):
        if mask.dtype != torch.bool:
            labels = mask.float()
            known = known & (labels >= 0)
            mask = labels > 0.5
        inside.append(mask)
    return inside[0] & known, inside[1] & known, known.any(-1).any(-1)


def _mean_distance(source: Tensor, target: Tensor) -> Tensor:
    """Measure the mean distance from `source`'s pixels to `target`; 0 if there are none."""
    width = source.shape[-1]
    vertical = _vertical_distance(target).square_().reshape(-1, width)
    columns = torch.arange(width, dtype=vertical.dtype, device=source.device)
    if can_inspect(source):
        pixels = source.flatten().nonzero().squeeze(1)
        budget = _CPU_STEP_ELEMENTS
    else:
        # Listing the line's pixels would need a sync, so every pixel is measured.
        pixels = torch.arange(source.numel(), device=source.device)
        budget = _GPU_STEP_ELEMENTS

    distance = vertical.new_zeros(source.numel())
    for some in pixels.split(max(1, budget // width)):
        across = columns - (some % width).unsqueeze(1)
        squared = vertical.index_select(0, some // width).addcmul_(across, across)
        distance.scatter_(0, some, squared.amin(1).sqrt_())
    total = torch.where(source, distance.reshape(source.shape), 0.0).sum(_PLANE)
    return total / source.sum(_PLANE).clamp_min(1)


def _vertical_distance(mask: Tensor) -> Tensor:
    """Measure the distance to the nearest marked pixel of the column; infinite if there is none."""
    rows = torch.arange(mask.shape[-2], dtype=torch.float32, device=mask.device).unsqueeze(1)

    def since_last(marked: Tensor) -> Tensor:
        return rows - torch.where(marked, rows, -math.inf).cummax(-2).values

    return since_last(mask).minimum(since_last(mask.flip(-2)).flip(-2))
