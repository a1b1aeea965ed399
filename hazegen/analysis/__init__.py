"""Analyses of whole scenes: water and its shoreline in SAR, and the choice of spectral bands."""

from ._water import WaterDetection, detect_water, mask_edges, trace_waterline

__all__ = ["WaterDetection", "detect_water", "mask_edges", "trace_waterline"]
