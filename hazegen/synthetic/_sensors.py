"""How a camera and a radar see the painted scene."""

import math

import numpy as np
from scipy import ndimage

from ._canvas import Canvas, mix, rotate

_SKYLIGHT = (0.36, 0.43, 0.54)
_AIRLIGHT = np.array([170, 185, 210], np.float32).reshape(3, 1, 1)
_SHADOW_REACH = 7


def photograph(canvas: Canvas, elevation: np.ndarray) -> np.ndarray:
    """(3, H, W) in [0, 1]: sunlight and skylight, shadows, clear air, lens blur and noise."""
    random = canvas.random
    azimuth, sun_slope = random.uniform(0, math.tau), random.uniform(0.8, 1.3)
    # Walls are not seen from above, so their slopes are limited to that of a steep roof.
    facing = _slope(elevation, azimuth) + 0.45 * _slope(canvas.height, azimuth).clip(-0.8, 0.8)
    sunlight = (1 - facing / sun_slope).clip(0.1, 1.6) * _lit(canvas.height, azimuth, sun_slope)
    light = mix(_SKYLIGHT, 2 - np.array(_SKYLIGHT), sunlight / 2)
    exposure = (random.uniform(0.92, 1.12) * random.normal(1, 0.02, 3)).astype(np.float32)
    image = np.ascontiguousarray((canvas.colour * light * exposure).transpose(2, 0, 1))
    image += random.uniform(0.03, 0.18) * (image.mean(0) - image)
    image += random.uniform(0, 0.025) * (_AIRLIGHT - image)
    image = ndimage.gaussian_filter(image, (0, 0.5, 0.5)) + 1.2 * canvas.grain()
    return (image / 255).clip(0, 1)


def radar_image(canvas: Canvas, elevation: np.ndarray) -> np.ndarray:
    """(1, H, W) intensity, in which slopes that face the radar are brighter."""
    look = canvas.random.choice([0, math.pi])
    facing = 6 * _slope(elevation, look) + 1.2 * _slope(canvas.height, look)
    return (10 ** ((canvas.backscatter + facing.clip(-3, 3)) / 10)).astype(np.float32)[None]


def _slope(surface: np.ndarray, azimuth: float) -> np.ndarray:
    down, right = np.gradient(surface)
    return rotate(right, down, azimuth)[0]


def _lit(height: np.ndarray, azimuth: float, sun_slope: float) -> np.ndarray:
    """1 in the sun and 0 in the shadow of a tree or building."""
    padded = np.pad(height, _SHADOW_REACH)
    horizon = np.zeros_like(height)
    for distance in range(1, _SHADOW_REACH + 1):
        top = _SHADOW_REACH + round(distance * math.sin(azimuth))
        left = _SHADOW_REACH + round(distance * math.cos(azimuth))
        blocker = padded[top : top + height.shape[0], left : left + height.shape[1]]
        np.maximum(horizon, blocker - distance * sun_slope, out=horizon)
    return (1 - 1.2 * (horizon - height)).clip(0, 1)
