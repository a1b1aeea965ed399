"""How close an image is to a clean reference."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hazegen._core.checks import check_choice
from hazegen._core.sliding import weighted_sum
from hazegen._core.tensors import Parameter, broadcasts_to, fold, in_chunks, pad, per_item
from hazegen.errors import InputError

SsimWindow = Literal["gaussian", "uniform"]

_ITEM = (1, 2, 3)
_LUMINANCE_FLOOR = 0.01**2
_CONTRAST_FLOOR = 0.03**2
# torch 2.6 cannot compile get_args.
_WINDOWS = get_args(SsimWindow)


def psnr(image: Tensor, reference: Tensor, *, data_range: Parameter = 1.0) -> Tensor:
    """Compute the peak signal-to-noise ratio in dB: 10·log₁₀(R² / mean((image − reference)²)).

    Args:
        image, reference: (..., C, H, W). A pixel that is NaN in either is left out.
        data_range: The peak R, such as 1 or 255, or one per item.

    Returns:
        One value per item, shaped (...): infinite for equal images, NaN without any data.

    Examples:
        >>> psnr(torch.full((3, 8, 8), 0.6), torch.full((3, 8, 8), 0.5)).round()
        tensor(20.)
    """
    batch, clean = fold_pair(image, reference)
    peak = per_item("data_range", data_range, batch, above=0)
    error = _level(batch - clean, _both_have_data(batch, clean))
    return (20 * peak.log10() - error).reshape(image.shape[:-3])


def snr(image: Tensor, reference: Tensor) -> Tensor:
    """Compute the signal-to-noise ratio in dB: 10·log₁₀(Σ reference² / Σ (image − reference)²).

    This is the form in Lin et al. 2009. Shapes and special cases are those of `psnr`.

    Examples:
        >>> snr(torch.full((1, 8, 8), 101.0), torch.full((1, 8, 8), 100.0)).round()
        tensor(40.)
    """
    batch, clean = fold_pair(image, reference)
    valid = _both_have_data(batch, clean)
    error = _level(batch - clean, valid)
    decibels = torch.where(error == -math.inf, math.inf, _level(clean, valid) - error)
    return decibels.reshape(image.shape[:-3])


def ssim(
    image: Tensor,
    reference: Tensor,
    *,
    data_range: Parameter = 1.0,
    window: SsimWindow = "gaussian",
) -> Tensor:
    """Compute the mean structural similarity (Wang et al. 2004), from −1 to 1.

    Each window scores (2·μx·μy + C₁)(2·σxy + C₂) / ((μx² + μy² + C₁)(σx² + σy² + C₂)), with
    C₁ = (0.01·R)² and C₂ = (0.03·R)². The mean is over the bands and over the windows that lie
    within the image; if none of those is centred on data, the windows at the border count too.

    Args:
        image, reference: (..., C, H, W). A pixel that is NaN in either enters no window.
        data_range: R, such as 1 or 255, or one per item.
        window: "gaussian" is the paper's, 11 × 11 with σ = 1.5. "uniform" is scikit-image's
            default, 7 × 7 with sample covariances.

    Returns:
        One value per item, shaped (...); NaN without any data.

    Examples:
        >>> picture = torch.rand(2, 3, 32, 32)
        >>> ssim(picture, picture)
        tensor([1., 1.])
    """
    batch, clean = fold_pair(image, reference)
    check_choice("window", window, _WINDOWS)
    peak = per_item("data_range", data_range, batch, above=0)
    scores = in_chunks(lambda x, y, unit: _mean_similarity(x, y, unit, window), batch, clean, peak)
    return scores.reshape(image.shape[:-3])


def spectral_angle(image: Tensor, reference: Tensor) -> Tensor:
    """Measure the mean angle in degrees between the two spectra of each pixel (Kruse et al. 1993).

    Args:
        image, reference: (..., C, H, W). A pixel that is NaN in either, or 0 in every band of the
            reference, is left out. One that is 0 in the image alone counts as 90°.

    Returns:
        One value per item, shaped (...); NaN without any data.

    Examples:
        >>> spectral_angle(torch.tensor([[[2.0]], [[2.0]]]), torch.tensor([[[1.0]], [[0.0]]]))
        tensor(45.)
    """
    batch, clean = fold_pair(image, reference)
    valid = _both_have_data(batch, clean).all(1, keepdim=True) & (clean != 0).any(1, keepdim=True)
    first, second = (normalize(torch.where(valid, each, 1.0), eps=1e-30) for each in (batch, clean))
    # The arc cosine of the dot product would lose small angles.
    apart, together = ((first + sign * second).norm(dim=1, keepdim=True) for sign in (-1, 1))
    angles = torch.rad2deg(2 * torch.atan2(apart, together))
    return mean_where(angles, valid, _ITEM).reshape(image.shape[:-3])


def _mean_similarity(first: Tensor, second: Tensor, peak: Tensor, window: SsimWindow) -> Tensor:
    if window == "gaussian":
        offsets = torch.arange(-5, 6, dtype=first.dtype, device=first.device)
        taps = torch.exp(-0.5 * (offsets / 1.5) ** 2)
    else:
        taps = first.new_ones(7)
    radius = len(taps) // 2
    valid = _both_have_data(first, second)
    weight = weighted_sum(pad(valid.to(first.dtype), radius, "symmetric"), taps).clamp_min(1)
    correction = 1.0 if window == "gaussian" else weight / (weight - 1).clamp_min(1)

    def local_mean(values: Tensor) -> Tensor:
        return weighted_sum(pad(values, radius, "symmetric"), taps) / weight

    def mean_and_variance(values: Tensor) -> tuple[Tensor, Tensor]:
        # Centring keeps E[x²] − E[x]² from cancelling on data with a large offset.
        level = mean_where(values.detach(), valid, (-2, -1)).nan_to_num()
        centred = torch.where(valid, values - level, 0.0) / peak
        mean = local_mean(centred)
        variance = (local_mean(centred.square()) - mean.square()).clamp_min(0)
        return mean + level / peak, correction * variance

    # With s = x + y and d = x − y, the score needs four window sums, and is exactly 1 at x = y.
    mean_s, variance_s = mean_and_variance(first + second)
    mean_d, variance_d = mean_and_variance(first - second)
    luminance = _balance(mean_s.square() + 2 * _LUMINANCE_FLOOR, mean_d.square())
    score = luminance * _balance(variance_s + 2 * _CONTRAST_FLOOR, variance_d)

    inner = valid & _away_from_border(valid, -2, radius).unsqueeze(1)
    inner = inner & _away_from_border(valid, -1, radius)
    return mean_where(score, torch.where(inner.any(_ITEM, keepdim=True), inner, valid), _ITEM)


def _balance(shared: Tensor, differing: Tensor) -> Tensor:
    return (shared - differing) / (shared + differing)


def _away_from_border(image: Tensor, dim: int, margin: int) -> Tensor:
    index = torch.arange(image.shape[dim], device=image.device)
    return (index >= margin) & (index < image.shape[dim] - margin)


def _both_have_data(first: Tensor, second: Tensor) -> Tensor:
    return first.isfinite() & second.isfinite()


def _level(values: Tensor, valid: Tensor) -> Tensor:
    """Return 10·log₁₀ of each item's mean square, without overflow or underflow at any scale."""
    values = torch.where(valid, values, 0.0)
    unit = values.detach().abs().amax(_ITEM, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny)
    return 10 * mean_where((values / unit).square(), valid, _ITEM).log10() + 20 * unit.log10()


def fold_pair(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Fold both images to (N, C, H, W), in one working dtype."""
    first_batch, _ = fold(first)
    second_batch, _ = fold(second)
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
    """Check a boolean option, and give it the shape and the device of `like`."""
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
    """Average where `mask` holds, keeping the axes; NaN if the mask holds nowhere."""
    return torch.where(mask, values, 0.0).sum(dims, keepdim=True) / mask.sum(dims, keepdim=True)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide so that equal terms give 1, even if both are 0 or infinite."""
    return torch.where(numerator == denominator, 1.0, numerator / denominator)
