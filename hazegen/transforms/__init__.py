"""torchvision v2 transforms: they draw parameters, then call `hazegen.functional`."""

from hazegen.options import Sky

from ._base import Degradation, Degraded
from ._cloud import RandomCloud
from ._given_fields import RandomCirrusHaze, RandomDepthHaze
from ._haze import RandomHaze
from ._kornia import KorniaAugmentation
from ._speckle import RandomLogNoise, RandomSpeckle, RandomUniformSpeckle
from .despeckle import Despeckle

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
