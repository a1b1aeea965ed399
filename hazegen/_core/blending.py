"""Computing an image in overlapping blocks, and blending them so that no seam shows."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from hazegen._core.types import Window

Compute = Callable[[Window], Tensor]
"""Gives the (C, height, width) pixels of a window."""
Mix = Callable[[Tensor, Tensor, Tensor], Tensor]
Size = tuple[int, int]


def blended(
    size: Size, compute: Compute, block_size: Size, fade: int, mix: Mix = torch.lerp
) -> Iterator[tuple[int, int, Tensor]]:
    """Yield (top, left, pixels). Each block is computed `fade` pixels into the next."""
    height, width = size
    rows, columns = block_size
    ramp = (torch.arange(fade) + 0.5) / fade
    from_above: dict[int, Tensor] = {}
    for top in range(0, height, rows):
        from_left = torch.empty(0)
        for left in range(0, width, columns):
            extent = min(rows + fade, height - top), min(columns + fade, width - left)
            block = compute((top, left, *extent))
            if left:
                shared = from_left.shape[2]
                block[:, :, :shared] = mix(from_left, block[:, :, :shared], ramp[:shared])
            block, from_left = block[:, :, :columns], block[:, :, columns:]
            if top:
                shared = from_above[left].shape[1]
                block[:, :shared] = mix(from_above[left], block[:, :shared], ramp[:shared, None])
            from_above[left] = block[:, rows:].clone()
            yield top, left, block[:, :rows]


def blended_squares(size: Size, compute: Compute, side: int) -> Iterator[tuple[int, int, Tensor]]:
    """Blend as `blended` does, but make each window a `side` square, or all of a shorter axis."""
    # Neighbours share a quarter of a square: a margin of each is dropped, and the rest is blended.
    margin = side // 16
    fade = side // 8
    step = side - fade - 2 * margin
    height, width = size

    def from_square(window: Window) -> Tensor:
        top, left, rows, columns = window
        # A square at the border moves inwards, so that the model sees real pixels.
        square_top = max(0, min(top - margin, height - side))
        square_left = max(0, min(left - margin, width - side))
        square = compute((square_top, square_left, min(side, height), min(side, width)))
        return square.narrow(1, top - square_top, rows).narrow(2, left - square_left, columns)

    block_size = (step if height > side else height), (step if width > side else width)
    return blended(size, from_square, block_size, fade)
