"""Clean tiles from image files."""

import copy
import errno
import inspect
import math
import os
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from hazegen import io
from hazegen._core.batches import slow_progress
from hazegen._core.checks import format_list
from hazegen._core.files import Progress
from hazegen._core.tensors import check_range
from hazegen._core.warning import filter_warnings, group_messages, warn
from hazegen.datasets._workers.cache_warning import RereadCounter
from hazegen.datasets._workers.open_files import note_open_files
from hazegen.datasets._workers.warning_log import WarningLog
from hazegen.datasets.recipe_reading import may_be_counts, with_defaults
from hazegen.errors import InputError, ScaleError
from hazegen.io.reader import Costs
from hazegen.io.request import ReadRequest
from hazegen.io.sources import collection
from hazegen.io.sources.cache import Cache
from hazegen.io.sources.cloud_detection import can_detect_cloud
from hazegen.io.sources.open_readers import MAX_OPEN_FILES, ReaderPool
from hazegen.io.sources.screen import Cloudiness, Screen, cloud_note, cloud_warning, grid, screened
from hazegen.options import DatasetOptions, ReadOptions, TargetOptions, bounds
from hazegen.targets.choice import Choice, choose_target
from hazegen.targets.measure import with_guessed_domain
from hazegen.targets.readers import Target, TargetReaders, check_size, open_target

# Listing decodes no pixels otherwise, so a large folder is only sampled for the warning of cloud.
_FILES_CHECKED_FOR_CLOUD = 200


class TileLocation(NamedTuple):
    """A tile's file, and the position of its top-left pixel there."""

    info: io.ImageInfo
    top: int
    left: int


class ImageTiles(Dataset[Tensor]):
    """A grid of float32 (C, tile, tile) tiles over each image, with NaN for nodata.

    Tiles are read when asked for, by window where the format allows. A remainder at the right
    or bottom edge is left out. A file that cannot be used is skipped with a warning.

    Args:
        path: A file, a product, a folder or a glob.
        tile: The side in pixels.
        stride: The step between tiles; by default `tile`.
        max_nodata: Tiles with a larger share of nodata are left out.
        max_cloud: So are those with a larger share of cloud; 1 turns this off. With a quality band,
            the default is 0, or 0.1 if no tile is that clear. Without one, reflectance gets a
            spectral test, which only warns unless this is given.
        cache: A folder in which to keep decoded pixels, for shuffled reads of large PNG, JPEG or
            JPEG 2000 files. Workers, ranks and later runs share it. Delete it at any time.
        target: For speckled SAR: "multilook", "dates" or "auto" gives tiles of a cleaner target, as
            in `generate`. `target_window`, `target_step` and `target_smoothing` go with it.
        progress: Called with a stage's name, the files listed and their total. By default a line
            goes to stderr now and then, if listing is slow.
        **options: Those of `hazegen.io.open_image`, such as `sensor`, `bands` and `domain`.

    Attributes:
        infos: The `ImageInfo` of each file in use.
        skipped: Why each other file is not.
        notes: What was assumed in reading, and how many tiles were cloudy.
        speckle: With a `target`, the sources' own speckle, as keywords for `RandomSpeckle`.
    """

    _gives_looks = False

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        tile: int = 256,
        stride: int | None = None,
        max_nodata: float = 0.1,
        max_cloud: float | None = None,
        cache: str | os.PathLike[str] | None = None,
        target: str = "source",
        progress: Progress | None = None,
        **options: Any,
    ) -> None:
        stride = tile if stride is None else stride
        _check_grid(tile, stride, max_nodata, max_cloud)
        wanted = TargetOptions.among(options | {"target": target})
        if (wanted.target == "look-pairs") != self._gives_looks:
            raise InputError("Look pairs have no clean tile; use datasets.LookPairs.")
        options = {
            name: value for name, value in options.items() if name not in TargetOptions.model_fields
        }
        inspect.signature(io.open_image).bind(path, **options)  # Refuses an unknown option.
        if cache is not None:
            options["cache"] = _usable_cache(Path(cache).expanduser().absolute())
        self._log = WarningLog()
        self._rereads = None if cache else RereadCounter(self._log)
        self.tile = tile
        files = [file.absolute() for file in io.find_images(path).files]
        read = ReadRequest(**options).for_tiles()
        read, choice = _chosen_target(files, read, wanted, has_domain="domain" in options)
        self.speckle = choice.speckle.for_transform if choice.speckle else None
        self._measured_speckle = choice.speckle
        self._request = read
        self._readers = ReaderPool(partial(TargetReaders, read, choice.target))
        self._target = choice.target
        progress = progress or slow_progress()
        listing = partial(self._list_tiles, path, choice.files, stride, read, progress)
        with filter_warnings(self._log):
            cloudiness = screened(max_nodata, max_cloud, listing)
        collection.check_bands(self.infos)
        self.notes = choice.notes + self._report(cloudiness)

    def _report(self, cloudiness: list[Cloudiness]) -> list[str]:
        """Warn of what was guessed or left out, and return the notes."""
        on_cloud = cloud_note(cloudiness, self._screen)
        suspect = cloud_warning(cloudiness)
        guessed = group_messages(
            (info.path, info.ambiguity) for info in self.infos if info.ambiguity
        )
        skipped = [f"Skipped: {problem}" for problem in group_messages(self._problems.items())]
        cloudy = on_cloud if any(each.cloudy for each in cloudiness) else []
        for messages in (guessed, skipped, collection.order_doubts(self.infos), cloudy, suspect):
            if messages:
                warn(format_list(messages, "\n"), stacklevel=3)
        return collection.assumption_notes(self.infos) + on_cloud + suspect

    def _list_tiles(
        self,
        source: str | os.PathLike[str],
        files: list[Path],
        stride: int,
        read: ReadRequest,
        progress: Progress,
        screen: Screen,
        cloudiness: list[Cloudiness],
    ) -> list[Cloudiness]:
        """Lay the grid of the tiles that pass `screen`, and add each file's cloud to the list."""
        self.infos: list[io.ImageInfo] = []
        self._problems: dict[Path, str] = {}
        corners = []
        check_every = math.ceil(len(files) / _FILES_CHECKED_FOR_CLOUD)
        for done, file in enumerate(files):
            progress("Listing tiles", done, len(files))
            try:
                with open_target(file, read, self._target) as reader:
                    check_size(reader.info, self.tile, self._target)
                    Costs(reader).check()
                    may_warn = done % check_every == 0
                    cloudiness.append(
                        screen.survey_clouds(reader, self.tile, stride, may_warn=may_warn)
                    )
                    windows = screen.passing(reader, grid(reader.info, self.tile, stride))
                    if not windows:
                        raise screen.no_tile_error(reader, cloudiness[-1].cloudy)
            except ScaleError:
                raise
            except InputError as error:
                self._problems[file] = str(error)
                continue
            # One row of (file, top, left) for each tile.
            top_left = np.array(windows)[:, :2]
            corners.append(np.insert(top_left, 0, len(self.infos), axis=1))
            self.infos.append(reader.info)
        progress("Listing tiles", len(files), len(files))
        self.skipped = list(self._problems.values())
        if not corners:
            raise collection.no_source_error(source, group_messages(self._problems.items()))
        self._screen = screen
        self._grid = np.concatenate(corners)
        return cloudiness

    def __len__(self) -> int:
        return len(self._grid)

    def __repr__(self) -> str:
        shape = (self.infos[0].bands, self.tile, self.tile)
        return f"{type(self).__name__}({len(self)} tiles of {shape}, files={len(self.infos)})"

    def _read_as(self, recipe: ReadOptions | None) -> Self:
        """The same grid, read with a recipe's sensor and scale if the files' own are in doubt."""
        request = with_defaults(self._request, recipe)
        in_doubt = (
            may_be_counts(info) and (info.ambiguity or not info.dtype.startswith("float"))
            for info in self.infos
        )
        if request is None or not any(in_doubt):
            return self
        tiles = copy.copy(self)
        tiles._request = request
        tiles._readers = ReaderPool(partial(TargetReaders, request, self._target))
        with filter_warnings(self._log), closing(TargetReaders(request, self._target)) as readers:
            tiles.infos = [readers.get(info.path).info for info in self.infos]
        collection.check_bands(tiles.infos)
        notes = self.notes + collection.assumption_notes(tiles.infos)
        if not any(map(can_detect_cloud, self.infos)):
            # The grid was laid before the bands were known, so the spectral test can only warn.
            tiles._screen = self._screen._replace(max_detected=None)
            notes += tiles._warn_of_cloud()
        tiles.notes = list(dict.fromkeys(notes))
        return tiles

    def _warn_of_cloud(self) -> list[str]:
        infos = self.infos[:: math.ceil(len(self.infos) / _FILES_CHECKED_FOR_CLOUD)]
        with filter_warnings(self._log), closing(TargetReaders(self._request, self._target)) as own:
            readers = (own.get(info.path) for info in infos)
            found = [self._screen.survey_clouds(reader, self.tile) for reader in readers]
        remedy = "In Python, give ImageTiles max_cloud and the sensor."
        suspect = [f"{message} {remedy}" for message in cloud_warning(found)]
        for message in suspect:
            warn(message)
        return suspect

    @cached_property
    def _most_open_files(self) -> int:
        first = self.infos[0]
        of_a_scene = 1 if first.path.is_file() else first.bands  # A product has one for each band.
        return min(len(self.infos) * of_a_scene, MAX_OPEN_FILES)

    def location(self, index: int) -> TileLocation:
        """Say where a tile comes from."""
        file, top, left = self._grid[index].tolist()
        return TileLocation(self.infos[file], top, left)

    def __getitem__(self, index: int) -> Tensor:
        file, top, left = self._grid[index].tolist()
        with self._readers.open(self.infos[file].path) as reader:
            if self._rereads:
                self._rereads.note(reader, file, top, left, self.tile)
            pixels = self._screen.pixels(reader, (top, left, self.tile, self.tile))
        note_open_files(self._readers, self._most_open_files)
        return pixels


def _chosen_target(
    files: list[Path], read: ReadRequest, wanted: TargetOptions, *, has_domain: bool
) -> tuple[ReadRequest, Choice]:
    """How to read the files, and what to make of them. Any target but the source is of SAR."""
    if wanted.target == "source":
        return read, Choice(Target(), files, speckle=None, looks=None, notes=[])
    read = replace(read, default_domain="intensity")
    if not has_domain and wanted.target != "look-pairs":
        read, notes = with_guessed_domain(files, read)
        for note in notes:
            warn(note, stacklevel=3)
    return read, choose_target(files, read, wanted)


def _usable_cache(folder: Path) -> Cache:
    """In a hidden folder of its own, so that it is never taken for a source."""
    try:
        (folder / ".hazegen-cache").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno != errno.ENOSPC:  # A full disk costs only speed.
            raise InputError(
                f"Cannot keep a cache in {folder}: {error.strerror}. Give another folder."
            ) from None
    return Cache(folder / ".hazegen-cache")


def _check_grid(tile: int, stride: int, max_nodata: float, max_cloud: float | None) -> None:
    for name, value in (("tile", tile), ("stride", stride)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise InputError(f"{name} must be a whole number of pixels from 1, got {value!r}.")
    for name, share in (("max_nodata", max_nodata), ("max_cloud", max_cloud or 0)):
        check_range(name, share, **bounds(DatasetOptions)[name])
