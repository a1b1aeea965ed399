"""Indices of despeckling that need no clean reference: Lin et al.'s, and the look-pair score.

Each is worked out on intensity, band by band, and averaged over the bands that have data.
"""

import math

import torch
from torch import Tensor

from hazegen._core.sar import Domain, check_domain, scale_intensity
from hazegen._core.tensors import fold
from hazegen.metrics.fidelity import expand_mask, fold_pair, mean_where, ratio

_PLANE = (-2, -1)
_GENTLE_FROM = 20
_ONE_LOOK = 1.5772157  # 1 plus Euler's constant


def enl(image: Tensor, *, region: Tensor | None = None, domain: Domain = "intensity") -> Tensor:
    """Compute the equivalent number of looks, mean² / variance of a uniform region's intensity.

    Args:
        image: (..., C, H, W), in `domain`, at any scale. NaN is left out.
        region: Boolean, in a shape that broadcasts to the image's. None takes the whole image;
            for a scene that is not uniform, use `functional.estimate_looks`.

    Returns:
        One value per item, shaped (...): infinite for a constant region, NaN for an empty one.

    Examples:
        >>> enl(torch.tensor([[[1.0, 3.0], [3.0, 1.0]]])).round()
        tensor(4.)
    """
    intensity, valid = _intensity(fold(image)[0], _inside(region, image), domain)
    return _per_item(_looks(intensity, valid), valid, image)


def enl_gain(
    filtered: Tensor, noisy: Tensor, *, region: Tensor | None = None, domain: Domain = "intensity"
) -> Tensor:
    """Compute G_ENL: a uniform region's `enl` after filtering over that before.

    Higher is smoother.

    Args:
        filtered, noisy: (..., C, H, W), in `domain`. A pixel that is NaN in either is left out.
        region: Boolean, in a shape that broadcasts to theirs. None takes the whole image.

    Returns:
        One value per item, shaped (...); NaN if the region holds no data.

    Examples:
        >>> enl_gain(torch.tensor([[[3.0, 5.0]]]), torch.tensor([[[2.0, 6.0]]])).round()
        tensor(4.)
    """
    after, before, valid = _intensities(filtered, noisy, region, domain)
    return _per_item(ratio(_looks(after, valid), _looks(before, valid)), valid, noisy)


def std_gain(
    filtered: Tensor, noisy: Tensor, *, region: Tensor | None = None, domain: Domain = "intensity"
) -> Tensor:
    """Compute G_STD: a uniform region's standard deviation after filtering, over that before.

    Lower is smoother. Arguments and shapes are those of `enl_gain`.

    Examples:
        >>> std_gain(torch.tensor([[[3.0, 5.0]]]), torch.tensor([[[2.0, 6.0]]]))
        tensor(0.5000)
    """
    after, before, valid = _intensities(filtered, noisy, region, domain)
    gain = ratio(_mean_and_deviation(after, valid)[1], _mean_and_deviation(before, valid)[1])
    return _per_item(gain, valid, noisy)


def eei(
    filtered: Tensor, noisy: Tensor, *, region: Tensor | None = None, domain: Domain = "intensity"
) -> Tensor:
    """Compute the edge enhancement index: Σ|Δ filtered| / Σ|Δ noisy|. Higher keeps edges better.

    Δ runs over the pairs of pixels, side by side or one above the other, that both lie in
    `region`, which should cover both sides of the edges. Arguments and shapes are those of
    `enl_gain`.

    Examples:
        >>> eei(torch.tensor([[[2.0, 2.0, 4.0]]]), torch.tensor([[[1.0, 1.0, 5.0]]]))
        tensor(0.5000)
    """
    after, before, valid = _intensities(filtered, noisy, region, domain)
    return _per_item(ratio(_summed_steps(after, valid), _summed_steps(before, valid)), valid, noisy)


def er(
    filtered: Tensor, noisy: Tensor, *, region: Tensor | None = None, domain: Domain = "intensity"
) -> Tensor:
    """Compute ER, the mean of the ratio image noisy / filtered: 1 if only speckle was removed.

    Pixels whose filtered intensity is not positive are left out. Arguments and shapes are those
    of `enl_gain`.

    Examples:
        >>> er(torch.tensor([[[2.0, 2.0]]]), torch.tensor([[[1.0, 3.0]]]))
        tensor(1.)
    """
    after, before, valid = _intensities(filtered, noisy, region, domain)
    positive = after > 0
    mean = mean_where(before / torch.where(positive, after, 1.0), positive, _PLANE)
    blank = ratio(before.abs().sum(_PLANE, keepdim=True), torch.zeros_like(mean))
    return _per_item(torch.where(positive.any(_PLANE, keepdim=True), mean, blank), valid, noisy)


def _intensities(
    first: Tensor, second: Tensor, region: Tensor | None, domain: Domain
) -> tuple[Tensor, Tensor, Tensor]:
    """Return both images as intensity in one unit, and the mask of the pixels that count.

    The images are 0 outside that mask.
    """
    inside = _inside(region, first)
    both = None if inside is None else torch.cat([inside, inside], -1)
    intensity, known = _intensity(torch.cat(fold_pair(first, second), -1), both, domain)
    valid = torch.logical_and(*known.chunk(2, -1))
    first, second = (torch.where(valid, half, 0.0) for half in intensity.chunk(2, -1))
    return first, second, valid


def _inside(region: Tensor | None, image: Tensor) -> Tensor | None:
    return None if region is None else expand_mask("region", region, image)


def _intensity(batch: Tensor, inside: Tensor | None, domain: Domain) -> tuple[Tensor, Tensor]:
    check_domain(domain)
    if inside is not None:
        batch = torch.where(inside.reshape(batch.shape), batch, math.nan)
    intensity, known, _ = scale_intensity(batch, domain)
    return intensity, torch.ones_like(batch, dtype=torch.bool) if known is None else known


def _mean_and_deviation(intensity: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    # In units of the peak, a constant region is exactly 1, and its deviation exactly 0.
    peak = intensity.detach().abs().amax(_PLANE, keepdim=True)
    relative = intensity / torch.where(peak > 0, peak, 1.0)
    mean = mean_where(relative, valid, _PLANE)
    return peak * mean, peak * mean_where((relative - mean).square(), valid, _PLANE).sqrt()


def _looks(intensity: Tensor, valid: Tensor) -> Tensor:
    mean, deviation = _mean_and_deviation(intensity, valid)
    return torch.where(deviation == 0, math.inf, (mean / deviation).square())


def _summed_steps(intensity: Tensor, valid: Tensor) -> Tensor:
    sums = []
    for dim in _PLANE:
        pairs = valid.shape[dim] - 1
        both = valid.narrow(dim, 0, pairs) & valid.narrow(dim, 1, pairs)
        sums.append((intensity.diff(dim=dim).abs() * both).sum(_PLANE, keepdim=True))
    return sums[0] + sums[1]


def _per_item(per_band: Tensor, valid: Tensor, image: Tensor) -> Tensor:
    return mean_where(per_band, valid.any(_PLANE, keepdim=True), (1,)).reshape(image.shape[:-3])


def look_pair_score(
    despeckled: Tensor, other_look: Tensor, *, domain: Domain = "intensity"
) -> Tensor:
    """Score how well a despeckled look predicts another look at the same ground. Lower is better.

    With r = other_look / despeckled in intensity, it is the mean of r − ln r, less 1.577, which is
    that mean for single-look speckle. So the true reflectivity scores 0, and no clean image is
    needed. Above 20, r grows as its logarithm, since one look may miss a bright scatterer.

    Args:
        despeckled: (..., C, H, W), made from one result of `functional.split_looks` alone.
        other_look: The other result. Pixels that are NaN in either, or 0 here, are left out.

    Examples:
        >>> look = torch.empty(1, 512, 512).exponential_()
        >>> [round(abs(look_pair_score(torch.full_like(look, g), look).item()), 1) for g in (1, 2)]
        [0.0, 0.2]
    """
    estimate, look, valid = _intensities(despeckled, other_look, None, domain)
    valid = valid & (look > 0)
    ratio = (look / estimate.clamp_min(0)).where(valid, 1.0).clamp_max(1e30)
    loss = ratio.clamp_max(_GENTLE_FROM) + _GENTLE_FROM * (ratio / _GENTLE_FROM).clamp_min(1).log()
    return _per_item(mean_where(loss - ratio.log(), valid, _PLANE), valid, other_look) - _ONE_LOOK
