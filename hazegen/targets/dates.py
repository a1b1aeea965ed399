"""Finding the scenes that show one place on one grid."""

from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import torch

from hazegen import functional as F
from hazegen import io
from hazegen._core.sar import to_intensity
from hazegen.errors import InputError
from hazegen.io.formats.regrid import same_crs
from hazegen.io.request import ReadRequest
from hazegen.io.sources.open_readers import Readers
from hazegen.targets.readers import Date

# More dates would add little to the looks, and each has to be read for every tile.
_MOST_DATES = 24
# Dates are not resampled, which would change their speckle, so their grids must agree this well.
_SLACK_PIXELS = 0.05
_LEAST_OVERLAP = 0.5
# Two scenes are compared in a central square of this side, and their ground in blocks.
_COMPARED_SIDE = 512
_COMPARED_BLOCK = 8
# Correlations of the log intensity: between blocks of one place, and between a file and its copy.
_SAME_GROUND = 0.4
_SAME_SPECKLE = 0.9


def places(files: Sequence[Path], read: ReadRequest, *, by_look: bool) -> list[list[Date]]:
    """List the dates of each place. A scene that cannot be read is a place of its own.

    Args:
        by_look: Also join scenes that have no map, if they have one size and look alike.
    """
    found: list[tuple[io.ImageInfo | None, list[Date]]] = []
    reaches = np.full((len(files), 3), np.nan)
    with closing(Readers(read)) as readers:
        for path in files:
            info = None
            with suppress(InputError):
                info = readers.get(path).info
            own = _reach(info, by_look)
            earlier = reaches[: len(found)]
            # Comparing every pair of scenes would be slow, so the distant ones are ruled out first.
            is_near = np.hypot(*(earlier[:, :2] - own[:2]).T) <= earlier[:, 2] + own[2]
            for index in np.flatnonzero(is_near):
                first, dates = found[index]
                if first and info and (date := _as_date(readers, path, info, first, dates)):
                    dates.append(date)
                    break
            else:
                reaches[len(found)] = own
                found.append((info, [Date(str(path), 0, 0)]))
    return [dates for _, dates in found]


def _as_date(
    readers: Readers, path: Path, info: io.ImageInfo, first: io.ImageInfo, dates: list[Date]
) -> Date | None:
    """Return the scene as one more date of a place, if it is one."""
    if len(dates) >= _MOST_DATES or (corner := _corner(first, info)) is None:
        return None
    date = Date(str(path), *corner)
    return date if _is_another_date(readers, dates[0], date) else None


def _reach(info: io.ImageInfo | None, by_look: bool) -> np.ndarray:
    """Return the x and y of a scene's corner, and a distance within which all of it lies."""
    if not (info and info.transform):
        return np.full(3, 0.0 if info and by_look else np.nan)
    a, b, x, d, e, y = info.transform
    return np.array([x, y, np.hypot(a, d) * info.width + np.hypot(b, e) * info.height])


def _corner(first: io.ImageInfo, other: io.ImageInfo) -> tuple[int, int] | None:
    """Locate the first scene's corner in the other, if they share a grid and most of its ground."""
    if (first.band_names, first.domain) != (other.band_names, other.domain):
        return None
    if not (first.transform and other.transform):
        is_bare = not (first.transform or first.gcps or other.transform or other.gcps)
        has_same_size = (first.height, first.width) == (other.height, other.width)
        return (0, 0) if is_bare and has_same_size else None
    ours = np.reshape([*first.transform, 0, 0, 1], (3, 3))
    theirs = np.reshape([*other.transform, 0, 0, 1], (3, 3))
    corners = np.array([[0, first.width, 0], [0, 0, first.height], [1, 1, 1]])
    shifts = (np.linalg.solve(theirs, ours) @ corners - corners)[:2]
    left, top = np.rint(shifts[:, 0]).astype(int).tolist()
    rows = min(first.height + top, other.height) - max(top, 0)
    columns = min(first.width + left, other.width) - max(left, 0)
    if min(rows, columns) <= 0 or rows * columns < _LEAST_OVERLAP * first.height * first.width:
        return None
    is_aligned = np.abs(shifts - [[left], [top]]).max() < _SLACK_PIXELS
    return (top, left) if is_aligned and same_crs(first.crs, other.crs) else None


def _is_another_date(readers: Readers, first: Date, other: Date) -> bool:
    """Tell whether two scenes show the same ground on different dates.

    A copy does not count, as it has the same speckle too. Scenes with no map must show that their
    ground is alike.
    """
    one, two = (readers.get(Path(date.path)).info for date in (first, other))
    top, height = _middle_of_overlap(one.height, two.height, other.top)
    left, width = _middle_of_overlap(one.width, two.width, other.left)
    domain = one.domain or "intensity"
    images = torch.stack(
        [
            readers.get(Path(date.path)).read((top + date.top, left + date.left, height, width))[0]
            for date in (first, other)
        ]
    )
    fine = to_intensity(images, domain).log().diff()
    coarse = to_intensity(F.multilook(images, factor=_COMPARED_BLOCK, domain=domain), domain).log()
    if _likeness(fine) > _SAME_SPECKLE:
        return False
    return bool(one.transform) or _likeness(coarse) > _SAME_GROUND


def _middle_of_overlap(size: int, other_size: int, shift: int) -> tuple[int, int]:
    """Return the start and length of the compared part, along one axis of the first scene."""
    start = max(0, -shift)
    end = min(size, other_size - shift)
    length = min(_COMPARED_SIDE, end - start)
    return (start + end - length) // 2, length


def _likeness(pair: torch.Tensor) -> float:
    values = pair[:, pair.isfinite().all(0)]
    return torch.corrcoef(values)[0, 1].item() if values.shape[1] > 2 else 0.0
