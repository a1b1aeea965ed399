"""What the fit of each kind of degradation provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from hazegen._core.files import Progress
from hazegen.degradations.kind import View
from hazegen.options import FitOptions

from ._tiles import Tiles


class Fitter(ABC):
    least_tiles: ClassVar[int]
    unfitted: ClassVar[dict[str, Any]]
    """The recipe that the fit starts from."""

    def __init__(self, clean: Tiles, real: Tiles, options: FitOptions) -> None:
        self.clean, self.real, self.options = clean, real, options
        self.view = View.of(clean.infos[0])
        self.notes: list[str] = []

    @abstractmethod
    def solve(self, device: torch.device, progress: Progress) -> dict[str, Any]:
        """The values of the recipe, or an error if the images allow none."""

    @abstractmethod
    def distance(self, made: Tensor) -> float:
        """How unlike the real tiles these are."""
