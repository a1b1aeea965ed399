"""Whole files in, whole files out, block by block: the image commands, in Python.

Options are named as the flags of the same command, so bands count from 1.
"""

from ._bands import BandChoice, bands
from ._despeckle import despeckle
from ._haze import haze
from ._hde import Score, hde
from ._jobs import Result
from ._speckle import speckle
from ._water import waterline

__all__ = [
    "BandChoice",
    "Result",
    "Score",
    "bands",
    "despeckle",
    "haze",
    "hde",
    "speckle",
    "waterline",
]
