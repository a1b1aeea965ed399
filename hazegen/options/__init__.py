"""Every option, once: its default, limits, unit and help. Nothing here imports torch."""

from ._base import Declared, Options, bounds, check_names, declarations
from ._dataset import DatasetOptions, FitOptions
from ._haze import HAZE_LEVELS, HazeAim, HazeDatasetOptions, HazeOptions, HazeTransformOptions
from ._reading import ReadOptions
from ._sar import DespeckleOptions, SpeckleDatasetOptions, SpeckleOptions, WaterOptions
from ._skies import LOG_UNIFORM, SKIES, Sky, as_skies
from ._texture import BandOptions
from ._toml import as_toml, read_toml

__all__ = [
    "HAZE_LEVELS",
    "LOG_UNIFORM",
    "SKIES",
    "BandOptions",
    "DatasetOptions",
    "Declared",
    "DespeckleOptions",
    "FitOptions",
    "HazeAim",
    "HazeDatasetOptions",
    "HazeOptions",
    "HazeTransformOptions",
    "Options",
    "ReadOptions",
    "Sky",
    "SpeckleDatasetOptions",
    "SpeckleOptions",
    "WaterOptions",
    "as_skies",
    "as_toml",
    "bounds",
    "check_names",
    "declarations",
    "read_toml",
]
