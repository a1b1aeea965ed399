"""The separable 2-D discrete wavelet transform, on PyWavelets' filter banks."""

from collections.abc import Sequence
from numbers import Integral
from typing import Literal, NamedTuple, get_args

import pywt
import torch
from torch import Tensor

from hazegen.errors import InputError, _check_choice, _suggestion

from .._tensors import fold, pad_axis

WaveletMode = Literal["symmetric", "reflect", "constant", "periodic", "zero"]
Taps = Sequence[float]


class FilterBank(NamedTuple):
    analysis_low: Taps
    analysis_high: Taps
    synthesis_low: Taps
    synthesis_high: Taps


# Read once, as plain numbers: torch.compile cannot trace into PyWavelets.
_FILTER_BANKS = {
    name: FilterBank(*map(tuple, pywt.Wavelet(name).filter_bank))
    for name in pywt.wavelist(kind="discrete")
}


class WaveletDetails(NamedTuple):
    """The three detail subbands of one level, named and ordered as in PyWavelets."""

    horizontal: Tensor
    vertical: Tensor
    diagonal: Tensor


class WaveletCoefficients(NamedTuple):
    """The result of `dwt2`, with all that `idwt2` needs to invert it.

    Attributes:
        approximation: The low-pass subband of the coarsest level, (..., C, h, w).
        details: One entry per level, coarsest first.
        wavelet: The name of the wavelet.
        size: The image's (H, W).
    """

    approximation: Tensor
    details: tuple[WaveletDetails, ...]
    wavelet: str
    size: tuple[int, int]


def dwt2(
    image: Tensor, *, wavelet: str = "sym4", levels: int = 2, mode: WaveletMode = "symmetric"
) -> WaveletCoefficients:
    """Decompose an image into wavelet subbands (Mallat 1989), as `pywt.wavedec2` does.

    Each level filters both axes of the last approximation and keeps every second sample, so
    F taps turn a side of n into ⌊(n + F − 1) / 2⌋. A coefficient whose filter covers a NaN is NaN.

    Args:
        image: (..., C, H, W).
        wavelet: Any name in `pywt.wavelist(kind="discrete")`.
        levels: Number of levels, at least 1.
        mode: How the image continues past its edges, under PyWavelets' names.

    Example:
        >>> coefficients = dwt2(torch.rand(3, 32, 32), wavelet="haar", levels=2)
        >>> coefficients.approximation.shape, coefficients.details[-1].diagonal.shape
        (torch.Size([3, 8, 8]), torch.Size([3, 16, 16]))
    """
    approximation, restore = fold(image)
    bank = filter_bank(wavelet)
    check_levels(levels)
    _check_choice("mode", mode, get_args(WaveletMode))
    details = []
    for _ in range(levels):
        approximation, level = analyse(approximation, bank.analysis_low, bank.analysis_high, mode)
        details.append(WaveletDetails(*map(restore, level)))
    size = (image.shape[-2], image.shape[-1])
    return WaveletCoefficients(restore(approximation), tuple(reversed(details)), wavelet, size)


def idwt2(coefficients: WaveletCoefficients) -> Tensor:
    """Rebuild the image, at its original size, from the result of `dwt2`.

    Example:
        >>> image = torch.rand(1, 15, 22)
        >>> torch.allclose(idwt2(dwt2(image, wavelet="db4")), image, atol=1e-5)
        True
    """
    if not isinstance(coefficients, WaveletCoefficients):
        raise InputError(
            f"Expected the WaveletCoefficients that dwt2 returns, got "
            f"{type(coefficients).__name__}; edit them with their _replace method."
        )
    image, restore = fold(coefficients.approximation)
    bank = filter_bank(coefficients.wavelet)
    sizes = [tuple(coefficients.size)]
    for _ in coefficients.details:
        sizes.append(tuple((side + len(bank.analysis_low) - 1) // 2 for side in sizes[-1]))
    for level in coefficients.details:
        expected = (*image.shape[:2], *sizes.pop())
        horizontal, vertical, diagonal = (fold(subband)[0] for subband in level)
        for subband in (image, horizontal, vertical, diagonal):
            if subband.shape != expected:
                raise InputError(
                    f"A subband has (items, bands, h, w) = {tuple(subband.shape)} where "
                    f"{expected} belongs; keep the shapes and the order that dwt2 gave."
                )
        height, width = sizes[-1]
        low = _merge(image, vertical, bank, -1, width)
        high = _merge(horizontal, diagonal, bank, -1, width)
        image = _merge(low, high, bank, -2, height)
    return restore(image)


def filter_bank(wavelet: str) -> FilterBank:
    if not isinstance(wavelet, str) or wavelet not in _FILTER_BANKS:
        raise InputError(
            f"Unknown wavelet {wavelet!r}; use a discrete PyWavelets name such as haar, db4, "
            f"sym4, coif2 or bior4.4.{_suggestion(wavelet, _FILTER_BANKS)}"
        )
    return _FILTER_BANKS[wavelet]


def check_levels(levels: int) -> None:
    if not isinstance(levels, Integral) or not 1 <= levels <= 32:
        raise InputError(f"levels must be a whole number from 1 to 32, got {levels!r}.")


def analyse(
    image: Tensor, low_taps: Taps, high_taps: Taps, mode: WaveletMode
) -> tuple[Tensor, WaveletDetails]:
    """One level of the transform, with the given filters."""
    low, high = _split(image, low_taps, high_taps, -2, mode)
    approximation, vertical = _split(low, low_taps, high_taps, -1, mode)
    horizontal, diagonal = _split(high, low_taps, high_taps, -1, mode)
    return approximation, WaveletDetails(horizontal, vertical, diagonal)


def _split(
    image: Tensor, low_taps: Taps, high_taps: Taps, dim: int, mode: WaveletMode
) -> tuple[Tensor, Tensor]:
    length, size = len(low_taps), image.shape[dim]
    padded = _extend(image, dim, length - 2, length - 2 + size % 2, mode)
    phases = padded.unflatten(dim, (-1, 2)).unbind(dim)
    if dim == -1:  # sums over every second column would not be vectorised
        phases = tuple(phase.contiguous() for phase in phases)
    count = (size + length - 1) // 2
    shifted = [phases[tap % 2].narrow(dim, tap // 2, count) for tap in reversed(range(length))]
    return _weighted_sum(shifted, low_taps), _weighted_sum(shifted, high_taps)


def _merge(low: Tensor, high: Tensor, bank: FilterBank, dim: int, size: int) -> Tensor:
    half = len(bank.synthesis_low) // 2
    count = low.shape[dim] - half + 1
    shifted = [x.narrow(dim, start, count) for x in (low, high) for start in reversed(range(half))]
    taps = (*bank.synthesis_low, *bank.synthesis_high)
    phases = [_weighted_sum(shifted, taps[phase::2]) for phase in (0, 1)]
    return torch.stack(phases, dim).flatten(dim - 1, dim).narrow(dim, 0, size)


def _weighted_sum(terms: Sequence[Tensor], weights: Taps) -> Tensor:
    """Several times faster on a CPU than a one-channel convolution, and immune to autocast."""
    total = terms[0] * weights[0]
    for term, weight in zip(terms[1:], weights[1:], strict=True):
        total.add_(term, alpha=weight)
    return total


def _extend(image: Tensor, dim: int, before: int, after: int, mode: WaveletMode) -> Tensor:
    if mode == "zero":
        return torch.nn.functional.pad(image, (0, 0) * (-1 - dim) + (before, after))
    if mode == "periodic":
        size = image.shape[dim]
        index = torch.arange(-before, size + after, device=image.device)
        return image.index_select(dim, index % size)
    return pad_axis(image, dim, before, after, "replicate" if mode == "constant" else mode)
