"""Band selection on an image file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from hazegen import analysis, io
from hazegen._core.figures import plot_textures
from hazegen.errors import InputError
from hazegen.io.internal import open_file
from hazegen.io.overview import read_overview
from hazegen.options import BandOptions, ReadOptions, check_names

from ._jobs import PathLike, with_data


@dataclass(frozen=True)
class BandChoice:
    """The result of `bands`.

    Attributes:
        chosen: The numbers of the chosen bands in the file, from 1.
        numbers: Those of all bands that were read.
        names: Their names.
        energies: For each subband, the texture energy of each of them.
    """

    chosen: list[int]
    numbers: list[int]
    names: tuple[str, ...]
    energies: dict[str, Tensor]


def bands(
    source: PathLike,
    count: int | None = None,
    *,
    plot: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> BandChoice:
    """Choose the most informative bands of one image; see `analysis.select_bands`.

    Args:
        count: How many; by default half, and at most 10.
        plot: A picture in which to draw the energies.
        overwrite: Whether that may replace a file.
        **options: `direction`, `wavelet`, `levels` and the reading options.
    """
    check_names(options, BandOptions, ReadOptions)
    texture = BandOptions.among(options).keywords()
    if len(found := io.find_images(source).files) > 1:
        raise InputError(f"{source} holds {len(found)} scenes; give one multi-band image.")
    # Bands are standardised, so an unknown scale does no harm here.
    with open_file(found[0], **ReadOptions.among(options).read_arguments()) as reader:
        info, cube = reader.info, with_data(read_overview(reader), found[0])
    count = max(1, min(10, info.bands // 2)) if count is None else count
    chosen = analysis.select_bands(cube, count, **texture)
    del texture["direction"]
    energies, subbands = analysis.band_textures(cube, standardize=True, **texture)
    numbers = [index + 1 for index in info.band_indices]
    by_subband = dict(zip(subbands, energies.T, strict=True))
    if plot:
        plot_textures(numbers, by_subband, chosen, Path(plot), overwrite=overwrite)
    return BandChoice([numbers[band] for band in chosen], numbers, info.band_names, by_subband)
