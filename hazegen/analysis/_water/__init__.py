"""Water and its shoreline in SAR images."""

from ._detect import WaterDetection, detect_water
from ._edges import mask_edges, trace_waterline

__all__ = ["WaterDetection", "detect_water", "mask_edges", "trace_waterline"]
