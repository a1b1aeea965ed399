"""The threshold of an 8-bit picture, whose contrast cannot tell a shore from a field's edge."""

import math
import warnings

import numpy as np

from hazegen.errors import HazegenWarning

from ._split import Split
from ._tiles import LEAST_SEPARATION, otsu

# The shares of a picture that lie below the levels of its water and of its land.
_LEVELS = (0.04, 0.93)
# These were fitted to OMBRIA's flood maps. Places run from 0 at water to 1 at land.
_BASE_PLACE, _PER_DARK_SHARE, _PER_LAND_SPREAD = 1.1, 2.2, -8.0
_LEEWAY = 0.25
# By Ashman's D: the halves of one Gaussian, distinct classes, and the two ends of clear-cut ones.
# One broad class is mostly land, and clear-cut classes have no faint water between them.
_SEPARATIONS = (2.65, LEAST_SEPARATION, 4.0, 4.5)


def split_picture(
    values: np.ndarray, min_contrast: float, at_shores: Split | None, *, needs_ramp: bool
) -> Split | None:
    """From the whole histogram, or `at_shores` if a class is faint or scarce, or the scene long."""
    dark, bright = otsu(values)
    middle = (dark + bright) / 2
    is_faint = bright - dark < min_contrast
    if is_faint and not at_shores:
        return None
    dark_spread, land_spread = values[values <= middle].std(), values[values > middle].std()
    separation = math.sqrt(2) * (bright - dark) / max(math.hypot(dark_spread, land_spread), 1e-9)
    if separation < LEAST_SEPARATION or not at_shores:
        warnings.warn(
            "This 8-bit picture does not part clearly into water and land, so dark ground may be "
            "taken for water. Check the result, or use calibrated data.",
            HazegenWarning,
            stacklevel=5,
        )
    water, land = np.quantile(values, _LEVELS).tolist()
    if at_shores and (is_faint or needs_ramp or not water < at_shores.threshold < land):
        return at_shores
    if not water < middle < land:
        return Split(middle)
    # As in Bayes' rule, plentiful water raises the threshold, and varied land lowers it.
    contrast, share = land - water, np.mean(values < (water + land) / 2)
    place = _BASE_PLACE + _PER_DARK_SHARE * share + _PER_LAND_SPREAD * land_spread / contrast
    highest = 0.5 + np.interp(separation, _SEPARATIONS, (-_LEEWAY, _LEEWAY, _LEEWAY, 0))
    return Split(water + float(np.clip(place, 0.5 - _LEEWAY, highest)) * contrast, is_flood=True)
