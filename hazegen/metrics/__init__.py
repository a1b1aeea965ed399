"""Measures of haze, fidelity, speckle and agreement. Each gives one value per item."""

from hazegen.options import HAZE_LEVELS

from ._fidelity import psnr, snr, spectral_angle, ssim
from ._hde import hde
from ._levels import HDE_LIMITS, haze_level
from ._masks import iou, line_distance
from ._speckle import eei, enl, enl_gain, er, std_gain

__all__ = [
    "HAZE_LEVELS",
    "HDE_LIMITS",
    "eei",
    "enl",
    "enl_gain",
    "er",
    "haze_level",
    "hde",
    "iou",
    "line_distance",
    "psnr",
    "snr",
    "spectral_angle",
    "ssim",
    "std_gain",
]
