"""Making images comparable: the same bands, ground, size and SAR domain."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from hazegen import io
from hazegen._core.checks import format_list
from hazegen._core.sar import Domain, from_intensity, to_intensity
from hazegen._core.types import Window
from hazegen._core.warning import warn
from hazegen.errors import InputError
from hazegen.io.geo import to_longitude_latitude
from hazegen.io.reader import open_file
from hazegen.io.request import ReadRequest
from hazegen.scoring.band_matching import band_order
from hazegen.spec import PixelSpec

# In pixels. The grids of two dates may differ a little, so a shift is first only warned of.
_WARNED_SHIFT = 0.75
_REFUSED_SHIFT = 8


class View(NamedTuple):
    """A (C, H, W) image, in a file or in memory, that is read by window."""

    name: str
    shape: tuple[int, ...]
    read: Callable[[Window], Tensor]
    spec: PixelSpec = PixelSpec()
    place: io.ImageInfo | None = None
    """Its georeferencing. A Dataset's `spec` has that of its first file alone."""
    corner: tuple[int, int] = (0, 0)

    @classmethod
    def of_file(cls, reader: io.ImageReader) -> Self:
        info = reader.info
        return cls(str(info.path), (info.bands, info.height, info.width), reader.read, info, info)

    @classmethod
    def of(cls, name: str, pixels: Tensor, spec: PixelSpec) -> Self:
        def read(window: Window) -> Tensor:
            top, left, height, width = window
            return pixels.narrow(1, top, height).narrow(2, left, width)

        return cls(name, tuple(pixels.shape), read, spec)

    @property
    def file(self) -> io.ImageInfo | None:
        """Its `spec`, if that was read from a file."""
        return self.spec if isinstance(self.spec, io.ImageInfo) else None

    @property
    def ambiguity(self) -> str | None:
        return self.file.ambiguity if self.file else None

    def pixels(self, top: int = 0, left: int = 0, side: int = 1 << 62) -> Tensor:
        size = min(side, self.shape[1] - top), min(side, self.shape[2] - left)
        return self.read((self.corner[0] + top, self.corner[1] + left, *size))

    def cropped(self, top: int, left: int, height: int, width: int) -> Self:
        corner = self.corner[0] + top, self.corner[1] + left
        return self._replace(shape=(self.shape[0], height, width), corner=corner)


@contextmanager
def opened(
    paths: Sequence[Path],
    read: ReadRequest,
    domain: Domain | None = None,
    result: Path | None = None,
) -> Iterator[list[View]]:
    """Open the files as views.

    SAR that does not state its domain is in that of the first file, or in `domain`.
    """
    with ExitStack() as files:
        views = []
        for path in paths:
            own = replace(read, default_domain=domain, may_be_clipped=path == result)
            reader = files.enter_context(open_file(path, own))
            domain = domain or reader.info.domain
            views.append(View.of_file(reader))
        yield views


def aligned(views: Sequence[View], common_size: str | None) -> list[View]:
    """Return the views with one size, and with the bands and the domain of the first."""
    height = min(view.shape[1] for view in views)
    width = min(view.shape[2] for view in views)
    clean = views[0]
    parts = []
    for view in views:
        if view.shape[0] != clean.shape[0] or (view.shape != clean.shape and not common_size):
            raise InputError(
                f"{view.name} has the shape {view.shape}, but {clean.name} has {clean.shape}. "
                "Give every band at full size, choose bands with --bands, or crop both with "
                "--common-size (centre for RESIDE's SOTS)."
            )
        top = left = 0
        if common_size == "centre":
            top = (view.shape[1] - height) // 2
            left = (view.shape[2] - width) // 2
        parts.append(view.cropped(top, left, height, width))
    return [parts[0], *(_converted_to(parts[0], view) for view in parts[1:])]


def _converted_to(clean: View, view: View) -> View:
    _check_ground(clean, view)
    domain = view.spec.domain
    wanted = clean.spec.domain
    if domain and not wanted:
        raise InputError(f"{view.name} is SAR; say with --domain what {clean.name} holds.")
    same = list(range(clean.shape[0]))
    order = band_order(clean.spec, view.spec, len(same), len(same))
    is_unnamed = view.file is not None and not any(view.file.storage.descriptions)
    if order != same and is_unnamed:
        # Its names are only assumed, and programs keep the order of their input.
        order = same
        names = format_list(clean.spec.band_names)
        warn(f"Images that do not name their bands are taken to hold {names}, as the truth does.")
    if order is None:
        raise InputError(
            f"{view.name} has the bands {format_list(view.spec.band_names)}, but {clean.name} has "
            f"{format_list(clean.spec.band_names)}; name those that they share with --bands."
        )

    def read(window: Window) -> Tensor:
        pixels = view.read(window) if order == same else view.read(window)[order]
        if domain and wanted and domain != wanted:
            return from_intensity(to_intensity(pixels, domain).relu(), wanted)
        return pixels

    return view._replace(read=read)


def _check_ground(clean: View, view: View) -> None:
    shift = _shift_in_pixels(clean, view)
    message = f"By their georeferencing, {view.name} lies {shift:.1f} pixels from {clean.name}"
    if shift > _REFUSED_SHIFT:
        raise InputError(f"{message}. They show other ground; pair images on one grid.")
    if shift > _WARNED_SHIFT:
        warn(f"{message}; they are paired as they are.")


def _shift_in_pixels(clean: View, view: View) -> float:
    """Measure how far apart two views' corners lie at most; 0 if either's place is not known."""
    one = clean.place
    other = view.place
    if not (one and other):
        return 0
    same_grid = (one.crs, one.transform, one.gcps) == (other.crs, other.transform, other.gcps)
    if same_grid and clean.corner == view.corner:
        return 0
    _, height, width = clean.shape
    corners = np.array([[0, 0], [width, 0], [0, height]], float)
    here = to_longitude_latitude(one, corners + clean.corner[::-1])
    there = to_longitude_latitude(other, corners + view.corner[::-1])
    if here is None or there is None:
        return 0
    sides = _shortest_way(here[1:] - here[0])
    apart = _shortest_way(there - here)
    # From degrees to shares of the two sides, and from those to pixels.
    return abs(apart @ np.linalg.pinv(sides) @ corners[1:]).max()


def _shortest_way(degrees: np.ndarray) -> np.ndarray:
    """Wrap differences of longitude into [-180, 180), as one may span the antimeridian."""
    return (degrees + 180) % 360 - 180
