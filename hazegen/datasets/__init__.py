"""Tiles and pairs for a DataLoader, and stratified datasets in HDF5 files."""

from hazegen.degradations.recipe import Recipe
from hazegen.fitting import fit
from hazegen.generation.run import generate
from hazegen.store.export import export
from hazegen.store.recipes import load_recipe
from hazegen.store.report import draw_report
from hazegen.store.summary import Summary, summarize
from hazegen.store.verify import verify
from hazegen.synthetic import Landscape, synthetic_landscape

from ._evaluate import Evaluation, evaluate
from ._folders import FolderPairs
from ._paired import PairedDataset
from ._sampler import LevelBalancedSampler
from ._stored import HDF5Pairs
from ._tiles import ImageTiles, TileLocation

__all__ = [
    "Evaluation",
    "FolderPairs",
    "HDF5Pairs",
    "ImageTiles",
    "Landscape",
    "LevelBalancedSampler",
    "PairedDataset",
    "Recipe",
    "Summary",
    "TileLocation",
    "draw_report",
    "evaluate",
    "export",
    "fit",
    "generate",
    "load_recipe",
    "summarize",
    "synthetic_landscape",
    "verify",
]
