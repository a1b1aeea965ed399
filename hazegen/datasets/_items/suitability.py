"""Saying where images that were read without a recipe are not what `generate` would use."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from hazegen import functional as F
from hazegen import io
from hazegen._core.checks import format_list
from hazegen._core.warning import silenced_warnings, warn
from hazegen.datasets.grid import TileGrid
from hazegen.errors import InputError
from hazegen.io.meaning.band_names import positions
from hazegen.io.sources.screen import screens
from hazegen.options import ReadOptions
from hazegen.options.recipe import RecipeOptions
from hazegen.options.sensors import SENSORS
from hazegen.spec import PixelSpec
from hazegen.targets.measure import LEAST_SIDE, SPECKLED_BELOW, speckled_target_note
from hazegen.transforms.inputs.binding import SpecAware, expectation, for_pixels, parts_of

# Each costs a read, so a grid is judged by some of its tiles.
_TILES_EXAMINED = 64
# These reading options decide which tiles there are, so they cannot be applied afterwards.
_OF_THE_GRID = ("resolution", "variable", "channels", "sun_correction")

LOST_MEANING = (
    "The Dataset changes or keeps the tiles of ImageTiles, so their scale, bands, pixel size and "
    "domain do not reach the degradation. If those still hold, make the tiles with "
    "ImageTiles(path, recipe=...), and give PairedDataset spec=tiles.infos[0]."
)


def warn_of_other_grid(grid: TileGrid, recipe: RecipeOptions, *, is_read_anew: bool) -> None:
    """Say in one warning how these tiles differ from those that the recipe would give."""
    info = grid.scenes[0].info
    if _is_of_other_depth(recipe, info):  # No grid would help, and that has its own warning.
        return
    read = grid.sources.read
    reasons = _refused_tiles(grid, recipe, is_read_anew)
    if not (read.bands or read.defaults.bands) and selects_other_bands(recipe, info):
        reasons.append(
            f"It selects {len(recipe.bands or ())} bands, but the images are read with "
            f"{info.bands}: {format_list(info.band_names)}."
        )
    unused = [name for name in _OF_THE_GRID if getattr(recipe, name) and not getattr(read, name)]
    if recipe.target != "source" and not (grid.sources.choice or recipe.measure_speckle):
        unused.append("target")
    if recipe.max_hde_clean and grid.kind is None:
        unused.append("max_hde_clean")
    if unused:
        reasons.append(f"Its {format_list(unused)} cannot be applied to them.")
    if reasons:
        warn(
            f"The tiles were laid without this recipe, and do not suit it. {' '.join(reasons)} "
            "Pass it to ImageTiles, as in ImageTiles(path, recipe=...), or give that the same "
            "options, such as max_cloud and the sensor."
        )


def _refused_tiles(grid: TileGrid, recipe: RecipeOptions, is_read_anew: bool) -> list[str]:
    """Say how many of the tiles the recipe's screen refuses, if any."""
    max_nodata = grid.stated.get("max_nodata", recipe.max_nodata)
    max_cloud = grid.stated.get("max_cloud", recipe.max_cloud)
    detect = None if "max_cloud" in grid.stated else recipe.detect_cloud
    if is_read_anew and detect is None:  # `ImageTiles` could not even warn of cloud.
        detect = True
    strictest, *looser = screens(max_nodata, max_cloud, detect)
    screen = looser[0] if looser and grid.screen.max_cloud else strictest
    first = grid.scenes[0].info
    is_stricter = (
        screen.max_nodata < grid.screen.max_nodata
        or screen.max_cloud < grid.screen.max_cloud
        or screen.detects(first) > grid.screen.detects(first)
    )
    if not (is_stricter or is_read_anew):
        return []
    refused, examined = grid.count_refused(screen, _TILES_EXAMINED)
    if not refused:
        return []
    return [
        f"{refused} of {examined} tiles examined look cloudy, or have more nodata than its "
        "max_nodata allows, and are kept as clean targets."
    ]


def selects_other_bands(recipe: ReadOptions, info: io.ImageInfo) -> bool:
    """Tell whether the recipe would leave out some of the bands, or put them in another order."""
    wanted = recipe.bands
    if not wanted or str(wanted[0]).startswith("auto:"):
        return False
    if all(isinstance(band, int) for band in wanted):
        held = tuple(band - 1 for band in map(int, wanted) if band <= info.bands)
    else:
        found = (positions(info.band_names, [band]) for band in wanted)
        held = tuple(place[0] for place in found if place)
    # Names such as "nir" are not found in this way, and only their number can be compared.
    return held != tuple(range(info.bands)) if held else len(wanted) != info.bands


def _is_of_other_depth(recipe: ReadOptions, info: io.ImageInfo) -> bool:
    return bool(recipe.sensor and info.eight_bit and not SENSORS[recipe.sensor].has_bytes)


def warn_of_other_images(recipe: ReadOptions, info: io.ImageInfo, *, is_tile: bool) -> None:
    if _is_of_other_depth(recipe, info):
        warn(
            f"The recipe is for the reflectance of {recipe.sensor}, but the images have 8 bits. "
            "Use a recipe that names no sensor, such as natural."
        )
    elif not is_tile and recipe.bands and selects_other_bands(recipe, info):
        warn(
            f"The recipe selects {len(recipe.bands)} bands, but the images are read with "
            f"{info.bands}, which the pairs keep. Pass bands= to select as generate does."
        )


def acts_on_difference(degradation: Any, of_tile: io.ImageInfo, of_image: PixelSpec) -> bool:
    """Tell whether a degradation would do otherwise if it knew what a tile's pixels mean."""
    reading = expectation(degradation).reading
    if of_tile.ambiguity and reading and (reading.sensor or reading.scale):
        return True

    def options(spec: PixelSpec) -> list[dict[str, Any]]:
        parts = parts_of(for_pixels(degradation, spec))
        defaults = (part.defaults or {} for part in parts if isinstance(part, SpecAware))
        # The images are floats by now, so it does not matter what counts would mean.
        return [{name: each[name] for name in each.keys() - {"counts"}} for each in defaults]

    try:
        with silenced_warnings():
            return options(of_tile) != options(of_image)
    except InputError:  # It does not suit the tile, of which the wrapper has made something else.
        return False


def warn_if_speckled(clean: Tensor, domain: Any, others: Callable[[], Iterable[Tensor]]) -> bool:
    """Warn of speckle in the clean images, and say whether `others` were needed to judge that."""
    if min(clean.shape[1:]) < LEAST_SIDE:
        return False
    looks = F.estimate_looks(clean, domain=domain)
    if not looks < SPECKLED_BELOW:  # Nor does NaN show speckle.
        return False
    # The texture of one tile can pass for speckle, so others must bear it out.
    of_others = [F.estimate_looks(other, domain=domain) for other in others()]
    median = torch.stack([looks, *of_others]).median()
    if median < SPECKLED_BELOW:
        remedy = 'ImageTiles(..., target="multilook") gives a target with less.'
        warn(speckled_target_note(median.item(), remedy))
    return True
