"""The fit of speckle: its looks and correlation, and a target for sources that are speckled."""

import math
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from hazegen._core.files import Progress
from hazegen.errors import InputError
from hazegen.fitting.base import Fitter
from hazegen.io.request import ReadRequest
from hazegen.options import FitOptions, TargetOptions
from hazegen.options.base import stated_among
from hazegen.targets.choice import choose_target
from hazegen.targets.measure import (
    MOST_LOOKS_TO_ADD,
    SPECKLED_BELOW,
    Speckle,
    measure,
    with_guessed_domain,
)

_TILE_OF_TARGETS = 64


class SpeckleFitter(Fitter):
    least_tiles = 1
    unfitted: ClassVar = {"degradation": "speckle", "looks": 1}

    def __init__(
        self, clean: list[Path], real: list[Path], read: ReadRequest, options: FitOptions
    ) -> None:
        super().__init__(clean, real, read, options)
        if not options.domain:
            self.read, self.notes = with_guessed_domain(real, read)
        # A noise level in dB suits only targets that are calibrated like the real images.
        self._wanted = measure(real, self.read, with_noise=clean == real)
        own = measure(clean, self.read)
        self._values: dict[str, Any] = {}
        if self._wanted is None or own is None:
            return
        looks = self._wanted.looks[1]
        clean_looks = own.looks[1]
        is_speckled = clean_looks < SPECKLED_BELOW or clean == real
        if looks > MOST_LOOKS_TO_ADD or looks > clean_looks * (2 if is_speckled else 1):
            raise InputError(
                f"The real images have about {looks:.3g} looks, and the clean ones "
                f"{clean_looks:.3g}, so there is no speckle to add. Give the clean folder first, "
                "and check --domain."
            )
        if is_speckled:
            has_noise = self._wanted.removed_noise is not None
            wanted = TargetOptions(target="auto", measure_noise=has_noise)
            choice = choose_target(clean, self.read, wanted)
            self.files = (choice.files, real)
            self.target = choice.target
            self._values = choice.as_options()
            self.notes = self.notes + choice.notes
            if has_noise:
                self._values["measure_noise"] = True
            self.tile = self.tile if stated_among(options, ["tile"]) else _TILE_OF_TARGETS

    def solve(self, device: torch.device, progress: Progress) -> dict[str, Any]:
        if self._wanted is None:
            raise InputError("The real images have too little data to measure their speckle.")
        return self.unfitted | self._values | self._wanted.as_options()

    def distance(self, made: Tensor) -> float:
        """Between the median estimates, in the space of log looks and the two correlations."""
        ours, theirs = (
            Speckle.of([(tile, info.domain or "intensity") for tile in tiles[:64]])
            for tiles, info in ((made, self.spec), (self.real.pixels, self.real.infos[0]))
        )
        return math.dist(*([math.log(s.looks[1]), s[1][1], s[2][1]] for s in (ours, theirs)))
