"""A whole synthetic scene, from a seed."""

import math
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hazegen._core.reprs import short_repr
from hazegen.errors import InputError
from hazegen.synthetic.canvas import Canvas, mix, rotate
from hazegen.synthetic.farmland import paint_farmland
from hazegen.synthetic.objects import build_villages, paint_roads, plant_trees
from hazegen.synthetic.terrain import draw_terrain, paint_water

_SMALLEST_SIDE = 16


class Landscape(NamedTuple):
    """One synthetic scene, as a camera and a radar would see it.

    Attributes:
        rgb: (3, H, W) float32 in [0, 1].
        reflectivity: (1, H, W) float32 SAR intensity without speckle, on the scale of σ⁰:
            about −22 dB for water, −10 dB for fields and −7 dB for forest.
        water: (H, W) bool, true on open water.
    """

    rgb: Tensor
    reflectivity: Tensor
    water: Tensor

    def __repr__(self) -> str:
        return short_repr(self)


def synthetic_landscape(size: int | tuple[int, int] = 256, *, seed: int = 0) -> Landscape:
    """Draw a rural scene of fields, forest, water, roads and villages on rolling ground.

    A pixel is about two metres at any size, so a larger scene covers more ground. About nine
    scenes in ten hold a river, lakes or a coast. No global random state is read or changed.

    Args:
        size: The side in pixels, or (H, W); at least 16.
        seed: A whole number from 0. The same size and seed give the same scene.

    Examples:
        >>> scene = synthetic_landscape((48, 64), seed=1)
        >>> scene.rgb.shape, scene.reflectivity.shape, scene.water.dtype
        (torch.Size([3, 48, 64]), torch.Size([1, 48, 64]), torch.bool)
    """
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more; got {seed!r}.")
    canvas = Canvas(_shape(size), seed)
    random = canvas.random
    terrain = draw_terrain(canvas)
    texture = canvas.noise(6, octaves=3, persistence=0.9)
    wildness = canvas.noise(130, octaves=5, persistence=0.55) + random.uniform(-1.5, 0)

    farmland = paint_farmland(canvas, wildness, texture)
    paint_water(canvas, terrain, texture)
    roads = paint_roads(canvas, terrain, farmland)
    gardens = build_villages(canvas, terrain, farmland)

    belt = random.uniform(0, 9) + 6 * canvas.noise(36, octaves=2)
    wild_growth = np.maximum(3 * (wildness - 0.1), (belt - terrain.shore) / 3).clip(0, 1)
    trees = np.maximum(farmland.tree_cover, wild_growth)
    plant_trees(canvas, np.where(gardens > 0, 0.16, trees))

    return Landscape(
        rgb=torch.from_numpy(photograph(canvas, terrain.elevation)),
        reflectivity=torch.from_numpy(radar_image(canvas, terrain.elevation)),
        water=torch.from_numpy((terrain.shore < 0) & (roads <= 0.5)),
    )


def _shape(size: int | tuple[int, int]) -> tuple[int, int]:
    sides = tuple(size) if isinstance(size, tuple | list) else (size, size)
    if len(sides) != 2 or not all(isinstance(s, Integral) and s >= _SMALLEST_SIDE for s in sides):
        raise InputError(
            f"size must be a whole number of pixels, {_SMALLEST_SIDE} or more, or two of them "
            f"(height, width); got {size!r}."
        )
    return int(sides[0]), int(sides[1])


_SKYLIGHT = (0.36, 0.43, 0.54)
_AIRLIGHT = np.array([170, 185, 210], np.float32).reshape(3, 1, 1)
_SHADOW_REACH = 7


def photograph(canvas: Canvas, elevation: np.ndarray) -> np.ndarray:
    """Render the scene as an optical image, (3, H, W) in [0, 1].

    The model has sunlight and skylight, shadows, clear air, lens blur and noise.
    """
    random = canvas.random
    azimuth = random.uniform(0, math.tau)
    sun_slope = random.uniform(0.8, 1.3)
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
    """Render the scene as (1, H, W) intensity, in which slopes that face the radar are brighter."""
    look = canvas.random.choice([0, math.pi])
    facing = 6 * _slope(elevation, look) + 1.2 * _slope(canvas.height, look)
    return (10 ** ((canvas.backscatter + facing.clip(-3, 3)) / 10)).astype(np.float32)[None]


def _slope(surface: np.ndarray, azimuth: float) -> np.ndarray:
    down, right = np.gradient(surface)
    return rotate(right, down, azimuth)[0]


def _lit(height: np.ndarray, azimuth: float, sun_slope: float) -> np.ndarray:
    """Return 1 in the sun and 0 in the shadow of a tree or building."""
    padded = np.pad(height, _SHADOW_REACH)
    horizon = np.zeros_like(height)
    for distance in range(1, _SHADOW_REACH + 1):
        top = _SHADOW_REACH + round(distance * math.sin(azimuth))
        left = _SHADOW_REACH + round(distance * math.cos(azimuth))
        blocker = padded[top : top + height.shape[0], left : left + height.shape[1]]
        np.maximum(horizon, blocker - distance * sun_slope, out=horizon)
    return (1 - 1.2 * (horizon - height)).clip(0, 1)
