"""How a caller wants a source to be read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from hazegen._core.band_axis import Channels
from hazegen._core.sar import Domain
from hazegen.io.sources.cache import Cache
from hazegen.options import ReadOptions

BandList = Sequence[int | str]
PerBand = float | Sequence[float]


@dataclass(frozen=True, kw_only=True)
class ReadRequest:
    """The options of `open_image`, and those that only the library itself sets."""

    bands: BandList | None = None
    rgb_bands: BandList | None = None
    scale: PerBand | None = None
    offset: PerBand | None = None
    sensor: str | None = None
    nodata: float | None = None
    domain: Domain | None = None
    channels: Channels | None = None
    alpha: bool | None = None
    resolution: float | None = None
    variable: str | None = None
    sun_correction: bool = False

    default_domain: Domain | None = None
    """Holds for SAR that states none."""
    cache: Cache | None = None
    mask_margin: bool = False
    """Take a flat margin round SAR for nodata, as fill always is."""
    may_be_clipped: bool = False
    """A network's result, in which a preset's fill value is nodata only where every band has it."""
    is_one_of_many: bool = False
    """A doubt about the order of its bands is left to `collection.order_doubts`."""

    @classmethod
    def of(cls, options: ReadOptions, domain: str | None = None) -> Self:
        """What a command or a recipe asks for. An `Unstated` domain gives way to a file's own."""
        return cls(**options.read_arguments(domain))

    def for_tiles(self) -> Self:
        """With what every collection of tiles needs."""
        return replace(self, mask_margin=True, is_one_of_many=True)
