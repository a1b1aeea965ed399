"""The haze score of image files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hazegen import io, metrics
from hazegen._core.batches import for_each
from hazegen.degradations import optical
from hazegen.io.overview import read_overview, shrink_factor
from hazegen.options import ReadOptions

from ._jobs import PathLike, open_scene, with_data

_MAX_SCORED_VALUES = 1 << 26


@dataclass(frozen=True)
class Score:
    """A scene's `hde` and `level`, which are `estimated` from patches if it is very large."""

    name: str
    hde: float
    level: str
    estimated: bool
    assumptions: tuple[str, ...]


def hde(
    source: PathLike, *, report: Callable[[Score], None] | None = None, **options: Any
) -> list[Score]:
    """Score each image of a file, a folder or a glob.

    Args:
        report: Called with each score as it is made.
        **options: The reading options.
    """
    read = ReadOptions(**options).read_arguments()
    root, files = io.find_images(source)

    def score(path: Path) -> Score:
        with open_scene(path, read) as reader:
            view = optical.scoring_view(reader.info)
            pixels = with_data(read_overview(reader, _MAX_SCORED_VALUES), path)
        optical.check_optical(pixels, reader.info)
        value = metrics.hde(pixels, **view._asdict())
        level = metrics.HAZE_LEVELS[metrics.haze_level(value)]
        estimated = shrink_factor(reader.info, _MAX_SCORED_VALUES) > 1
        return Score(
            str(path.relative_to(root)), value.item(), level, estimated, reader.info.assumptions
        )

    return for_each(files, score, report)
