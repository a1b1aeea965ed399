"""Real pairs of noisy looks, from single-look complex data."""

import os
from typing import Any

from hazegen.datasets.base import IndexedPairs, with_valid
from hazegen.datasets.geometry.apply import Geometry
from hazegen.datasets.tiles import ImageTiles
from hazegen.recipes.kinds.speckle import two_looks
from hazegen.spec import PixelSpec


class _LookTiles(ImageTiles):
    _gives_looks = True


class LookPairs(IndexedPairs):
    """Two looks at each tile of complex SAR, with independent speckle; see `split_looks`.

    A sample holds the float32 (C, tile, tile) "degraded" and "degraded2", and the bool "valid".
    Neither look is clean: train with one as the input and the other as the target, under a loss
    that is least at the target's mean. Each tile comes twice, once in each order.

    Args:
        path: A file, a folder or a glob of complex images.
        tile: The side of a look, which covers twice as many pixels in range.
        geometry: A crop, a flip or the like, applied to both looks alike.
        **options: Those of `ImageTiles`, such as `stride` and `domain`.

    Attributes:
        tiles: The `ImageTiles` behind it, whose `notes` give the measured spectrum.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        tile: int = 64,
        geometry: Geometry | None = None,
        **options: Any,
    ) -> None:
        self.tiles = _LookTiles(path, tile=tile, target="look-pairs", **options)
        self.geometry = geometry
        self.domain = self.tiles.infos[0].domain

    def __len__(self) -> int:
        return 2 * len(self.tiles)

    def __repr__(self) -> str:
        shape = (self.tiles.infos[0].bands, self.tiles.tile, self.tiles.tile)
        return f"{type(self).__name__}({len(self)} pairs of {shape}, domain={self.domain!r})"

    def _plot_spec(self) -> PixelSpec:
        return self.tiles.infos[0]

    def _read(self, index: int) -> dict[str, Any]:
        pixels = self.tiles[index // 2]
        return with_valid(two_looks(pixels, is_swapped=index % 2 == 1), ~pixels[:1].isnan())
