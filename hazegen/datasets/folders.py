"""Real pairs, from files that are matched by name."""

from typing import Any, get_args

import torch

from hazegen import io
from hazegen._core.checks import format_list, parse_choice
from hazegen._core.types import PathLike
from hazegen._core.warning import filter_warnings, warn
from hazegen.datasets._workers.warning_log import WarningLog
from hazegen.datasets.base import IndexedPairs, with_valid
from hazegen.datasets.geometry.apply import Geometry
from hazegen.io.request import ReadRequest
from hazegen.options.training import Anchor
from hazegen.scoring.alignment import aligned, opened
from hazegen.scoring.partners import exported_levels, partners


def truth_of_each(pairs: Any) -> list[Any]:
    """List a key for each sample. Samples known to have one clean image share their key."""
    if isinstance(pairs, FolderPairs):
        return [clean for _, clean in pairs._pairs.values()]
    return list(range(len(pairs)))


class FolderPairs(IndexedPairs):
    """Pairs of files, as RICE, SateHaze1k, RESIDE, NH-HAZE, SEN12MS-CR and `export` name them.

    A sample holds float32 (C, H, W) "clean" and "degraded", the bool (1, H, W) "valid", and its
    "name". Nodata in either image is 0 in both. An export's samples also hold their "level".

    Args:
        degraded_folder: A folder or a glob.
        clean_folder: Likewise; it may be the same. Extensions may differ, and so may words such as
            hazy and GT. A file with no partner is left out, and named in a warning.
        geometry: A crop, a flip or the like, applied to both images alike.
        common_size: Crop a pair of different sizes to the part that they share, at the "centre"
            or the "top-left".
        **options: Those of `hazegen.io.open_image`, such as `sensor`, `bands` and `domain`.

    Attributes:
        names: The name of each pair.
        unmatched: The files with no partner.
        level_names: For an export, the name of each level's number.
    """

    def __init__(
        self,
        degraded_folder: PathLike,
        clean_folder: PathLike,
        *,
        geometry: Geometry | None = None,
        common_size: Anchor | None = None,
        **options: Any,
    ) -> None:
        self._pairs, self.unmatched = partners(degraded_folder, clean_folder)
        self.names = list(self._pairs)
        self.geometry = geometry
        self._common_size = common_size and parse_choice(
            "common_size", common_size, get_args(Anchor)
        )
        self._log = WarningLog()
        _, first_clean = self._pairs[self.names[0]]
        with filter_warnings(self._log), io.open_image(first_clean, **options) as reader:
            self.spec: io.ImageInfo = reader.info
        self._request = ReadRequest(**options)
        self.domain = self.spec.domain
        if self.unmatched:
            names = format_list([str(file) for file in self.unmatched])
            warn(
                f"Left out, as they have no partner: {names}. "
                "The attribute `unmatched` lists them all.",
                stacklevel=2,
            )
        levels = exported_levels(clean_folder)
        self.level_names = dict(levels.values()) if levels.keys() >= set(self.names) else {}
        if self.level_names:
            self.levels = torch.tensor([levels[name][0] for name in self.names])

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} pairs, unmatched={len(self.unmatched)})"

    def _plot_spec(self) -> io.ImageInfo:
        return self.spec

    def _read(self, index: int) -> dict[str, Any]:
        name = self.names[index]
        degraded_path, clean_path = self._pairs[name]
        with (
            filter_warnings(self._log),
            opened((clean_path, degraded_path), self._request) as views,
        ):
            clean, degraded = (view.pixels() for view in aligned(views, self._common_size))
            for view in views:
                if view.ambiguity:
                    warn(view.ambiguity)
        valid = ~(degraded[:1].isnan() | clean[:1].isnan())
        sample = {"clean": clean, "degraded": degraded, "name": name}
        if self.level_names:
            sample["level"] = self.levels[index]
        return with_valid(sample, valid)
