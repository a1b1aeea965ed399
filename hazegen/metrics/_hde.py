"""HDE, the Haziness Degree Evaluator."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hazegen._core.sliding import box_sum, run_sum
from hazegen._core.tensors import (
    can_inspect,
    check_range,
    fold,
    in_chunks,
    may_hold_nodata,
    pad,
)
from hazegen.errors import InputError

from ._airlight import quadtree_airlight
from ._hybrid_median import hybrid_median
from .fused import can_fuse, fused_scores

_STRIP_ELEMENTS = 1 << 16


def hde(image: Tensor, *, rgb_bands: Sequence[int] | None = None, gamma: float = 1.0) -> Tensor:
    """Haziness of each image, from 0 (clear) to 1 (Ngo, Lee and Kang 2021, 10.3390/s21113896).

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
    """Works on differences from the centre: E[g²] − E[g]² cancels badly on flat colour."""
    if valid is None:
        means, within = _mean_and_scatter(pad(grey, 2, "symmetric"), -2)
        _, between = _mean_and_scatter(means, -1)
        return (run_sum(within, -1, 5).add_(between, alpha=5) / 24).clamp(min=0).sqrt()
    weights = valid.to(grey.dtype)
    total, squares = torch.zeros_like(grey), torch.zeros_like(grey)
    for strip in _shifts(pad(torch.stack([grey, weights]), 2, "symmetric"), -2):
        for neighbour, weight in _shifts(strip, -1):
            difference = (neighbour - grey) * weight
            total, squares = total + difference, squares.addcmul(difference, difference)
    count = _window_sum(weights).clamp(min=2)
    return ((squares - total.square() / count) / (count - 1)).clamp(min=0).sqrt()


def _mean_and_scatter(padded: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Mean, and sum of squared deviations from it, of five neighbours along one axis."""
    neighbours = _shifts(padded, dim)
    centre = neighbours.pop(2)
    a, b, c, d = (neighbour - centre for neighbour in neighbours)
    total = (a + b).add_(c).add_(d)
    squares = (a * a).addcmul_(b, b).addcmul_(c, c).addcmul_(d, d)
    return centre.add(total, alpha=0.2), squares.addcmul_(total, total, value=-0.2)


def _median_in_strips(plane: Tensor) -> Tensor:
    """The median network keeps some 30 planes alive; on a CPU, strips keep them in cache."""
    count, height, width = plane.shape
    padded = pad(plane, 2, "reflect")
    if not can_inspect(plane):
        return hybrid_median(padded)
    rows = max(16, _STRIP_ELEMENTS * torch.get_num_threads() // max(count * width, 1))
    strips = [hybrid_median(padded[:, top : top + rows + 4]) for top in range(0, height, rows)]
    return torch.cat(strips, 1)
