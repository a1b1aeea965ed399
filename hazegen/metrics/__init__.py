"""Image scores, one value per item."""

from ._hde import hde
from ._levels import HAZE_LEVELS, HDE_LIMITS, haze_level

__all__ = ["HAZE_LEVELS", "HDE_LIMITS", "haze_level", "hde"]
