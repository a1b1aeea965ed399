"""How bright thin cloud is at each wavelength, seen from above the atmosphere."""

import math
from bisect import bisect
from collections.abc import Sequence

# Set so that the brightness added to real clear Sentinel-2 scenes follows that of real cloud.
_ALBEDO = (
    (0.443, 1.09), (0.49, 1.0), (0.56, 0.94), (0.665, 0.92), (0.705, 0.92), (0.74, 1.06),
    (0.865, 0.98), (1.61, 0.7), (2.2, 0.62), (4.0, 0.1),
)  # fmt: skip
# The centre, the width and the optical depth of each water-vapour band.
_VAPOUR = ((0.94, 0.025, 0.65), (1.135, 0.03, 0.65), (1.38, 0.05, 0.5), (1.88, 0.06, 0.9))
_VISIBLE_LIMIT = 0.7


def cloud_albedo(wavelengths: Sequence[float]) -> list[float]:
    """1 in a picture's visible bands, which are balanced to make cloud white."""
    if max(wavelengths) < _VISIBLE_LIMIT:
        return [1.0] * len(wavelengths)
    return [_interpolated(each) for each in wavelengths]


def _interpolated(wavelength: float) -> float:
    index = min(max(bisect(_ALBEDO, (wavelength,)), 1), len(_ALBEDO) - 1)
    (start, first), (end, last) = _ALBEDO[index - 1 : index + 1]
    return first + (last - first) * min(max((wavelength - start) / (end - start), 0), 1)


def vapour_depth(wavelengths: Sequence[float]) -> list[float]:
    return [
        sum(
            depth * math.exp(-0.5 * ((each - centre) / width) ** 2)
            for centre, width, depth in _VAPOUR
        )
        for each in wavelengths
    ]
