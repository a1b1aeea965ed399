"""The tiles that a screen leaves of some scenes, and reading them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from hazegen import io
from hazegen._core.types import Window
from hazegen.datasets._workers.cache_warning import RereadCounter
from hazegen.datasets._workers.open_files import note_open_files
from hazegen.errors import InputError
from hazegen.io.reader import open_file
from hazegen.io.request import ReadRequest
from hazegen.io.sources import collection
from hazegen.io.sources.open_readers import MAX_OPEN_FILES, ReaderPool
from hazegen.io.sources.screen import Screen, grid
from hazegen.recipes.kinds.base import Kind
from hazegen.recipes.masks import mask_strips
from hazegen.recipes.sources import Sources
from hazegen.recipes.survey import Examiner, Survey
from hazegen.targets.readers import TargetReaders


class SceneTiles(NamedTuple):
    corners: np.ndarray
    """The (top, left) of each tile."""
    surveyed: float | None
    """What the kind found out about the whole scene."""


@dataclass(frozen=True, kw_only=True)
class GridLayer(Examiner[SceneTiles]):
    """Keeps those tiles of a regular grid that pass the screen, and that the kind can use."""

    read: ReadRequest

    def examine(
        self, reader: io.ImageReader, screen: Screen, mask: Path | None
    ) -> SceneTiles | None:
        reader.check_intact()
        windows = screen.passing(reader, grid(reader.info, self.tile, self.stride))
        if not windows:
            return None
        if self.kind is None:
            return SceneTiles(np.array(windows)[:, :2], surveyed=None)

        self.kind.check_pixels(screen.pixels(reader, windows[0]), reader.info)
        windows = _clear_enough(self.kind, reader, screen, windows)
        if mask is not None:
            with open_file(reader.info.path, self.read) as source:  # A target may be coarser.
                next(mask_strips(mask, source.info))  # It refuses a mask on another grid.
        return SceneTiles(np.array(windows)[:, :2], self.kind.survey(reader))


def _clear_enough(
    kind: Kind, reader: io.ImageReader, screen: Screen, windows: list[Window]
) -> list[Window]:
    """Leave out the tiles that score as too hazy for every level, as `generate` does."""
    ceiling = max(kind.max_clean_scores())
    if ceiling >= 1:
        return windows
    scores = [kind.clean_score(screen.pixels(reader, window), reader.info) for window in windows]
    if min(scores) > ceiling:
        raise InputError(
            f"{reader.info.path} is too bright or hazy for the recipe: its clearest tile has an "
            f"{kind.score_name} of {min(scores):.4f}, and the limit is {ceiling:.4f}."
        )
    return [window for window, score in zip(windows, scores, strict=True) if score <= ceiling]


@dataclass(eq=False)
class TileGrid:
    """What is behind an `ImageTiles`.

    Attributes:
        rows: One row of (scene, top, left) for each tile.
        kind: That of the recipe which the grid was laid for, with what was measured for it.
        stated: The options of a recipe that the user gave for these tiles.
    """

    sources: Sources
    screen: Screen
    tile: int
    infos: list[io.ImageInfo]
    surveyed: list[float | None]
    rows: np.ndarray
    kind: Kind | None
    stated: dict[str, Any]
    rereads: RereadCounter | None

    def __post_init__(self) -> None:
        self.readers = ReaderPool(partial(TargetReaders, self.sources.read, self.sources.target))

    @staticmethod
    def rows_of(survey: Survey[SceneTiles]) -> np.ndarray:
        numbered = enumerate(scene.found.corners for scene in survey.scenes)
        return np.concatenate([np.insert(corners, 0, scene, axis=1) for scene, corners in numbered])

    def place(self, index: int) -> tuple[int, Window]:
        """Return the number of a tile's scene, and its window there."""
        scene, top, left = self.rows[index].tolist()
        return scene, (top, left, self.tile, self.tile)

    def read(self, index: int) -> Tensor:
        scene, window = self.place(index)
        with self.readers.open(self.infos[scene].path) as reader:
            if self.rereads:
                self.rereads.note(reader, scene, *window[:3])
            pixels = self.screen.pixels(reader, window)
        note_open_files(self.readers, self._most_open_files)
        return pixels

    @cached_property
    def _most_open_files(self) -> int:
        first = self.infos[0]
        of_a_scene = 1 if first.path.is_file() else first.bands  # A product has one for each band.
        return min(len(self.infos) * of_a_scene, MAX_OPEN_FILES)

    def read_as(self, request: ReadRequest) -> Self:
        """Return the same tiles as another request reads them; this grid, if that is no change."""
        if request == self.sources.read:
            return self
        sources = replace(self.sources, read=request)
        infos = [sources.describe(info.path) for info in self.infos]
        if infos == self.infos:
            return self
        collection.check_bands(infos)
        # No tile was put to the spectral test before its bands were known, so it masks none.
        was_tested = any(map(self.screen.detects, self.infos))
        screen = self.screen if was_tested else self.screen._replace(max_detected=None)
        return replace(self, sources=sources, infos=infos, screen=screen)

    def count_refused(self, screen: Screen, most: int) -> tuple[int, int]:
        """Count the tiles that another screen refuses among `most` or fewer, and those examined."""
        examined = range(0, len(self.rows), math.ceil(len(self.rows) / most))
        refused = 0
        for scene, window in map(self.place, examined):
            with self.readers.open(self.infos[scene].path) as reader:
                refused += screen.tile(reader, window) is None
        self.readers.close()
        return refused, len(examined)
