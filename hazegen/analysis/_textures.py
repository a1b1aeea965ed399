"""Wavelet texture vectors of spectral bands."""

from typing import NamedTuple

import torch
from torch import Tensor

from hazegen._core.tensors import fold
from hazegen.functional import WaveletDetails, dwt2

from ._inputs import as_float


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
    """The texture vector of each band (Jeon and Kim): Eₖ = mean(Wₖ²) over each subband Wₖ.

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
    """The flattened subbands by name, coarsest first."""
    coefficients = dwt2(bands, wavelet=wavelet, levels=levels)
    subbands = {"approximation": coefficients.approximation}
    for level, details in zip(range(levels, 0, -1), coefficients.details, strict=True):
        names = (f"{direction}{level}" for direction in WaveletDetails._fields)
        subbands.update(zip(names, details, strict=True))
    return {name: subband.flatten(-2) for name, subband in subbands.items()}


def _finite(bands: Tensor) -> Tensor:
    return bands.nan_to_num(torch.nan, torch.nan, torch.nan)


def standardized(bands: Tensor) -> Tensor:
    """Mean 0 and variance 1 in each band; a constant band becomes exactly 0."""
    bands, plane = _finite(bands), (-2, -1)
    low = bands.nan_to_num(torch.inf).amin(plane, keepdim=True)
    extent = bands.nan_to_num(-torch.inf).amax(plane, keepdim=True) - low
    unit = (bands - low) / torch.where(extent > 0, extent, 1.0)
    centred = unit - unit.nanmean(plane, keepdim=True)
    variance = centred.square().nanmean(plane, keepdim=True)
    return centred * torch.where(variance > 0, variance, 1.0).rsqrt()
