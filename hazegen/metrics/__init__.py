"""Measures of haze, fidelity, speckle and agreement. Each gives one value per item."""

from ._fidelity import psnr, snr, ssim
from ._masks import iou, line_distance
from ._speckle import eei, enl, enl_gain, er, std_gain

__all__ = [
    "eei",
    "enl",
    "enl_gain",
    "er",
    "iou",
    "line_distance",
    "psnr",
    "snr",
    "ssim",
    "std_gain",
]
