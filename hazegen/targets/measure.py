"""The looks, the correlation and the domain of a collection's speckle."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hazegen import io
from hazegen._core.checks import format_list
from hazegen._core.sar import Domain, to_intensity
from hazegen._core.warning import silenced_warnings, warn
from hazegen.errors import InputError, ScaleError
from hazegen.functional.speckle.estimation import SpeckleFit, fit_speckle, skew_over_expected
from hazegen.functional.speckle.fields import speckle_field
from hazegen.io.reader import open_file
from hazegen.io.request import ReadRequest
from hazegen.io.sources.screen import Screen, grid
from hazegen.targets.thermal_noise import bright_ground, removed_noise

SPECKLED_BELOW = 12
"""A network keeps the grain of a target with fewer looks."""
MOST_LOOKS_TO_ADD = 100
LEAST_SIDE = 32
"""A smaller image has too few pixels to measure."""

# The sample, which bounds the work on a large collection.
_SCENES = 16
_TILES = 64
_TILES_OF_ONE_SCENE = 16
_SIDE = 256
# Quartiles that differ by a smaller factor, or amount, are one value and its error.
_SAME_LOOKS = 1.5
_SAME_CORRELATION = 0.1
# Less is within the estimate's error.
_LEAST_CORRELATION = 0.05
_ONE_LOOK = 1.12
# No speckle has under one look, but intensity that is squared as if it were amplitude seems to.
_FEWEST_LOOKS = 0.55
_LEAST_BRIGHT_SHARE = 0.25
_BRIGHT_PLANES = 32
# Noise is measured on the darkest ground, and rises towards the edges of a swath.
_NOISE_ACROSS_SWATH_DB = 3
# Noise is subtracted from multilooked products. With fewer looks, texture imitates that.
_LEAST_LOOKS_FOR_NOISE = 2
# The skew of the logarithm over that of intensity. Amplitude, and far more so dB, exceed 1.
_AMPLITUDE_SKEW = 1.35
_DECIBEL_SKEW = 4
_LARGEST_DB = 150


class Speckle(NamedTuple):
    """The lower quartile, the median and the upper quartile of each estimate, over tiles."""

    looks: list[float]
    correlation: list[float]
    vertical_correlation: list[float]
    removed_noise: tuple[float, float] | None = None
    """The range in dB of the thermal noise that was subtracted, if it was sought and found."""

    @classmethod
    def of(cls, tiles: Sequence[tuple[Tensor, Domain]]) -> "Speckle":
        fits = torch.cat(
            [torch.stack(fit_speckle(tile[None], domain)) for tile, domain in tiles], 1
        )
        looks, across, down = fits.quantile(fits.new_tensor([0.25, 0.5, 0.75]), 1).T.tolist()
        return cls(
            [1.0 if 1 / _ONE_LOOK < each < _ONE_LOOK else each for each in looks], across, down
        )

    @property
    def typical(self) -> dict[str, Any]:
        """As keywords of `speckle_field`."""
        return {name: round(getattr(self, name)[1], 2) for name in SpeckleFit._fields}

    @property
    def for_transform(self) -> dict[str, Any]:
        """As keywords of `RandomSpeckle`."""
        return self.typical | self._noise_option

    @property
    def _noise_option(self) -> dict[str, Any]:
        return {"removed_noise": self.removed_noise} if self.removed_noise else {}

    @property
    def most_noise(self) -> float:
        """The intensity that the noise may reach anywhere in the sources."""
        if not self.removed_noise:
            return 0.0
        return 10 ** ((self.removed_noise[1] + _NOISE_ACROSS_SWATH_DB) / 10)

    def as_options(self) -> dict[str, Any]:
        """Return a recipe's values, with the spread between scenes if that is more than noise."""

        def span(low: float, middle: float, high: float) -> tuple[float, ...]:
            ends = (low, high) if high - low > _SAME_CORRELATION else (middle, middle)
            return tuple(round(end, 2) if end >= _LEAST_CORRELATION else 0.0 for end in ends)

        levels = self.looks if self.looks[2] > _SAME_LOOKS * self.looks[0] else self.looks[1:2]
        across, down = span(*self.correlation), span(*self.vertical_correlation)
        return {
            "looks": tuple(sorted({float(f"{each:.2g}") for each in levels})),
            "correlation": across,
            "vertical_correlation": None if down == across else down,
            **self._noise_option,
        }


def sample_tiles(files: Sequence[Path], read: ReadRequest) -> Iterator[tuple[Tensor, io.ImageInfo]]:
    """Yield a bounded sample of tiles. An unreadable file is left for its next reader to report."""
    files = files[:: math.ceil(len(files) / _SCENES)]
    per_file = min(_TILES_OF_ONE_SCENE, _TILES // len(files))
    for path in files:
        try:
            with (
                silenced_warnings(),
                open_file(path, read) as reader,
            ):
                windows = grid(reader.info, min(_SIDE, reader.info.height, reader.info.width))
                shuffled = (windows[i] for i in np.random.default_rng(0).permutation(len(windows)))
                found = Screen(max_nodata=0.5, max_cloud=1).tiles(reader, shuffled)
                tiles = [tile for _, tile in itertools.islice(found, per_file)]
        except ScaleError:
            raise
        except InputError:
            continue
        yield from ((tile, reader.info) for tile in tiles if tile.shape[-1] >= LEAST_SIDE)


def measure(
    files: Sequence[Path], read: ReadRequest, *, with_noise: bool = False
) -> Speckle | None:
    """Measure the speckle of the sources; None if no file has a tile to measure."""
    sample = list(sample_tiles(files, read))
    if not sample:
        return None
    speckle = Speckle.of([(tile, info.domain or "intensity") for tile, info in sample])
    is_complex = all(info.dtype.startswith("complex") for _, info in sample)
    if is_complex:
        return speckle._replace(looks=[1.0] * 3)
    if not with_noise:
        return speckle
    # Amplitude in integers is a product's counts or a picture, and so is not calibrated.
    calibrated = [
        to_intensity(tile, info.domain or "intensity")
        for tile, info in sample
        if info.domain != "amplitude" or info.dtype.startswith("float")
    ]
    return _with_removed_noise(calibrated, speckle) or speckle


def _with_removed_noise(tiles: list[Tensor], speckle: Speckle) -> Speckle | None:
    """Return the speckle with its noise, if the dark ground shows that any was removed."""
    planes = (bright_ground(plane) for tile in tiles for plane in tile)
    bright = [each[None] for each in planes if each.isfinite().float().mean() > _LEAST_BRIGHT_SHARE]
    bright = bright[:: len(bright) // _BRIGHT_PLANES + 1]
    if bright:
        # Where the sources are mostly water, the noise has lowered their measured looks.
        of_bright = Speckle.of([(plane, "intensity") for plane in bright])
        if of_bright.looks[1] > _SAME_LOOKS * speckle.looks[1]:
            speckle = of_bright
    if speckle.looks[1] < _LEAST_LOOKS_FOR_NOISE:
        return None
    generator = torch.Generator().manual_seed(0)
    field = speckle_field((1, _SIDE, _SIDE), generator=generator, **speckle.typical)[0]
    if not (found := removed_noise(tiles, field)):
        return None
    low, high = np.quantile(10 * np.log10(found), [0.1, 0.9]).tolist()
    return speckle._replace(removed_noise=(round(low, 1), round(high, 1)))


class _UnstatedTile(NamedTuple):
    """A tile of a source that states no domain, read as if it were intensity."""

    pixels: Tensor
    info: io.ImageInfo
    skew: Tensor


def _likely_domain(sample: Sequence[_UnstatedTile]) -> Domain:
    """Guess the domain of tiles that are all integers or all floats."""
    # Texture only lowers the skew, so the calmer tiles tell.
    skew = torch.cat([tile.skew for tile in sample]).quantile(0.75)
    values = torch.cat([tile.pixels.flatten() for tile in sample])
    dtype = sample[0].info.dtype
    # Negative dB never come this far, and linear σ⁰ lies below 1.
    is_in_range = values.nanmedian() > 1 and values.nan_to_num().max() < _LARGEST_DB
    if skew > _DECIBEL_SKEW and is_in_range and dtype != "uint8":
        return "db"
    return "amplitude" if skew > _AMPLITUDE_SKEW or dtype[0] == "u" else "intensity"


def _differs(sample: Sequence[_UnstatedTile], domain: Domain | None) -> bool:
    """Tell whether the tiles seem to be in another domain than `domain`.

    A town's amplitude has the skew of intensity, so only too few looks rule amplitude out.
    """
    if (domain, own := _likely_domain(sample)) != ("amplitude", "intensity"):
        return own != domain
    looks = torch.cat([fit_speckle(tile.pixels[None], "amplitude").looks for tile in sample])
    return bool(looks.median() < _FEWEST_LOOKS)


def _guess_domain(files: Sequence[Path], read: ReadRequest) -> Domain | None:
    """Guess the domain of the real-valued sources that state none; None if there are none."""
    try:
        sample = list(sample_tiles(files, replace(read, default_domain="intensity")))
    except ScaleError:  # The reader refuses negative intensities.
        return "db"
    by_type = defaultdict(list)
    by_file = defaultdict(list)
    for pixels, info in sample:
        if not (info.states_domain or info.dtype.startswith("complex")):
            tile = _UnstatedTile(pixels, info, skew_over_expected(pixels[None], "intensity"))
            by_type[info.dtype[0]].append(tile)
            by_file[info.path.name].append(tile)
    guesses = {_likely_domain(each): each[0].info.path for each in by_type.values()}
    if len(guesses) > 1:
        found = ", and ".join(f"{path} {domain}" for domain, path in guesses.items())
        raise ScaleError(
            f"The sources seem to differ in what they hold: {found}. Make a dataset from each "
            "kind, or give --domain if they are alike."
        )
    domain = next(iter(guesses), None)
    if len(by_file) == 1:
        return domain
    if odd := [name for name, own in by_file.items() if _differs(own, domain)]:
        warn(
            f"All the sources are taken for {domain}, but these look different: "
            f"{format_list(odd)}. If they are, make a dataset from each kind. --domain silences "
            "this."
        )
    return domain


def speckled_target_note(looks: float, remedy: str) -> str:
    return (
        f'The "clean" images are speckled, at about {looks:.2g} looks, so a network will learn to '
        f"keep that speckle. {remedy}"
    )


def with_guessed_domain(files: Sequence[Path], read: ReadRequest) -> tuple[ReadRequest, list[str]]:
    """Return the reading options with a domain for sources that state none, and a note of it."""
    if not (domain := _guess_domain(files, read)):
        return read, []
    note = f"Sources that state no domain are taken for {domain}; see --domain."
    return replace(read, default_domain=domain), [note]
