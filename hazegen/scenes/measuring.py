"""Measuring image files: the haze score, and the texture of their bands."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from hazegen import analysis, metrics
from hazegen._core.types import PathLike
from hazegen.errors import InputError
from hazegen.figures import plot_textures
from hazegen.io.overview import read_overview, shrink_factor
from hazegen.io.reader import open_file
from hazegen.io.request import ReadRequest
from hazegen.io.sources.find import check_not_input
from hazegen.options import BandOptions, ReadOptions, check_names
from hazegen.recipes import optical
from hazegen.recipes.sources import Opener, Sources, for_each_scene
from hazegen.scenes.jobs import with_data

# A larger scene is scored on patches, so that memory does not grow with it.
_MAX_SCORED_VALUES = 1 << 26


@dataclass(frozen=True)
class Score:
    """A scene's `hde` and `level`, which are `estimated` from patches if it is very large."""

    name: str
    hde: float
    level: str
    estimated: bool
    assumptions: tuple[str, ...]


def hde(
    source: PathLike, *, report: Callable[[Score], None] | None = None, **options: Any
) -> list[Score]:
    """Score each image of a file, a folder or a glob.

    Args:
        report: Called with each score as it is made.
        **options: The reading options.
    """
    sources = Sources.find(source, ReadRequest.of(ReadOptions(**options)))

    def score(path: Path, opened: Opener) -> Score:
        with opened(path, sources.read) as reader:
            scoring = optical.scoring_options(reader.info)
            pixels = with_data(read_overview(reader, _MAX_SCORED_VALUES), path)
        optical.check_optical(pixels, reader.info)
        value = metrics.hde(pixels, **scoring)
        level = metrics.HAZE_LEVELS[metrics.haze_level(value)]
        estimated = shrink_factor(reader.info, _MAX_SCORED_VALUES) > 1
        name = str(path.relative_to(sources.root))
        return Score(name, value.item(), level, estimated, reader.info.assumptions)

    return for_each_scene(sources.files, score, report)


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
    sources = Sources.find(source, ReadRequest.of(ReadOptions.among(options)))
    if len(found := sources.files) > 1:
        raise InputError(f"{source} holds {len(found)} scenes; give one multi-band image.")
    check_not_input([Path(plot)] if plot else [], found)
    # Bands are standardised, so an unknown scale does no harm here.
    with open_file(found[0], sources.read) as reader:
        info = reader.info
        cube = with_data(read_overview(reader), found[0])
    if count is None:
        count = max(1, min(10, info.bands // 2))
    chosen = analysis.select_bands(cube, count, **texture)
    del texture["direction"]
    energies, subbands = analysis.band_textures(cube, standardize=True, **texture)
    numbers = [index + 1 for index in info.band_indices]
    by_subband = dict(zip(subbands, energies.T, strict=True))
    if plot:
        plot_textures(numbers, by_subband, chosen, Path(plot), overwrite=overwrite)
    return BandChoice([numbers[band] for band in chosen], numbers, info.band_names, by_subband)
