"""HDE, the Haziness Degree Evaluator, and its four levels."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from hazegen._core.sliding import box_sum, run_sum
from hazegen._core.tensors import (
    can_inspect,
    check_range,
    fold,
    in_chunks,
    may_hold_nodata,
    pad,
    without_autocast,
)
from hazegen.errors import InputError
from hazegen.metrics.fused import can_fuse, fused_scores
from hazegen.metrics.hybrid_median import hybrid_median

_STRIP_ELEMENTS = 1 << 16


def hde(image: Tensor, *, rgb_bands: Sequence[int] | None = None, gamma: float = 1.0) -> Tensor:
    """Score haziness from 0 (clear) to 1 (Ngo, Lee and Kang 2021, 10.3390/s21113896).

    HDE = mean(1 − t), where t is the transmission that best explains the image's dark channel,
    saturation and sharpness. `haze_level` turns it into one of four levels.

    Args:
        image: (..., C, H, W). Values are scored as if clamped to [0, 1], and NaN is left out.
            One band counts as R = G = B.
        rgb_bands: positions of red, green and blue; needed unless C is 1 or 3.
        gamma: the image is raised to 1 / gamma first. Use 2.2 for linear reflectance.

    Returns:
        One value per item, shaped (...), in at least float32. An item with no valid pixel is NaN.

    >>> clear = torch.rand(3, 64, 64)
    >>> bool(hde(0.2 * clear + 0.7) > hde(clear))
    True
    """
    batch, _ = fold(image)
    check_range("gamma", gamma, above=0)
    rgb = _select_rgb(batch, rgb_bands)
    if can_fuse(rgb) and not isinstance(gamma, Tensor):
        return fused_scores(rgb, gamma).reshape(image.shape[:-3])
    scores = in_chunks(lambda items: _score(items, gamma), rgb)
    return scores.reshape(image.shape[:-3])


def _select_rgb(batch: Tensor, rgb_bands: Sequence[int] | None) -> Tensor:
    bands = batch.shape[1]
    if rgb_bands is None:
        if bands not in (1, 3):
            raise InputError(
                f"HDE scores red, green and blue, but the image has {bands} bands. Name the three "
                "with rgb_bands (--rgb-bands), and check that bands come first: (..., C, H, W)."
            )
        return batch.expand(-1, 3, -1, -1)
    if len(rgb_bands) != 3 or not all(0 <= band < bands for band in rgb_bands):
        raise InputError(
            f"rgb_bands must be three positions from 0 to {bands - 1}, got {tuple(rgb_bands)}."
        )
    if bands == 3 and tuple(rgb_bands) == (0, 1, 2):
        return batch
    return torch.stack([batch[:, band] for band in rgb_bands], 1)


def _score(rgb: Tensor, gamma: float) -> Tensor:
    rgb = rgb.clamp(0, 1)
    valid = ~rgb.isnan().any(1) if may_hold_nodata(rgb) else None
    if valid is not None:
        # White wins no window minimum.
        rgb = torch.where(valid[:, None], rgb, 1)
    # log and exp together are several times as fast as pow.
    logs = rgb.log()
    if gamma != 1:
        rgb = (logs / gamma).exp_()
    emphasised = (logs / (9 * gamma)).exp_()
    airlight = quadtree_airlight(emphasised, _window_minimum(_grey(emphasised)), valid)
    airlight = airlight[:, None, None]

    headroom = airlight - _window_minimum(emphasised.amin(1))
    detail = (rgb.amax(1) - rgb.amin(1)) * _window_deviation(_grey(rgb), valid)
    transmission = headroom + detail + (detail * (detail - headroom)).abs().sqrt()
    transmission = torch.where(airlight > 0, transmission / airlight, 1).clamp(0, 1)
    if valid is None:
        return 1 - _median_in_strips(transmission).mean((1, 2))
    # A gap takes the mean of the valid pixels round it, so it pulls no median up or down.
    weight = valid.to(rgb.dtype)
    nearby = _window_sum(transmission * weight) / _window_sum(weight).clamp(min=1)
    smooth = _median_in_strips(torch.where(valid, transmission, nearby))
    return 1 - (smooth * weight).sum((1, 2)) / weight.sum((1, 2))


def _grey(rgb: Tensor) -> Tensor:
    return (0.298936 * rgb[:, 0]).add_(rgb[:, 1], alpha=0.587043).add_(rgb[:, 2], alpha=0.114021)


def _shifts(padded: Tensor, dim: int) -> list[Tensor]:
    return [padded.narrow(dim, start, padded.shape[dim] - 4) for start in range(5)]


def _window_minimum(plane: Tensor) -> Tensor:
    if not can_inspect(plane):  # A tenth of the operator calls, but slower on a CPU.
        return -max_pool2d(-plane[:, None], 5, stride=1, padding=2)[:, 0]
    plane = pad(plane, 2, "replicate")
    for dim in (-2, -1):
        size = plane.shape[dim] - 4
        pairs = torch.minimum(plane.narrow(dim, 0, size + 2), plane.narrow(dim, 1, size + 2))
        fours = torch.minimum(pairs.narrow(dim, 0, size), pairs.narrow(dim, 2, size))
        plane = torch.minimum(fours, plane.narrow(dim, 4, size))
    return plane


def _window_sum(plane: Tensor) -> Tensor:
    return box_sum(pad(plane, 2, "symmetric"), 5)


def _window_deviation(grey: Tensor, valid: Tensor | None) -> Tensor:
    """Compute the standard deviation of each 5 × 5 window.

    Differences from the centre are used, since E[g²] − E[g]² cancels badly on flat colour.
    """
    if valid is None:
        means, within = _mean_and_scatter(pad(grey, 2, "symmetric"), -2)
        _, between = _mean_and_scatter(means, -1)
        return (run_sum(within, -1, 5).add_(between, alpha=5) / 24).clamp(min=0).sqrt()
    weights = valid.to(grey.dtype)
    padded = pad(torch.stack([grey, weights]), 2, "symmetric")
    # A row of the window at a time, with its five columns on the axis before the last.
    by_column = padded.unfold(-1, grey.shape[-1], 1)
    centre = grey.unsqueeze(-2)
    total = torch.zeros_like(grey)
    squares = torch.zeros_like(grey)
    for neighbours, weight in _shifts(by_column, -3):
        differences = (neighbours - centre) * weight
        total = total + differences.sum(-2)
        squares = squares + differences.square().sum(-2)
    count = _window_sum(weights).clamp(min=2)
    return ((squares - total.square() / count) / (count - 1)).clamp(min=0).sqrt()


def _mean_and_scatter(padded: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Compute the mean of five neighbours along one axis, and their sum of squared deviations."""
    neighbours = _shifts(padded, dim)
    centre = neighbours.pop(2)
    a, b, c, d = (neighbour - centre for neighbour in neighbours)
    total = (a + b).add_(c).add_(d)
    squares = (a * a).addcmul_(b, b).addcmul_(c, c).addcmul_(d, d)
    return centre.add(total, alpha=0.2), squares.addcmul_(total, total, value=-0.2)


def _median_in_strips(plane: Tensor) -> Tensor:
    """Apply `hybrid_median`, in strips on a CPU.

    The median network keeps some 30 planes alive, and strips keep them in cache.
    """
    count, height, width = plane.shape
    padded = pad(plane, 2, "reflect")
    if not can_inspect(plane):
        return hybrid_median(padded)
    rows = max(16, _STRIP_ELEMENTS * torch.get_num_threads() // max(count * width, 1))
    strips = [hybrid_median(padded[:, top : top + rows + 4]) for top in range(0, height, rows)]
    return torch.cat(strips, 1)


_SMALLEST_SHARE = 0.2


def quadtree_airlight(emphasised: Tensor, darkest_grey: Tensor, valid: Tensor | None) -> Tensor:
    """Estimate the airlight (N,) of RGB images (N, 3, H, W).

    `darkest_grey` is the window minimum (N, H, W) of their grey.
    """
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
    """Find each item's brightest region by a quadtree search, as masks (N, H) and (N, W).

    Items end in regions of different sizes, so slices will not do.
    """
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
        row_halves = _halves(rows)
        column_halves = _halves(columns)
        left = row_halves.to(brightness.dtype)
        right = column_halves.to(brightness.dtype).mT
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


HDE_LIMITS = (0.8811, 0.9078, 0.9344)


def haze_level(score: Tensor | float, *, limits: Sequence[float] = HDE_LIMITS) -> Tensor:
    """Return each HDE score's index into `HAZE_LEVELS`. A score on a limit takes the higher level.

    >>> haze_level(torch.tensor([0.85, 0.89, 0.92, 0.96])).tolist()
    [0, 1, 2, 3]
    """
    score = torch.as_tensor(score)
    return torch.stack([score >= limit for limit in limits]).sum(0)
