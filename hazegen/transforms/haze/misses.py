"""Finding the items that a solved haze left outside their level, and telling the user why."""

import zlib
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hazegen._core.randomness import derive_seed
from hazegen._core.tensors import Record
from hazegen._core.warning import warn
from hazegen.transforms.haze.levels import HDE_TOLERANCE, LEVEL_MARGIN, Strata

# Twice the solver's own, as its last step may end just outside that.
_LARGEST_HDE_ERROR = 2 * HDE_TOLERANCE
# The solver keeps a margin from a level's limits, so a clean score this close leaves it no room.
_LEAST_ROOM = 2 * LEVEL_MARGIN


class Misses(NamedTuple):
    """For each item, whether it missed its aim for this cause."""

    by_ground: Tensor
    """The clean image scores above the aim already, which no other sky would change."""
    by_sky: Tensor
    """No density of the sky that was drawn gives the aim."""


def find_misses(record: Record, aim: Record, applied: Tensor, strata: Strata) -> Misses:
    """Compare the record of a solved haze with the targets that were drawn for it."""
    if "target_hde" in aim:
        missed = (record["hde"] - aim["target_hde"]).abs() > _LARGEST_HDE_ERROR
        is_too_hazy = record["hde_clean"] > aim["target_hde"]
    else:
        level = aim["target_level"]
        lacks_haze = (level > 0) & (record["density"] == 0)
        missed = (record["level"] != level) | lacks_haze
        tops = record["hde_clean"].new_tensor(strata.edges[1:]).index_select(0, level)
        is_too_hazy = (record["hde_clean"] > tops - _LEAST_ROOM) & (strata.measure == "hde")
    missed = missed & applied & record["hde_clean"].isfinite()  # All nodata has no level.
    return Misses(missed & is_too_hazy, missed & ~is_too_hazy)


def warn_of_misses(misses: Misses, *, may_redraw: bool) -> None:
    """Warn of the items that missed their level, and say why.

    The texts hold no numbers, so that a training loop shows each only once.
    """
    if misses.by_ground.any():
        warn(
            "An image got no haze, as its HDE is above the target even when it is clear; HDE rates "
            'snow and sand as hazy. Judge levels with strata "transmission" or "change", or use '
            "clearer images."
        )
    if misses.by_sky.any():
        if may_redraw:
            remedy = "Pass redraws=20 to try other skies, as a recipe does."
        else:
            remedy = (
                "Noise, clear sky and a narrow transmission_range put targets out of reach; ease "
                "those, or change limits or strata."
            )
        warn(f"An image missed its level of haze, as no density of its sky gives that. {remedy}")


def redraw_generator(aim: Record, generator: Generator | None, batch: Tensor) -> Generator:
    """Return a generator for redraws.

    It is seeded from the first draw, so the caller's generator does not advance.
    """
    positions = aim["target_position"].float().cpu().numpy()
    default_device = batch.device if batch.is_cuda else "cpu"
    spare = torch.Generator(default_device if generator is None else generator.device)
    return spare.manual_seed(derive_seed(zlib.crc32(positions.tobytes())))
