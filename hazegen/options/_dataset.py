"""What every dataset has, whatever degrades it."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from ._base import Option, Options
from ._values import Numbers


class DatasetOptions(Options):
    """Dataset"""

    degradation: Annotated[Literal["haze", "speckle"], Option("What to add to the sources.")] = (
        "haze"
    )
    samples: Annotated[
        int, Option("The number of pairs, over all splits.", minimum=1, maximum=100_000_000)
    ] = 1000
    tile: Annotated[
        int, Option("The side of a sample.", unit="pixels", minimum=1, maximum=16384)
    ] = 256
    seed: Annotated[
        int, Option("The same seed, options and sources give the same file.", minimum=0)
    ] = 0
    splits: Annotated[Numbers, Option("The shares of train, val and test.", minimum=0)] = (
        0.8,
        0.1,
        0.1,
    )
    max_nodata: Annotated[
        float, Option("Skip tiles with a larger share of nodata.", minimum=0, maximum=1)
    ] = 0.1
    masks: Annotated[
        str | None, Option("A folder of label images, named as the sources, to store.", path=True)
    ] = None
    compression: Annotated[Literal["none", "lzf", "gzip"], Option("Compression of the pixels.")] = (
        "none"
    )
    keep_shards: Annotated[
        bool, Option("Keep the shards in a folder, behind a small index file.")
    ] = False
    shard_size: Annotated[
        int | None, Option("Samples in a shard; the arrays do not change.", minimum=1)
    ] = None
    custom: Annotated[
        str | None, Option("Describes the user's own degradation; `generate` sets it.", flag=False)
    ] = None

    @model_validator(mode="after")
    def _check_splits(self) -> Self:
        if len(self.splits) != 3 or not sum(self.splits):
            raise ValueError(f"splits takes three shares, such as 80,10,10; got {self.splits}")
        return self
