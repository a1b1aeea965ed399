"""Pure tensor maths on images shaped (..., C, H, W). NaN means nodata."""

from ._filters import *  # noqa: F403
from ._haze import *  # noqa: F403
from ._speckle import *  # noqa: F403
from ._wavelets import *  # noqa: F403
