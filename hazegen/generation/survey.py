"""What a worker finds out about one source before any sample is made."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hazegen import io
from hazegen._core.files import file_stamp
from hazegen._core.randomness import one_thread
from hazegen._core.warning import collected_warnings, silenced_warnings
from hazegen.errors import InputError, RunError, ScaleError
from hazegen.generation.plan import Region
from hazegen.io.reader import check_scale, open_file
from hazegen.io.request import ReadRequest
from hazegen.io.sources.screen import Cloudiness, Screen
from hazegen.recipes.kinds.base import Kind
from hazegen.store.ground import footprint
from hazegen.targets.readers import Target, check_size, open_target

# These bound the work on a large scene: the tiles that are scored, the places that are tried along
# a side, and the blocks along a side.
_MAX_SCORED_TILES = 32
_MAX_GRID_SIDE = 32
_MAX_BLOCKS_ON_A_SIDE = 12
# Multiples of this fraction fall evenly over [0, 1), each far from the one before.
_GOLDEN_RATIO = 0.6180339887
_MASK_STRIP_ROWS = 256


@dataclass
class Survey:
    path: Path
    stamp: tuple[int, int]
    info: io.ImageInfo | None = None
    digest: str = ""
    """A hash of its pixels, which finds copies."""
    identity: str = ""
    """A hash of its pixels, their meaning and its mask, which finds changes on resuming."""
    region: Region | None = None
    footprint: np.ndarray | None = None
    cloudiness: Cloudiness = field(default_factory=Cloudiness)
    surveyed: float | None = None
    """What the kind found out about the whole scene."""
    problem: str | None = None
    """Why the file is skipped."""
    refusal: InputError | None = None
    """Why the run cannot go on with these options."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Surveyor:
    kind: Kind
    read: ReadRequest
    target: Target
    screen: Screen
    ceiling: float
    """A region is probed until it shows a tile with at most this clean score."""

    def survey(self, path: Path, mask: Path | None) -> Survey:
        if not path.parent.is_dir():
            raise RunError(f"A worker cannot see {path.parent}; put the sources on shared storage.")
        survey = Survey(path, file_stamp(path))
        with collected_warnings() as survey.warnings, one_thread():
            try:
                _check_name(path)
                with open_target(path, self.read, self.target) as reader:
                    self._examine(survey, reader, mask)
            except ScaleError as error:
                survey.refusal = error
            except InputError as error:
                survey.problem = str(error).encode(errors="backslashreplace").decode()
        return survey

    def blocks(self, scene: int, path: Path) -> list[tuple[Region, np.ndarray | None]]:
        """Cut a scene into blocks that do not overlap, and keep those that hold a tile."""
        with (
            silenced_warnings(),  # Told already.
            open_target(path, self.read, self.target) as reader,
            one_thread(),
        ):
            probed = (
                self._probe(reader, Region(scene, top, left, height, width))
                for top, height in _cuts(reader.info.height, self.kind.recipe.tile)
                for left, width in _cuts(reader.info.width, self.kind.recipe.tile)
            )
            return [(block, footprint(reader.info, block.window)) for block in probed if block]

    def _examine(self, survey: Survey, reader: io.ImageReader, mask: Path | None) -> None:
        info = reader.info
        recipe = self.kind.recipe
        check_size(info, recipe.tile, self.target)
        survey.info = info
        try:
            check_scale(info)
            self.kind.check_source(info)
        except InputError as error:
            survey.refusal = error
            return
        survey.cloudiness = self.screen.survey_clouds(reader, recipe.tile)
        survey.region = self._probe(reader, Region(0, 0, 0, info.height, info.width))
        if survey.region is None:
            raise self.screen.no_tile_error(reader, survey.cloudiness.cloudy)
        survey.digest = reader.digest()
        survey.footprint = footprint(info, survey.region.window)
        survey.identity = self._identity(survey.digest, info, mask)
        survey.surveyed = self.kind.survey(reader)

    def _identity(self, digest: str, info: io.ImageInfo, mask: Path | None) -> str:
        meaning = (info.scale, info.offset, info.crs, info.transform, info.band_names)
        identity = hashlib.sha256(f"{digest} {meaning}".encode())
        if mask is not None:
            # The mask lies on the source's grid, which may be finer than the target's.
            with open_file(info.path, self.read) as source:
                source_info = source.info
            for strip in _mask_strips(mask, source_info):
                identity.update(strip)
        return identity.hexdigest()

    def _probe(self, reader: io.ImageReader, region: Region) -> Region | None:
        """The region with its clearest known tile, or None if no tile passes the screen."""
        tile = self.kind.recipe.tile
        found = []
        windows = ((top, left, tile, tile) for top, left in _corners(region, tile))
        for (top, left, *_), pixels in self.screen.tiles(reader, windows):
            self.kind.check_pixels(pixels, reader.info)
            score = self.kind.clean_score(pixels, reader.info) if self.ceiling < 1 else 0.0
            found.append(region._replace(anchor=(top, left), clean_score=round(score, 5)))
            if score <= self.ceiling or len(found) == _MAX_SCORED_TILES:
                break
        return min(found, key=lambda probed: probed.clean_score, default=None)


def _check_name(path: Path) -> None:
    try:
        str(path).encode()
    except UnicodeEncodeError:
        raise InputError(f"The name of {path} is not valid UTF-8; rename it.") from None


def _corners(region: Region, tile: int) -> Sequence[tuple[int, int]]:
    """A grid of half-overlapping tiles, in a fixed order that jumps about the region."""

    def starts(first: int, size: int) -> list[int]:
        count = min(_MAX_GRID_SIDE, 1 + math.ceil(2 * (size - tile) / tile))
        return sorted({round(x) for x in np.linspace(first, first + size - tile, count)})

    lefts = starts(region.left, region.width)
    grid = [(top, left) for top in starts(region.top, region.height) for left in lefts]
    order = sorted(range(len(grid)), key=lambda index: (0.5 + index * _GOLDEN_RATIO) % 1)
    return [grid[index] for index in order]


def _cuts(size: int, tile: int) -> list[tuple[int, int]]:
    """Blocks of two tiles leave room to move a tile; a small scene needs more of them first."""
    count = min(size // tile, max(4, size // (2 * tile)), _MAX_BLOCKS_ON_A_SIDE)
    edges = [size * index // count for index in range(count + 1)]
    return [(edges[index], edges[index + 1] - edges[index]) for index in range(count)]


def _on_one_grid(mask: io.ImageInfo, info: io.ImageInfo) -> bool:
    ours, theirs = (footprint(each, (0, 0, each.height, each.width)) for each in (info, mask))
    if ours is None or theirs is None:
        return mask.transform == info.transform
    return bool(np.linalg.norm(ours - theirs, axis=1).max() < (info.pixel_size or 0) / 2)


def _mask_strips(path: Path, info: io.ImageInfo) -> Iterator[bytes]:
    with io.open_image(path, scale=1) as reader:
        mask = reader.info
        decoded_whole = reader.resident_bytes > 0
    size = mask.height, mask.width
    if mask.crs and info.crs and not _on_one_grid(mask, info):
        raise ScaleError(
            f"The mask {path} lies on another grid than {info.path}; bring it to the image's with "
            "gdalwarp -r near."
        )
    if size != (info.height, info.width):
        raise InputError(
            f"The mask {path} is {size[0]} x {size[1]} pixels, but {info.path} is "
            f"{info.height} x {info.width}; give a mask of the same size."
        )
    rows = info.height if decoded_whole else _MASK_STRIP_ROWS
    for top in range(0, info.height, rows):
        strip = io.read_mask(path, (top, 0, min(rows, info.height - top), info.width))
        if strip.min() < -(2**31) or strip.max() >= 2**31:
            raise InputError(f"The mask {path} has labels beyond 32 bits; renumber them.")
        yield strip.numpy().tobytes()
