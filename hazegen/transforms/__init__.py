"""torchvision v2 transforms: they draw parameters, then call `hazegen.functional`."""

from typing import TYPE_CHECKING, Any

from hazegen.options import Sky

from ._base import Degradation, Degraded
from ._cloud import RandomCloud
from ._given_fields import RandomCirrusHaze, RandomDepthHaze
from ._haze import RandomHaze
from ._speckle import RandomLogNoise, RandomSpeckle, RandomUniformSpeckle
from .despeckle import Despeckle

if TYPE_CHECKING:
    from ._kornia import KorniaAugmentation

__all__ = [
    "Degradation",
    "Degraded",
    "Despeckle",
    "KorniaAugmentation",
    "RandomCirrusHaze",
    "RandomCloud",
    "RandomDepthHaze",
    "RandomHaze",
    "RandomLogNoise",
    "RandomSpeckle",
    "RandomUniformSpeckle",
    "Sky",
]


def __getattr__(name: str) -> Any:
    if name != "KorniaAugmentation":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._kornia import KorniaAugmentation  # Late, as kornia takes a second to import.

    return KorniaAugmentation
