"""torchvision v2 transforms: they draw parameters, then call `hazegen.functional`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hazegen.options import Sky
from hazegen.transforms.base import Degradation, Degraded
from hazegen.transforms.chain import Chain
from hazegen.transforms.despeckle import Despeckle
from hazegen.transforms.haze.cloud import RandomCloud
from hazegen.transforms.haze.fft import RandomHaze
from hazegen.transforms.haze.given_fields import RandomCirrusHaze, RandomDepthHaze
from hazegen.transforms.speckle import RandomLogNoise, RandomSpeckle, RandomUniformSpeckle

if TYPE_CHECKING:
    from hazegen.transforms.adapters.albumentations import Albumentations
    from hazegen.transforms.adapters.kornia import KorniaAugmentation

# These are imported when first asked for: kornia takes a second, and albumentations is optional.
_ADAPTERS = {"Albumentations": "albumentations", "KorniaAugmentation": "kornia"}

__all__ = [
    "Albumentations",
    "Chain",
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
    if name not in _ADAPTERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.adapters.{_ADAPTERS[name]}"), name)
