"""Every option, once: its default, limits, unit and help. Nothing here imports torch."""

from ._base import Declared, Options, bounds, check_names, declarations
from ._dataset import DatasetOptions
from ._haze import HAZE_LEVELS, HazeAim, HazeDatasetOptions, HazeOptions, HazeTransformOptions
from ._reading import ReadOptions
from ._sar import DespeckleOptions, SpeckleDatasetOptions, SpeckleOptions, WaterOptions
from ._texture import BandOptions
from ._toml import read_toml

__all__ = [
    "HAZE_LEVELS",
    "BandOptions",
    "DatasetOptions",
    "Declared",
    "DespeckleOptions",
    "HazeAim",
    "HazeDatasetOptions",
    "HazeOptions",
    "HazeTransformOptions",
    "Options",
    "ReadOptions",
    "SpeckleDatasetOptions",
    "SpeckleOptions",
    "WaterOptions",
    "bounds",
    "check_names",
    "declarations",
    "read_toml",
]
