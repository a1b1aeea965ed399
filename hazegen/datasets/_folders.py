"""Real pairs, from two folders."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hazegen import io
from hazegen._core.checks import listed
from hazegen.errors import HazegenWarning, InputError

from ._geometry import Geometry
from ._indexed import IndexedPairs
from ._names import PathLike, exported_levels, partners
from ._samples import zero_nodata


class FolderPairs(IndexedPairs):
    """Pairs of image files that have the same name, as in RICE, SateHaze1k and `export`.

    A sample holds float32 (C, H, W) "clean" and "degraded", the bool (1, H, W) "valid", and its
    "name". Nodata in either image is 0 in both. An export's samples also hold their "level".

    Args:
        degraded_folder: A folder or a glob.
        clean_folder: Likewise. Extensions may differ, and so may endings such as -inputs and
            -targets. A file with no partner is left out, and named in a warning.
        geometry: A crop, a flip or the like, applied to both images alike.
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
        **options: Any,
    ) -> None:
        self._pairs, alone = partners(degraded_folder, clean_folder)
        self.names, self.unmatched = list(self._pairs), alone[0] + alone[1]
        self.geometry, self._options, self.domain = geometry, options, options.get("domain")
        if self.unmatched:
            warnings.warn(
                f"Left out, as they have no partner: {listed([str(f) for f in self.unmatched])}. "
                "The attribute `unmatched` lists them all.",
                HazegenWarning,
                stacklevel=2,
            )
        levels = exported_levels(clean_folder)
        self.level_names = dict(levels.values()) if levels.keys() >= set(self.names) else {}
        if self.level_names:
            self.levels = torch.tensor([levels[name][0] for name in self.names])

    def __len__(self) -> int:
        return len(self.names)

    def _read(self, index: int) -> dict[str, Any]:
        name = self.names[index]
        degraded, clean = read_pair(*self._pairs[name], self._options)
        valid = ~(degraded[:1].isnan() | clean[:1].isnan())
        level = {"level": self.levels[index]} if self.level_names else {}
        return zero_nodata(
            {"clean": clean, "degraded": degraded, "valid": valid, "name": name} | level
        )


def read_pair(first: Path, second: Path, options: dict[str, Any]) -> tuple[Tensor, Tensor]:
    one, other = (io.read_image(path, **options).pixels for path in (first, second))
    if one.shape != other.shape:
        raise InputError(
            f"{first} has the shape {tuple(one.shape)}, but its partner {second} has "
            f"{tuple(other.shape)}; a pair needs the same bands and size."
        )
    return one, other
