"""The quadtree search for the airlight, which is step 2 of HDE."""

import torch
from torch import Tensor

from hazegen._core.tensors import without_autocast

_SMALLEST_SHARE = 0.2


def quadtree_airlight(emphasised: Tensor, darkest_grey: Tensor, valid: Tensor | None) -> Tensor:
    """Airlight (N,) of RGB images (N, 3, H, W), from the window minimum (N, H, W) of their grey."""
    rows, columns = _brightest_region(darkest_grey, valid)
    distance = (1 - emphasised).square().sum(1)
    if valid is not None:
        distance = distance.masked_fill(~valid, torch.inf)
        emphasised = emphasised.masked_fill(~valid[:, None], 0)
    distance = distance + torch.where(rows, 0, torch.inf)[..., None]
    # Column first, so that ties go to the leftmost pixel and then to the topmost.
    column = distance.amin(1).masked_fill(~columns, torch.inf).argmin(1)
    row = distance.take_along_dim(column[:, None, None], 2).argmin(1)
    position = row * distance.shape[2] + column[:, None]
    whitest = emphasised.flatten(2).take_along_dim(position[:, None], 2)[..., 0]
    return whitest.mean(1) + 0.7 * (emphasised.amax((1, 2, 3)) - whitest.amax(1))


def _brightest_region(brightness: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """Masks (N, H) and (N, W). Items end in regions of different sizes, so slices will not do."""
    count, height, width = brightness.shape
    if valid is not None:
        brightness = brightness.masked_fill(~valid, 0)
    # Quadrants at the top brightness now sum to exactly 0, so rounding cannot break their ties.
    brightness = brightness - brightness.amax((1, 2), keepdim=True)
    weight = None if valid is None else valid.to(brightness.dtype)
    if weight is not None:
        brightness = brightness * weight
    rows = brightness.new_ones(count, height, dtype=torch.bool)
    columns = brightness.new_ones(count, width, dtype=torch.bool)
    least_rows, least_columns = (max(2, _SMALLEST_SHARE * side) for side in (height, width))
    while height >= least_rows and width >= least_columns:
        splits = (rows.sum(1) >= least_rows) & (columns.sum(1) >= least_columns)
        row_halves, column_halves = _halves(rows), _halves(columns)
        left, right = row_halves.to(brightness.dtype), column_halves.to(brightness.dtype).mT
        with without_autocast(brightness):
            sums = left @ brightness @ right
            areas = (
                left.sum(2, True) * right.sum(1, True) if weight is None else left @ weight @ right
            )
        best = torch.where(areas > 0, sums / areas, -torch.inf).flatten(1).argmax(1)[:, None, None]
        rows = torch.where(splits[:, None], row_halves.take_along_dim(best // 2, 1)[:, 0], rows)
        columns = torch.where(
            splits[:, None], column_halves.take_along_dim(best % 2, 1)[:, 0], columns
        )
        height, width = height - height // 2, width - width // 2
    return rows, columns


def _halves(span: Tensor) -> Tensor:
    first = span & (span.cumsum(1) <= span.sum(1, keepdim=True) // 2)
    return torch.stack([first, span & ~first], 1)
