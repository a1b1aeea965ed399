"""The fit of speckle: its looks and correlation, and a target for sources that are speckled."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from hazegen._core.files import Progress
from hazegen.errors import InputError
from hazegen.fitting.base import Fitter
from hazegen.options import FitOptions, TargetOptions
from hazegen.options.base import stated_among
from hazegen.recipes.sources import Sources
from hazegen.targets.measure import (
    MOST_LOOKS_TO_ADD,
    SPECKLED_BELOW,
    Speckle,
    measure,
)

_TILE_OF_TARGETS = 64


class SpeckleFitter(Fitter):
    least_tiles = 1
    unfitted: ClassVar = {"degradation": "speckle", "looks": 1}

    def __init__(self, clean: Sources, real: Sources, options: FitOptions) -> None:
        if not options.domain:
            real = real.with_guessed_domain()
            clean = replace(clean, read=real.read, notes=real.notes)
        super().__init__(clean, real, options)
        are_the_same = clean.files == real.files
        # A noise level in dB suits only targets that are calibrated like the real images.
        self._wanted = measure(real.files, real.read, with_noise=are_the_same)
        own = measure(clean.files, clean.read)
        self._values: dict[str, Any] = {}
        if self._wanted is None or own is None:
            return
        looks = self._wanted.looks[1]
        clean_looks = own.looks[1]
        is_speckled = clean_looks < SPECKLED_BELOW or are_the_same
        if looks > MOST_LOOKS_TO_ADD or looks > clean_looks * (2 if is_speckled else 1):
            raise InputError(
                f"The real images have about {looks:.3g} looks, and the clean ones "
                f"{clean_looks:.3g}, so there is no speckle to add. Give the clean folder first, "
                "and check --domain."
            )
        if is_speckled:
            has_noise = self._wanted.removed_noise is not None
            wanted = TargetOptions(target="auto", measure_noise=has_noise)
            self.clean_sources = clean.with_target(wanted)
            assert self.clean_sources.choice is not None
            self._values = self.clean_sources.choice.as_options()
            if has_noise:
                self._values["measure_noise"] = True
            self.tile = self.tile if stated_among(options, ["tile"]) else _TILE_OF_TARGETS

    def solve(self, device: torch.device, progress: Progress) -> dict[str, Any]:
        if self._wanted is None:
            raise InputError("The real images have too little data to measure their speckle.")
        return self.unfitted | self._values | self._wanted.as_options()

    def distance(self, made: Tensor) -> float:
        """Measure the distance between the median estimates of the made and the real tiles.

        The space is that of log looks and the two correlations.
        """
        ours, theirs = (
            Speckle.of([(tile, info.domain or "intensity") for tile in tiles[:64]])
            for tiles, info in ((made, self.spec), (self.real.pixels, self.real.infos[0]))
        )
        return math.dist(*([math.log(s.looks[1]), s[1][1], s[2][1]] for s in (ours, theirs)))
