"""Masks of any size, at a bit a pixel, and the numbered bodies of water in them."""

import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral

import numpy as np
import scipy
from scipy import ndimage

from hazegen.errors import InputError

_STRIP_PIXELS = 1 << 23


class Bits:
    """An (H, W) mask."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._packed = np.zeros((shape[0], -(-shape[1] // 8)), np.uint8)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.unpackbits(self._packed[rows], axis=1, count=self.shape[1]).view(bool)

    def put(self, mask: np.ndarray, top: int, left: int = 0) -> None:
        """Store a block of the mask at (`top`, `left`), where `left` is a multiple of 8."""
        packed = np.packbits(mask, axis=1)
        self._packed[top : top + len(packed), left // 8 : left // 8 + packed.shape[1]] = packed

    def count(self) -> int:
        return sum(int(np.count_nonzero(self[rows])) for rows in strips(self.shape))


def strips(shape: tuple[int, int], multiple: int = 1) -> list[slice]:
    step = max(1, _STRIP_PIXELS // shape[1] // multiple) * multiple
    return [slice(top, min(top + step, shape[0])) for top in range(0, shape[0], step)]


class Regions:
    """The connected regions of a mask that is read strip by strip, numbered from 1.

    Attributes:
        areas: The pixels of each number; 0 for number 0, which is the background.
    """

    def __init__(
        self, read: Callable[[slice], np.ndarray], shape: tuple[int, int], *, corners_join: bool
    ) -> None:
        self._read = read
        self._strips = strips(shape)
        self._structure = ndimage.generate_binary_structure(2, 1 + corners_join)
        self._starts = [0]
        links = [np.zeros((2, 1), np.int64)]
        areas = [np.zeros(1, np.int64)]
        above = np.zeros(shape[1] + 2, np.int64)
        for rows in self._strips:
            labels, count = ndimage.label(read(rows), self._structure)
            areas.append(np.bincount(labels[labels > 0], minlength=count + 1)[1:])
            first, last = (np.where(row, row + self._starts[-1], 0) for row in labels[[0, -1]])
            for shift in (0, 1, 2) if corners_join else (1,):
                pairs = np.stack([above[shift : shift + shape[1]], first])
                links.append(pairs[:, pairs.all(0)])
            above = np.pad(last, 1)
            self._starts.append(self._starts[-1] + count)
        ends = np.concatenate(links, 1)
        size = self._starts[-1] + 1
        graph = scipy.sparse.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), (size, size))
        self._numbers = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        self.areas = np.bincount(self._numbers, np.concatenate(areas)).astype(np.int64)

    def look_up(self, table: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each strip, with the entry of `table` for each pixel's number."""
        for rows, start in zip(self._strips, self._starts, strict=False):
            labels, count = ndimage.label(self._read(rows), self._structure)
            own = table[self._numbers[start : start + count + 1]]
            own[0] = table[0]
            yield rows, own[labels]

    def overlap(self, read: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Count the pixels of each region that lie in another mask."""
        size = len(self.areas)
        found = self.look_up(np.arange(size, dtype=np.int32))
        return sum(
            (np.bincount(numbers[read(rows)], minlength=size) for rows, numbers in found),
            np.zeros(size, np.int64),
        )


_SURE_SHARE = 0.5


def bodies_of(water: Bits) -> Regions:
    # Water joins across corners, so that a narrow river stays one body; land therefore does not.
    return Regions(water.__getitem__, water.shape, corners_join=True)


def keep(bodies: Regions, wanted: np.ndarray, shape: tuple[int, int]) -> Bits:
    kept = Bits(shape)
    wanted = wanted & (bodies.areas > 0)
    for rows, mask in bodies.look_up(wanted):
        kept.put(mask, rows.start)
    return kept


def credible_bodies(water: Bits, sure: Bits, min_area: int) -> Bits:
    """Drop small bodies, and those that are not half sure water: fields, roads and thin shadows.

    One that is larger than every sure body stays, since wind makes a sea paler than a pond.
    """
    bodies = bodies_of(water)
    areas = bodies.areas
    is_sure = bodies.overlap(sure.__getitem__) >= _SURE_SHARE * areas
    return keep(
        bodies, (is_sure | (areas > areas[is_sure].max())) & (areas >= min_area), water.shape
    )


def without_small_islands(water: Bits, valid: Bits, min_area: int) -> Bits:
    def beside_water(rows: slice) -> np.ndarray:
        top = max(rows.start - 1, 0)
        return ndimage.maximum_filter(water[top : rows.stop + 1], 3)[
            rows.start - top : rows.stop - top
        ]

    land = Regions(lambda rows: valid[rows] & ~water[rows], water.shape, corners_join=False)
    # A patch of data that nodata cuts off is no island.
    is_island = (land.areas > 0) & (land.areas < min_area) & (land.overlap(beside_water) > 0)
    filled = Bits(water.shape)
    for rows, islands in land.look_up(is_island):
        filled.put(water[rows] | islands, rows.start)
    return filled


def ranks(areas: np.ndarray) -> np.ndarray:
    """Label the regions in order of area: 1 for the largest, and 0 for the background."""
    labels = np.zeros(len(areas), np.int64)
    labels[np.argsort(-areas[1:], kind="stable") + 1] = np.arange(1, len(areas))
    return labels


def chosen_bodies(
    bodies: Regions,
    shape: tuple[int, int],
    labels: Sequence[int],
    points: Sequence[Sequence[float]],
) -> np.ndarray:
    """Mark the regions that have these labels, or lie under these (x, y) points."""
    ranked = ranks(bodies.areas)
    wanted = list(labels)
    for label in labels:
        if not isinstance(label, Integral) or not 1 <= label < len(ranked):
            raise InputError(f"There is no body {label!r}; use labels from 1 to {len(ranked) - 1}.")
    height, width = shape
    for point in points:
        if np.shape(point) != (2,) or not (0 <= point[0] < width and 0 <= point[1] < height):
            raise InputError(
                f"A point is (x, y) in pixels, with x below {width} and y below {height}; "
                f"got {point!r}."
            )
    if points:
        for rows, strip in bodies.look_up(ranked):
            for x, y in (point for point in points if rows.start <= point[1] < rows.stop):
                wanted.append(strip[math.floor(y) - rows.start, math.floor(x)])
                if wanted[-1] == 0:
                    raise InputError(
                        f"No water was found at (x, y) = ({x:g}, {y:g}); "
                        "move the point onto a body, or select all bodies to see them."
                    )
    return np.isin(ranked, wanted)
