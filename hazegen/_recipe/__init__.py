"""The options of recipes and of the command line. Nothing here imports torch."""

from ._options import HazeOptions, Options, ReadOptions, Recipe, SpeckleOptions
from ._toml import read_toml

__all__ = ["HazeOptions", "Options", "ReadOptions", "Recipe", "SpeckleOptions", "read_toml"]
