"""Local speckle filters, multilooking, and wavelet support vector regression."""

from ._adaptive import enhanced_lee_filter, frost_filter, gamma_map_filter, kuan_filter, lee_filter
from ._selective import lee_sigma_filter, refined_lee_filter
from ._smoothing import boxcar_filter, gaussian_filter, median_filter, multilook
from ._wsvr import wsvr_despeckle, wsvr_fit

__all__ = [
    "boxcar_filter",
    "enhanced_lee_filter",
    "frost_filter",
    "gamma_map_filter",
    "gaussian_filter",
    "kuan_filter",
    "lee_filter",
    "lee_sigma_filter",
    "median_filter",
    "multilook",
    "refined_lee_filter",
    "wsvr_despeckle",
    "wsvr_fit",
]
