"""What the metrics that compare two images share."""

import torch
from torch import Tensor

from hazegen._core.tensors import broadcasts_to, fold
from hazegen.errors import InputError


def fold_pair(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Both images as (N, C, H, W), in one working dtype."""
    (first_batch, _), (second_batch, _) = fold(first), fold(second)
    check_alike(first, second)
    dtype = torch.promote_types(first_batch.dtype, second_batch.dtype)
    return first_batch.to(dtype), second_batch.to(dtype)


def check_alike(first: Tensor, second: Tensor) -> None:
    if first.shape != second.shape:
        raise InputError(
            f"Cannot compare shapes {tuple(first.shape)} and {tuple(second.shape)}; "
            "crop, resize or expand one to match the other."
        )
    if first.device != second.device:
        raise InputError(
            f"Cannot compare tensors on {first.device} and {second.device}; move one with .to()."
        )


def expand_mask(name: str, mask: Tensor, like: Tensor) -> Tensor:
    """A boolean option in the shape, and on the device, of `like`."""
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        found = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise InputError(f"{name} must be a boolean tensor, got {found}; convert it.")
    if not broadcasts_to(mask, like):
        raise InputError(
            f"{name} is shaped {tuple(mask.shape)}, which does not broadcast to "
            f"{tuple(like.shape)}; give it the same height and width."
        )
    return mask.to(like.device).expand(like.shape)


def mean_where(values: Tensor, mask: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The mean where `mask` holds, keeping the axes; NaN if it holds nowhere."""
    return torch.where(mask, values, 0.0).sum(dims, keepdim=True) / mask.sum(dims, keepdim=True)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient in which equal terms give 1, even if both are 0 or infinite."""
    return torch.where(numerator == denominator, 1.0, numerator / denominator)
