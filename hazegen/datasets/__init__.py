"""Tiles and pairs for a DataLoader, and stratified datasets in HDF5 files."""

from hazegen._recipe import Recipe

from ._generation._run import generate
from ._landscape import Landscape, synthetic_landscape
from ._paired import PairedDataset
from ._recipes import load_recipe
from ._sampler import LevelBalancedSampler
from ._store._export import export
from ._store._pairs import HDF5Pairs
from ._store._summary import Summary, summarize
from ._store._verify import verify
from ._tiles import ImageTiles, TileLocation

__all__ = [
    "HDF5Pairs",
    "ImageTiles",
    "Landscape",
    "LevelBalancedSampler",
    "PairedDataset",
    "Recipe",
    "Summary",
    "TileLocation",
    "export",
    "generate",
    "load_recipe",
    "summarize",
    "synthetic_landscape",
    "verify",
]
