"""The shoreline, as pixels and as vectors."""

from collections.abc import Callable
from typing import Literal, get_args

import contourpy
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hazegen._core.checks import check_choice
from hazegen._core.tensors import broadcasts_to
from hazegen.analysis.water.bodies import strips
from hazegen.errors import InputError

EdgeOperator = Literal["difference", "homogeneity"]
ReadRows = Callable[[slice], np.ndarray]

_HALF_OF_THE_NEIGHBOURS = ((0, 1), (1, -1), (1, 0), (1, 1))


def mask_edges(
    mask: Tensor, *, operator: EdgeOperator = "difference", valid: Tensor | None = None
) -> Tensor:
    """Mark the pixels on both sides of a mask's boundary.

    In each 3 × 3 window, "difference" takes the largest of the four differences between opposite
    neighbours, and "homogeneity" the largest of the eight between the centre and a neighbour.
    A pair with a pixel outside the image or outside `valid` is left out, so neither is an edge.

    Args:
        mask: (..., H, W) bool.
        valid: Where there is data: bool, in a shape that broadcasts to the mask's.

    Examples:
        >>> mask_edges(torch.tensor([[True, True, False, False]])).int()
        tensor([[0, 1, 1, 0]], dtype=torch.int32)
    """
    check_choice("operator", operator, get_args(EdgeOperator))
    for given in (mask,) if valid is None else (mask, valid):
        if not isinstance(given, Tensor) or given.dtype != torch.bool or given.ndim < 2:
            raise InputError("Expected a boolean tensor shaped (..., H, W); try `labels == 1`.")
    if valid is None:
        valid = torch.ones_like(mask)
    if not broadcasts_to(valid, mask):
        raise InputError(f"valid is {tuple(valid.shape)}; use the mask's {tuple(mask.shape)}.")
    height, width = mask.shape[-2:]
    # Inside is 1, outside −1 and unknown 0, so only a true crossing has a negative product.
    signs = pad((2 * mask.to(torch.int8) - 1) * valid, (1, 1, 1, 1))

    def neighbour(down: int, right: int) -> Tensor:
        return signs.narrow(-2, 1 + down, height).narrow(-1, 1 + right, width)

    edges = torch.zeros_like(mask)
    for down, right in _HALF_OF_THE_NEIGHBOURS:
        one, opposite = neighbour(down, right), neighbour(-down, -right)
        if operator == "difference":
            edges |= one * opposite < 0
        else:
            edges |= (neighbour(0, 0) * one < 0) | (neighbour(0, 0) * opposite < 0)
    return edges & valid


def trace(water: ReadRows, valid: ReadRows, shape: tuple[int, int]) -> list[np.ndarray]:
    """Trace the shore as `trace_waterline` does, for masks that are read strip by strip."""
    # An extra row of samples on each border carries the lines out to it.
    y, x = ((np.arange(side + 2) - 0.5).clip(0, side) for side in shape)
    whole: list[np.ndarray] = []
    loose: list[np.ndarray] = []
    for rows in strips(shape):
        is_first = rows.start == 0
        is_last = rows.stop == shape[0]
        shared = slice(rows.start, rows.stop + 1)
        border = ((int(is_first), int(is_last)), (1, 1))
        land, nodata = (np.pad(~read(shared), border, mode="edge") for read in (water, valid))
        heights = y[rows.start + (not is_first) :][: len(land)]
        contours = contourpy.contour_generator(
            x, heights, np.ma.array(land, mask=nodata), line_type="Separate", corner_mask=False
        )
        for line in map(np.asarray, contours.lines(0.5)):
            is_ring = (line[0] == line[-1]).all()
            (whole if is_ring else loose).append(_without_straight_runs(line))
    lines = whole + _joined(loose)
    lines.sort(key=lambda line: -np.linalg.norm(np.diff(line, axis=0), axis=1).sum())
    return lines


def _joined(pieces: list[np.ndarray]) -> list[np.ndarray]:
    """Join pieces of shore into whole lines.

    Every piece has water on the same side, so one starts where another ends.
    """
    by_start = {tuple(piece[0]): piece for piece in pieces}
    ends = {tuple(piece[-1]) for piece in pieces}
    lines = []
    for start in sorted(by_start, key=ends.__contains__):
        chain: list[np.ndarray] = []
        while (piece := by_start.pop(start, None)) is not None:
            chain.append(piece[bool(chain) :])
            start = tuple(piece[-1])
        if chain:
            lines.append(_without_straight_runs(np.concatenate(chain)))
    return lines


def _without_straight_runs(line: np.ndarray) -> np.ndarray:
    dx, dy = np.diff(line, axis=0).T
    turns = dx[:-1] * dy[1:] != dy[:-1] * dx[1:]
    return line[np.concatenate([[True], turns, [True]])]
