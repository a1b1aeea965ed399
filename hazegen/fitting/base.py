"""What the fit of each kind of degradation is given, and provides."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hazegen import io
from hazegen._core.batches import for_each
from hazegen._core.files import Progress
from hazegen._core.warning import warn
from hazegen.errors import InputError
from hazegen.io.reader import check_scale, open_file
from hazegen.io.request import ReadRequest
from hazegen.io.sources import collection
from hazegen.io.sources.screen import Cloudiness, Screen, cloud_note, grid, screened
from hazegen.options import FitOptions
from hazegen.targets.readers import Target, open_target

_LEAST_SIDE = 32
_MAX_TILES = 256
_MAX_VALUES = 1 << 27
_MAX_NODATA = 0.05


class Tiles(NamedTuple):
    pixels: Tensor
    """(N, C, side, side), with NaN for nodata."""
    infos: list[io.ImageInfo]


def describe_sources(files: list[Path], read: ReadRequest) -> list[io.ImageInfo]:
    def describe(path: Path) -> io.ImageInfo:
        with open_file(path, read) as reader:
            info = reader.info
        if min(info.height, info.width) < _LEAST_SIDE:
            raise InputError(f"{path} is under {_LEAST_SIDE} pixels on a side; use larger images.")
        return info

    infos = for_each(files[:: math.ceil(len(files) / _MAX_TILES)], describe)
    for info in infos:
        check_scale(info)
    for note in collection.assumption_notes(infos) + collection.order_doubts(infos):
        warn(note)
    collection.check_bands(infos)
    return infos


def read_tiles(
    infos: list[io.ImageInfo],
    read: ReadRequest,
    side: int,
    *,
    target: Target,
    least: int,
    max_cloud: float | None,
    progress: Callable[[int, int], None],
) -> Tiles:
    """Tiles that do not overlap, spread over each image."""
    most = min(_MAX_TILES, max(8, _MAX_VALUES // (infos[0].bands * side**2)))
    infos = [info for info in infos if min(info.height, info.width) >= side * target.step]
    infos = infos[:: max(1, math.ceil(len(infos) / most))]
    wanted = max(1, most // len(infos))

    def tiles_of(screen: Screen, cloudiness: list[Cloudiness], info: io.ImageInfo) -> list[Tensor]:
        progress(len(cloudiness) + 1, len(infos))
        with open_target(info.path, read, target) as reader:
            cloudiness.append(screen.survey_clouds(reader, side))
            windows = grid(reader.info, side)
            shuffled = (windows[at] for at in np.random.default_rng(0).permutation(len(windows)))
            found = [tile for _, tile in itertools.islice(screen.tiles(reader, shuffled), wanted)]
            if not found:
                raise screen.no_tile_error(reader, cloudiness[-1].cloudy)
        return found

    def sample(screen: Screen, cloudiness: list[Cloudiness]) -> Tiles:
        read_scene = partial(tiles_of, screen, cloudiness)
        tiles = [t for each in for_each(infos, read_scene, path_of=lambda i: i.path) for t in each]
        on_cloud = cloud_note(cloudiness, screen) if any(c.cloudy for c in cloudiness) else []
        if len(tiles) < least:
            remedy = " ".join([*on_cloud, "Add images."])
            raise InputError(
                f"Too few images in {infos[0].path.parent}: they give {len(tiles)} tiles of {side} "
                f"pixels, and the fit needs at least {least}. {remedy}"
            )
        for note in on_cloud:
            warn(note)
        return Tiles(torch.stack(tiles), infos)

    return screened(_MAX_NODATA, max_cloud, sample, detect=True)


class Fitter(ABC):
    least_tiles: ClassVar[int]
    unfitted: ClassVar[dict[str, Any]]
    """The recipe that the fit starts from."""

    clean: Tiles
    real: Tiles

    def __init__(
        self, clean: list[Path], real: list[Path], read: ReadRequest, options: FitOptions
    ) -> None:
        """It may settle how the files are read, before it is given their tiles."""
        self.files = (clean, real)
        self.read = read
        self.options = options
        self.target = Target()
        self.tile = options.tile
        self.notes: list[str] = []
        """What was assumed and chosen."""

    @property
    def spec(self) -> io.ImageInfo:
        return self.clean.infos[0]

    @abstractmethod
    def solve(self, device: torch.device, progress: Progress) -> dict[str, Any]:
        """The values of the recipe, or an error if the images allow none."""

    @abstractmethod
    def distance(self, made: Tensor) -> float:
        """How unlike the real tiles these are."""
