"""The separable 2-D discrete wavelet transform, on PyWavelets' filter banks."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import NamedTuple, get_args

import pywt
import torch
from torch import Tensor

from hazegen._core.checks import check_choice, suggestion
from hazegen._core.tensors import fold, in_chunks
from hazegen.errors import InputError

from ._rows import Taps, WaveletMode, merge_rows, split_rows

# torch 2.6 cannot compile get_args.
_MODES = get_args(WaveletMode)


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

    Examples:
        >>> coefficients = dwt2(torch.rand(3, 32, 32), wavelet="haar", levels=2)
        >>> coefficients.approximation.shape, coefficients.details[-1].diagonal.shape
        (torch.Size([3, 8, 8]), torch.Size([3, 16, 16]))
    """
    approximation, restore = fold(image)
    bank = filter_bank(wavelet)
    check_levels(levels)
    check_choice("mode", mode, _MODES)
    details = []
    for _ in range(levels):
        approximation, level = analyse(approximation, bank.analysis_low, bank.analysis_high, mode)
        details.append(WaveletDetails(*map(restore, level)))
    size = (image.shape[-2], image.shape[-1])
    return WaveletCoefficients(restore(approximation), tuple(reversed(details)), wavelet, size)


def idwt2(coefficients: WaveletCoefficients) -> Tensor:
    """Rebuild the image, at its original size, from the result of `dwt2`.

    Examples:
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
        synthesise = partial(_synthesise, bank=bank, size=sizes[-1])
        image = in_chunks(synthesise, image, horizontal, vertical, diagonal)
    return restore(image)


def filter_bank(wavelet: str) -> FilterBank:
    if not isinstance(wavelet, str) or wavelet not in _FILTER_BANKS:
        raise InputError(
            f"Unknown wavelet {wavelet!r}; use a discrete PyWavelets name such as haar, db4, "
            f"sym4, coif2 or bior4.4.{suggestion(wavelet, _FILTER_BANKS)}"
        )
    return _FILTER_BANKS[wavelet]


def check_levels(levels: int) -> None:
    if not isinstance(levels, Integral) or not 1 <= levels <= 32:
        raise InputError(f"levels must be a whole number from 1 to 32, got {levels!r}.")


def analyse(
    image: Tensor, low_taps: Taps, high_taps: Taps, mode: WaveletMode
) -> tuple[Tensor, WaveletDetails]:
    """One level of the transform, with the given filters."""

    def split_both_axes(chunk: Tensor) -> Tensor:
        halves = split_rows(chunk, low_taps, high_taps, mode)
        return split_rows(halves.mT, low_taps, high_taps, mode)

    low, high = in_chunks(split_both_axes, image).mT.chunk(2, -2)
    (approximation, vertical), (horizontal, diagonal) = low.chunk(2, -1), high.chunk(2, -1)
    return approximation, WaveletDetails(horizontal, vertical, diagonal)


def _synthesise(*subbands: Tensor, bank: FilterBank, size: Sequence[int]) -> Tensor:
    approximation, horizontal, vertical, diagonal = (subband.mT for subband in subbands)
    halves = torch.cat([approximation, horizontal], -1), torch.cat([vertical, diagonal], -1)
    image = torch.cat(halves, -2)
    del halves  # freed memory is reused at once, which is much faster than fresh pages
    image = merge_rows(image, bank.synthesis_low, bank.synthesis_high, size[1]).mT
    return merge_rows(image, bank.synthesis_low, bank.synthesis_high, size[0])
