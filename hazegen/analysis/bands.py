"""Wavelet texture of spectral bands, and the choice of those that carry most information."""

from collections.abc import Iterable
from itertools import pairwise
from numbers import Integral
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from hazegen._core.checks import check_choice
from hazegen._core.tensors import as_bands, as_float, fold
from hazegen._core.warning import warn
from hazegen.errors import InputError
from hazegen.functional import WaveletDetails, dwt2


class BandTextures(NamedTuple):
    """The result of `band_textures`.

    Attributes:
        energies: (..., C, subbands), in float32 or float64. NaN where a subband has no data.
        subbands: Their names, coarsest first: "approximation", "horizontal2", … "diagonal1".
    """

    energies: Tensor
    subbands: tuple[str, ...]


def band_textures(
    cube: Tensor, *, wavelet: str = "haar", levels: int = 2, standardize: bool = False
) -> BandTextures:
    """Compute each band's texture vector (Jeon and Kim): Eₖ = mean(Wₖ²) over each subband Wₖ.

    Coefficients that touch nodata are left out, so a short wavelet keeps most of a patchy image.

    Args:
        cube: (..., C, H, W).
        wavelet, levels: As in `hazegen.functional.dwt2`.
        standardize: Give each band mean 0 and variance 1 first, so that bands compare whatever
            their gain. White noise then has energy 1 in every subband of an orthogonal wavelet.

    Examples:
        >>> stripes = torch.tensor([1.0, -1.0]).repeat(1, 8, 4)
        >>> energies, subbands = band_textures(stripes)
        >>> energies.shape, subbands[energies.argmax()]
        (torch.Size([1, 7]), 'vertical1')
    """
    batch = fold(as_float(cube))[0]
    subbands = decompose(standardized(batch) if standardize else _finite(batch), wavelet, levels)
    energies = torch.stack([part.square().nanmean(-1) for part in subbands.values()], -1)
    return BandTextures(energies.reshape(*cube.shape[:-2], len(subbands)), tuple(subbands))


def decompose(bands: Tensor, wavelet: str, levels: int) -> dict[str, Tensor]:
    """Return the flattened subbands by name, coarsest first."""
    coefficients = dwt2(bands, wavelet=wavelet, levels=levels)
    subbands = {"approximation": coefficients.approximation}
    for level, details in zip(range(levels, 0, -1), coefficients.details, strict=True):
        names = (f"{direction}{level}" for direction in WaveletDetails._fields)
        subbands.update(zip(names, details, strict=True))
    return {name: subband.flatten(-2) for name, subband in subbands.items()}


def _finite(bands: Tensor) -> Tensor:
    return bands.nan_to_num(torch.nan, torch.nan, torch.nan)


def standardized(bands: Tensor) -> Tensor:
    """Give each band mean 0 and variance 1; a constant band becomes exactly 0."""
    bands = _finite(bands)
    plane = (-2, -1)
    low = bands.nan_to_num(torch.inf).amin(plane, keepdim=True)
    extent = bands.nan_to_num(-torch.inf).amax(plane, keepdim=True) - low
    unit = (bands - low) / torch.where(extent > 0, extent, 1.0)
    centred = unit - unit.nanmean(plane, keepdim=True)
    variance = centred.square().nanmean(plane, keepdim=True)
    return centred * torch.where(variance > 0, variance, 1.0).rsqrt()


Direction = Literal["all", "horizontal", "vertical", "diagonal"]

_NOISE_ONLY_SHARE = 0.75
# As a share of a band's variance: 60 dB, beyond any imaging sensor.
_LEAST_NOISE = 1e-6
_GRAM_COLUMNS = 1 << 14


def select_bands(
    cube: Tensor, k: int, *, direction: Direction = "all", wavelet: str = "haar", levels: int = 2
) -> list[int]:
    """Choose `k` bands whose wavelet textures are clean and unlike each other.

    The energies of Jeon and Kim's texture vectors are extended to cross-energies mean(Wᵢ·Wⱼ)
    between standardised bands. Each step takes the band with the highest rᵢ / nᵢ, where rᵢ is the
    energy that the bands taken so far do not explain and nᵢ is the band's noise. For Gaussian
    data that is the band which adds most information. The choice is deterministic, and does not
    depend on a band's gain or offset.

    Bands that are mostly noise or mostly nodata come after all others, and constant or empty
    ones last. Having to take one gives a `HazegenWarning`.

    Args:
        cube: (C, H, W), with NaN for nodata.
        k: How many bands, from 1 to C.
        direction: Use "all" subbands, or only the details of one direction.
        wavelet, levels: As in `band_textures`.

    Returns:
        Zero-based band indices, ascending.

    Examples:
        >>> y, x = torch.meshgrid(torch.arange(32.0), torch.arange(32.0), indexing="ij")
        >>> cube = torch.stack([torch.randn(32, 32), y.sin(), torch.ones(32, 32), x.sin()])
        >>> select_bands(cube, 2), select_bands(cube, 1, direction="vertical")
        ([1, 3], [3])
    """
    bands = as_bands(cube)
    check_choice("direction", direction, get_args(Direction))
    if not isinstance(k, Integral) or not 1 <= k <= len(bands):
        raise InputError(
            f"k must be a whole number from 1 to {len(bands)}, the bands of a (C, H, W) cube "
            f"shaped {tuple(bands.shape)}; got {k!r}."
        )
    coverage = bands.isfinite().sum((1, 2)).cpu()
    if not coverage.any():
        raise InputError("Every pixel is nodata (NaN), so no band can be chosen; use another cube.")
    bands = standardized(bands)
    # White noise fills every detail subband alike, so the emptiest one bounds it.
    finest = band_textures(bands, wavelet=wavelet, levels=1).energies[:, 1:]
    spatial_noise = finest.amin(1).nan_to_num(1.0).cpu().double()

    varies = bands.nan_to_num().flatten(1).any(1).cpu()
    usable = varies & (spatial_noise < _NOISE_ONLY_SHARE) & (2 * coverage >= coverage.max())
    chosen: list[int] = []
    for group in (usable, varies & ~usable, ~varies):
        members = group.nonzero().flatten()
        count = min(k - len(chosen), len(members))
        if count > 0:
            subbands = decompose(_without_gaps(bands[members]), wavelet, levels)
            energies = _cross_energies(subbands.values())
            noise = spatial_noise[members].minimum(_unexplained(energies)).clamp_min(_LEAST_NOISE)
            if direction != "all":
                energies = _cross_energies(subbands[name] for name in subbands if direction in name)
            chosen += members[_most_informative(energies, noise, count)].tolist()
    if k > usable.sum():
        warn(
            f"Only {usable.sum()} of {len(bands)} bands show the scene, so bands "
            f"{sorted(chosen[usable.sum() :])} were taken although they are noise, constant or "
            "mostly nodata; ask for fewer.",
            stacklevel=2,
        )
    return sorted(chosen)


def _without_gaps(bands: Tensor) -> Tensor:
    """Fill, in place, what only some bands lack from the bands next to them.

    Gaps would make a band seem unlike the rest, and skipping every pixel that one of hundreds of
    bands lacks can leave none.
    """
    if bands.isnan().any():
        neighbours = list(pairwise(range(len(bands))))
        for source, target in neighbours + [pair[::-1] for pair in reversed(neighbours)]:
            bands[target] = torch.where(bands[target].isnan(), bands[source], bands[target])
    return bands


def _cross_energies(subbands: Iterable[Tensor]) -> Tensor:
    """Compute mean(Wᵢ·Wⱼ) over all the subbands' coefficients for each band pair, in float64."""
    coefficients = torch.cat(list(subbands), 1).cpu()
    gram = torch.zeros(len(coefficients), len(coefficients), dtype=torch.float64)
    for part in coefficients.split(_GRAM_COLUMNS, 1):
        part = part.nan_to_num().double()
        gram += part @ part.T
    return gram / coefficients[0].isfinite().sum().clamp_min(1)


def _unexplained(energies: Tensor) -> Tensor:
    """Compute the energy that regression on all other bands leaves of each band.

    That is the band's noise, if bands lie close.
    """
    ridge = _LEAST_NOISE * torch.eye(len(energies), dtype=energies.dtype)
    return 1 / torch.linalg.inv(energies + ridge).diagonal()


def _most_informative(energies: Tensor, noise: Tensor, count: int) -> list[int]:
    """Pick `count` bands by pivoted Cholesky factorisation of the energies.

    The energies count in units of each band's noise.
    """
    order: list[int] = []
    for _ in range(count):
        gain = energies.diagonal() / noise
        gain[order] = -torch.inf
        best = int(gain.argmax())
        order.append(best)
        column = energies[best]
        energies = energies - column.outer(column) / column[best].clamp_min(1e-3 * _LEAST_NOISE)
    return order
