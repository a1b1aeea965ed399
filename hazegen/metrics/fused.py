"""HDE in one pass, for float32 images on a CPU that need no gradient."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hazegen._core.fused import are_plain, load_kernels
from hazegen._core.tensors import may_hold_nodata
from hazegen.metrics.hybrid_median import median_program

_LEAST_SIDE = 4


def load_kernel() -> Any:
    return load_kernels("hazegen.metrics.kernel")


def can_fuse(rgb: Tensor) -> bool:
    return are_plain(rgb) and min(rgb.shape[-2:]) >= _LEAST_SIDE and load_kernel() is not None


def fused_scores(batch: Tensor, gamma: float) -> Tensor:
    kernel = load_kernel()
    count, _, height, width = batch.shape
    assert kernel is not None
    # One allocation, since fresh memory pages would cost as much as the work.
    plane = height * width
    padded = (height + 4) * (width + 4)
    parts = batch.new_empty(7 * plane + 4 * padded).split([3 * plane, 3 * plane, plane, 4 * padded])
    rgb, emphasised, smooth = (part.view(-1, height, width) for part in parts[:3])
    work = parts[3].view(4, height + 4, width + 4)
    scores = batch.new_empty(count)
    weight = work[0, 2:-2, 2:-2]
    for index, image in enumerate(batch):
        work[0] = 1
        has_gaps = False
        flat = (each.reshape(-1).contiguous().numpy() for each in (image, rgb, emphasised))
        if not kernel.look_up(next(flat), _eight_bit_tables(gamma), *flat):
            torch.clamp(image, 0, 1, out=rgb)
            if has_gaps := may_hold_nodata(rgb):
                gaps = rgb.sum(0).isnan()
                weight.masked_fill_(gaps, 0)
                rgb.masked_fill_(gaps, 1)
            _curve(rgb, emphasised, gamma)
        kernel.transmission(
            rgb.numpy(),
            emphasised.numpy(),
            has_gaps,
            median_program(),
            work.numpy(),
            smooth[0].numpy(),
        )
        mean = smooth.mul_(weight).sum((1, 2)) / weight.sum() if has_gaps else smooth.mean((1, 2))
        scores[index] = 1 - mean[0]
    return scores


def _curve(rgb: Tensor, emphasised: Tensor, gamma: float) -> None:
    torch.log(rgb, out=emphasised)
    if gamma != 1:
        torch.div(emphasised, gamma, out=rgb).exp_()
    emphasised.div_(9 * gamma).exp_()


@lru_cache(maxsize=8)
def _eight_bit_tables(gamma: float) -> np.ndarray:
    """Tabulate the 256 levels of an 8-bit image, and their curved and emphasised values.

    Most images are of 8 bits, and a table spares them the logarithm.
    """
    tables = (torch.arange(256, dtype=torch.float32, device="cpu") / 255).repeat(3, 1)
    _curve(tables[1], tables[2], gamma)
    return tables.numpy()
