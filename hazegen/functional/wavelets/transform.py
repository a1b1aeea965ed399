"""The separable 2-D discrete wavelet transform, on PyWavelets' filter banks."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial, reduce
from numbers import Integral
from typing import Literal, NamedTuple, get_args

import pywt
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from hazegen._core.checks import check_choice, suggestion
from hazegen._core.tensors import can_inspect, constants, fold, in_chunks, pad_axis
from hazegen.errors import InputError

WaveletMode = Literal["symmetric", "reflect", "constant", "periodic", "zero"]
Taps = tuple[float, ...]
_Plan = tuple[Tensor, Tensor]
"""`rows` and `weights`: row i of a result is Σₖ weights[i, k] · image[rows[i, k]]."""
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
    """Compute one level of the transform, with the given filters."""

    def split_both_axes(chunk: Tensor) -> Tensor:
        halves = split_rows(chunk, low_taps, high_taps, mode)
        return split_rows(halves.mT, low_taps, high_taps, mode)

    low, high = in_chunks(split_both_axes, image).mT.chunk(2, -2)
    approximation, vertical = low.chunk(2, -1)
    horizontal, diagonal = high.chunk(2, -1)
    return approximation, WaveletDetails(horizontal, vertical, diagonal)


def _synthesise(*subbands: Tensor, bank: FilterBank, size: Sequence[int]) -> Tensor:
    approximation, horizontal, vertical, diagonal = (subband.mT for subband in subbands)
    halves = torch.cat([approximation, horizontal], -1), torch.cat([vertical, diagonal], -1)
    image = torch.cat(halves, -2)
    del halves  # freed memory is reused at once, which is much faster than fresh pages
    image = merge_rows(image, bank.synthesis_low, bank.synthesis_high, size[1]).mT
    return merge_rows(image, bank.synthesis_low, bank.synthesis_high, size[0])


def split_rows(image: Tensor, low: Taps, high: Taps, mode: WaveletMode) -> Tensor:
    """Return the low-pass rows of an (N, C, H, W) batch, and below them the high-pass rows."""
    size = image.shape[-2]
    if mode == "zero":
        image = pad(image, (0, 0, 0, 1))
    return _mix_rows(image, _split_plan, size, low, high, mode)


def merge_rows(halves: Tensor, low: Taps, high: Taps, size: int) -> Tensor:
    """Undo `split_rows`, given the synthesis filters and the original height."""
    return _mix_rows(halves, _merge_plan, size, low, high)


def _split_plan(like: Tensor, size: int, low: Taps, high: Taps, mode: WaveletMode) -> _Plan:
    length = len(low)
    before = length - 2
    after = length - 2 + size % 2
    rows = torch.arange(size, device=like.device)
    if mode == "zero":
        rows = pad(rows, (before, after), value=size)
    elif mode == "periodic":
        rows = torch.arange(-before, size + after, device=like.device) % size
    else:
        rows = pad_axis(rows, 0, before, after, "replicate" if mode == "constant" else mode)
    windows = rows.unfold(0, length, 2)
    taps = constants([*low[::-1], *high[::-1]], like).view(2, 1, -1)
    return windows.repeat(2, 1), taps.expand(2, *windows.shape).reshape(-1, length)


def _merge_plan(like: Tensor, size: int, low: Taps, high: Taps) -> _Plan:
    first = torch.arange(size, device=like.device).unsqueeze(1) // 2
    windows = first + torch.arange(len(low) // 2, device=like.device)
    windows = torch.cat([windows, windows + (size + len(low) - 1) // 2], 1)
    # Even output rows meet the even taps, and odd rows the odd ones.
    phases = [tap for phase in (0, 1) for bank in (low, high) for tap in bank[phase::2][::-1]]
    taps = constants(phases, like).view(2, -1)
    return windows, taps.repeat((size + 1) // 2, 1).narrow(0, 0, size)


def _mix_rows(image: Tensor, plan: Callable[..., _Plan], *arguments: Hashable) -> Tensor:
    if not can_inspect(image) or image.requires_grad:
        rows, weights = plan(image, *arguments)
        taps = zip(rows.unbind(1), weights.split(1, 1), strict=True)
        return reduce(torch.add, (image.index_select(-2, row) * weight for row, weight in taps))

    # One fused pass, several times faster than a convolution, but not twice differentiable.
    items, bands, height, width = image.shape
    rows, weights = _cpu_plan(plan, image.dtype, *arguments)
    count = len(rows)
    if items * bands != 1:
        first_rows = height * torch.arange(items * bands, device="cpu").view(-1, 1, 1)
        rows = (first_rows + rows).flatten(0, 1)
        weights = weights.repeat(items * bands, 1)
    table = image.reshape(-1, width).contiguous()
    mixed = embedding_bag(rows, table, per_sample_weights=weights, mode="sum")
    return mixed.view(items, bands, count, width)


@lru_cache(maxsize=64)
def _cpu_plan(plan: Callable[..., _Plan], dtype: torch.dtype, *arguments: Hashable) -> _Plan:
    return plan(torch.empty((), dtype=dtype, device="cpu"), *arguments)
