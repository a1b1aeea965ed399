"""Ridge regression over groups of similar patches, for repeated texture.

Each patch is rebuilt as the mix of its group's noisy patches that would best rebuild the pilot's
(Herbreteau and Kervrann 2022, NL-Ridge).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from hazegen._core.sliding import box_sum
from hazegen._core.tensors import can_inspect, constants, pad_axis

_PATCH = 8
_REACH = 15
_STRIDE = 8
_GROUP = 40
_SEARCH = 2 * _REACH + 1
_WINDOW = _PATCH + 2 * _REACH
LEAST_SIDE = 32
"""A smaller image holds too few patches."""

_CAUTION = 1.3
# On flat ground the best matches would be those that share the pilot's own noise. A fixed, uneven
# handicap on each offset, up to this share of the noise's variance, spreads them over the window.
_HANDICAP = 0.28
_HANDICAPS = [(place - _SEARCH**2 // 2) ** 2 * 0.6180339887 % 1 for place in range(_SEARCH**2)]
_HANDICAPS[_SEARCH**2 // 2] = -1  # A patch is in its own group, so that every pixel is rebuilt.
_FADE = 0.05
# A group takes about 100 kB. A CPU regresses this many of each band at once, and a GPU in all.
_CPU_GROUPS = 1 << 8
_GPU_GROUPS = 1 << 13


def regress_patches(noisy: Tensor, pilot: Tensor, covariance: Tensor) -> Tensor:
    """Denoise `noisy` by regression within groups of patches that are alike in `pilot`.

    Both images are (N, C, H, W). `covariance` is as in `shrink_haar`.
    """
    planes = torch.stack([noisy, pilot]).flatten(1, 2)
    along = covariance.repeat_interleave(noisy.shape[1], 0).narrow(2, 0, _SEARCH)
    across, down = torch.cat([along.flip(2), along.narrow(2, 1, _SEARCH - 1)], 2).unbind(1)
    by_offset = down.unsqueeze(2) * across.unsqueeze(1)
    # Groups lie on two grids from the corner, so that a block gives what the whole scene gives.
    total, weight = (
        _on_grid(planes, by_offset, 0) + _on_grid(planes, by_offset, _STRIDE // 2)
    ).unbind()
    return (total / weight).view(noisy.shape)


def _on_grid(planes: Tensor, by_offset: Tensor, shift: int) -> Tensor:
    height, width = planes.shape[-2:]
    before = _REACH + shift
    for dim, size in ((-2, height), (-1, width)):
        planes = pad_axis(planes, dim, before, _REACH + -(size + shift) % _STRIDE, "symmetric")
    rows, columns = ((side - _WINDOW) // _STRIDE + 1 for side in planes.shape[-2:])
    budget = _CPU_GROUPS if can_inspect(planes) else max(1, _GPU_GROUPS // planes.shape[1])
    down = min(rows, max(math.isqrt(budget), budget // columns))
    across = max(1, budget // down)
    sums = torch.zeros_like(planes)
    for row in range(0, rows, down):
        for column in range(0, columns, across):
            tall, wide = (
                (min(step, rest) - 1) * _STRIDE + _WINDOW
                for step, rest in ((down, rows - row), (across, columns - column))
            )
            piece, target = (
                each.narrow(2, row * _STRIDE, tall).narrow(3, column * _STRIDE, wide)
                for each in (planes, sums)
            )
            target.add_(_regress(piece.contiguous(), by_offset))
    return sums.narrow(2, before, height).narrow(3, before, width)


def _similar(pilot: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Find each group's similar patches: their places in the search window, and their weights.

    Both results are shaped (planes, rows, columns, patches).
    """
    windows = pilot.unfold(1, _WINDOW, _STRIDE).unfold(2, _WINDOW, _STRIDE)
    grid = windows.shape[:3]
    windows = windows.reshape(1, -1, _WINDOW, _WINDOW)
    own = windows.narrow(2, _REACH, _PATCH).narrow(3, _REACH, _PATCH)
    # Small values keep the expanded square accurate.
    level = own.mean((2, 3), keepdim=True)
    windows = windows - level
    own = (own - level).transpose(0, 1)
    windows = windows.contiguous(memory_format=torch.channels_last)
    products = conv2d(windows, own, groups=len(own))
    squares = box_sum(windows * windows, _PATCH) + (own * own).sum((1, 2, 3)).view(-1, 1, 1)
    distance = torch.add(squares, products, alpha=-2).relu().reshape(*grid, -1)
    handicaps = constants(_HANDICAPS, pilot) * (variance * (_HANDICAP * _PATCH**2))
    best, places = (distance + handicaps).topk(_GROUP + 1, largest=False)
    # A patch fades out as it nears the last place, so that rounding cannot flip the result.
    best, last = best.split([_GROUP, 1], 3)
    return places.narrow(3, 0, _GROUP), ((1 - best / last) / _FADE).clamp(1e-4, 1)


def _regress(planes: Tensor, by_offset: Tensor) -> Tensor:
    """Return the weighted sum of the rebuilt patches, and the sum of their weights."""
    _, count, height, width = planes.shape
    variance = by_offset.flatten(1).narrow(1, by_offset[0].numel() // 2, 1).view(-1, 1, 1, 1)
    places, weight = _similar(planes.select(0, 1).detach(), variance.detach())
    tops = places // _SEARCH
    lefts = places % _SEARCH
    plane, row, column = torch.meshgrid(
        *(torch.arange(size, device=planes.device) for size in places.shape[:3]), indexing="ij"
    )
    starts = ((plane * height + row * _STRIDE) * width + column * _STRIDE).unsqueeze(3)
    corners = (starts + tops * width + lefts).flatten()
    steps = torch.arange(_PATCH, device=planes.device)
    lines = (corners.unsqueeze(1) + steps * width).flatten()
    noisy, pilot = (
        each.flatten().unfold(0, _PATCH, 1).index_select(0, lines).view(*places.shape, -1)
        for each in planes.unbind()
    )

    share = (weight / weight.sum(3, keepdim=True)).unsqueeze(3)
    pilot = pilot - share @ pilot
    # Patches that are a few pixels apart share their noise, where speckle is correlated.
    codes = (tops * by_offset.shape[2] + lefts).int()
    centres = (by_offset[0].numel() * plane + by_offset[0].numel() // 2).int().unsqueeze(3)
    offsets = (codes + centres).unsqueeze(4) - codes.unsqueeze(3)
    table = by_offset.flatten() * (_CAUTION * _PATCH**2)
    noise = table.index_select(0, offsets.flatten()).view(offsets.shape)
    noise.diagonal(dim1=3, dim2=4).div_(weight)
    gram = pilot @ pilot.mT
    mix = torch.linalg.solve_ex(gram + noise, gram, left=False).result
    trust = weight / ((mix * mix).sum(4) + 1 / _GROUP)
    mix = mix + (1 - mix.sum(4, keepdim=True)) * share
    rebuilt = ((mix * trust.unsqueeze(4)) @ noisy).view(-1, _PATCH)

    size = count * height * width
    by_start = planes.new_zeros(size, _PATCH).index_add_(0, lines, rebuilt)
    total = planes.new_zeros(size + _PATCH)
    for step, values in enumerate(by_start.unbind(1)):
        total.narrow(0, step, size).add_(values)
    trusts = (
        planes.new_zeros(size).index_add_(0, corners, trust.flatten()).view(count, height, width)
    )
    spread = box_sum(pad(trusts, [_PATCH - 1, 0] * 2), _PATCH)
    return torch.stack([total.narrow(0, 0, size).view(spread.shape), spread])
