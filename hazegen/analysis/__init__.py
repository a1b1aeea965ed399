"""Analyses of whole scenes: water and its shoreline in SAR, and the choice of spectral bands."""

from ._bands import select_bands
from ._textures import BandTextures, band_textures
from ._water import WaterDetection, detect_water, mask_edges, trace_waterline

__all__ = [
    "BandTextures",
    "WaterDetection",
    "band_textures",
    "detect_water",
    "mask_edges",
    "select_bands",
    "trace_waterline",
]
