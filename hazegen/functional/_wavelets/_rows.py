"""One level of a 1-D wavelet transform down the columns, as weighted sums of whole rows."""

from collections.abc import Callable, Hashable
from functools import lru_cache, reduce
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from hazegen._core.tensors import can_inspect, constants, pad_axis

WaveletMode = Literal["symmetric", "reflect", "constant", "periodic", "zero"]
Taps = tuple[float, ...]
_Plan = tuple[Tensor, Tensor]
"""`rows` and `weights`: row i of a result is Σₖ weights[i, k] · image[rows[i, k]]."""


def split_rows(image: Tensor, low: Taps, high: Taps, mode: WaveletMode) -> Tensor:
    """Return the low-pass rows of an (N, C, H, W) batch, and below them the high-pass rows."""
    size = image.shape[-2]
    if mode == "zero":
        image = pad(image, (0, 0, 0, 1))
    return _mix_rows(image, _split_plan, size, low, high, mode)


def merge_rows(halves: Tensor, low: Taps, high: Taps, size: int) -> Tensor:
    """Undo `split_rows`, given the synthesis filters and the original height."""
    return _mix_rows(halves, _merge_plan, size, low, high)


def _split_plan(like: Tensor, size: int, low: Taps, high: Taps, mode: WaveletMode) -> _Plan:
    length = len(low)
    before, after = length - 2, length - 2 + size % 2
    rows = torch.arange(size, device=like.device)
    if mode == "zero":
        rows = pad(rows, (before, after), value=size)
    elif mode == "periodic":
        rows = torch.arange(-before, size + after, device=like.device) % size
    else:
        rows = pad_axis(rows, 0, before, after, "replicate" if mode == "constant" else mode)
    windows = rows.unfold(0, length, 2)
    taps = constants([*low[::-1], *high[::-1]], like).view(2, 1, -1)
    return windows.repeat(2, 1), taps.expand(2, *windows.shape).reshape(-1, length)


def _merge_plan(like: Tensor, size: int, low: Taps, high: Taps) -> _Plan:
    first = torch.arange(size, device=like.device).unsqueeze(1) // 2
    windows = first + torch.arange(len(low) // 2, device=like.device)
    windows = torch.cat([windows, windows + (size + len(low) - 1) // 2], 1)
    # Even output rows meet the even taps, and odd rows the odd ones.
    phases = [tap for phase in (0, 1) for bank in (low, high) for tap in bank[phase::2][::-1]]
    taps = constants(phases, like).view(2, -1)
    return windows, taps.repeat((size + 1) // 2, 1).narrow(0, 0, size)


def _mix_rows(image: Tensor, plan: Callable[..., _Plan], *arguments: Hashable) -> Tensor:
    if not can_inspect(image) or image.requires_grad:
        rows, weights = plan(image, *arguments)
        taps = zip(rows.unbind(1), weights.split(1, 1), strict=True)
        return reduce(torch.add, (image.index_select(-2, row) * weight for row, weight in taps))

    # One fused pass, several times faster than a convolution, but not twice differentiable.
    items, bands, height, width = image.shape
    rows, weights = _cpu_plan(plan, image.dtype, *arguments)
    count = len(rows)
    if items * bands != 1:
        first_rows = height * torch.arange(items * bands, device="cpu").view(-1, 1, 1)
        rows, weights = (first_rows + rows).flatten(0, 1), weights.repeat(items * bands, 1)
    table = image.reshape(-1, width).contiguous()
    mixed = embedding_bag(rows, table, per_sample_weights=weights, mode="sum")
    return mixed.view(items, bands, count, width)


@lru_cache(maxsize=64)
def _cpu_plan(plan: Callable[..., _Plan], dtype: torch.dtype, *arguments: Hashable) -> _Plan:
    return plan(torch.empty((), dtype=dtype, device="cpu"), *arguments)
