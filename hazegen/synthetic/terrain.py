"""Relief, and the rivers, lakes and coasts that lie in it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hazegen.synthetic.canvas import Canvas, mix

_FAR = 1e4
# Deep and shallow colours of clear, peaty, green and silty water.
_WATERS = (
    ((22, 50, 68), (58, 98, 98)),
    ((20, 32, 38), (48, 60, 50)),
    ((36, 66, 58), (76, 102, 74)),
    ((66, 80, 62), (108, 108, 78)),
)


class Terrain(NamedTuple):
    """Per pixel: elevation, and signed distances to the shore (negative in the water)."""

    elevation: np.ndarray
    river: np.ndarray
    still_water: np.ndarray

    @property
    def shore(self) -> np.ndarray:
        return np.minimum(self.river, self.still_water)


def draw_terrain(canvas: Canvas) -> Terrain:
    random = canvas.random
    kinds = ["river", "lakes", "river lakes", "coast", "river coast", "dry"]
    kind = random.choice(kinds, p=[0.3, 0.22, 0.16, 0.14, 0.1, 0.08])
    hills = canvas.noise(160, octaves=6, persistence=0.48)
    river = still_water = np.full(canvas.shape, _FAR, np.float32)
    if "river" in kind:
        river = _river(canvas)
    if "lakes" in kind:
        basins = hills + 0.7 * canvas.noise(70, octaves=5)
        still_water = _distance_to(basins < np.quantile(basins, random.uniform(0.05, 0.22)))
    if "coast" in kind:
        inland = canvas.axes(random.uniform(0, math.tau))[0] + 38 * hills
        still_water = _distance_to(inland < np.quantile(inland, random.uniform(0.15, 0.45)))
    ridges = 1.5 - np.abs(canvas.noise(120, octaves=5, persistence=0.42))
    above_valley = np.tanh(np.minimum(river, still_water).clip(0) / 70)
    elevation = random.uniform(2, 9) * above_valley * (hills + ridges + 1)
    return Terrain(elevation, river, still_water)


def paint_water(canvas: Canvas, terrain: Terrain, texture: np.ndarray) -> None:
    """Paint the meadows and beaches along the shore, then the water."""
    random = canvas.random
    shore = terrain.shore
    variation = canvas.noise(40, octaves=3)
    meadow = mix((62, 88, 46), (112, 116, 68), 0.4 + 0.2 * variation + 0.15 * texture)
    canvas.paint((8 + 4 * variation - shore) / 2, meadow, -9.5 + 0.5 * texture)
    beach = random.uniform(-1, 2) + 1.4 * variation + 0.5 * texture
    canvas.paint(0.85 * ((beach - shore) / 1.5).clip(0, 1), (172, 160, 128), -12)

    deep, shallow = _WATERS[random.integers(len(_WATERS))]
    depth = -shore.clip(max=0) * np.exp(0.5 * variation)
    wind = canvas.noise(90, octaves=4)
    colour = mix(deep, shallow, np.exp(-depth / random.uniform(4, 16)) + 0.05 * wind)
    colour += (canvas.grain() * (1 + 0.4 * wind))[..., None]
    canvas.paint(0.5 - shore, colour, random.uniform(-24, -21.5) + 0.6 * wind)
    canvas.taken |= shore < 1.5


def _river(canvas: Canvas) -> np.ndarray:
    """Draw a river through the scene, and return the signed distance to its uneven banks.

    The course is a sine-generated curve (Langbein and Leopold 1966).
    """
    random = canvas.random
    step = 0.5
    half_width = random.uniform(4, 15)
    count = 2 * int(2 * math.hypot(*canvas.shape) / step)

    def drift(length: float) -> np.ndarray:
        nodes = random.standard_normal(int(count * step / length) + 2)
        return np.interp(np.arange(count) * step / length, np.arange(len(nodes)), nodes)

    wavelength = 90 + 16 * half_width
    phase = np.cumsum(np.exp(0.35 * drift(wavelength / 2))) * step * math.tau / wavelength
    swing = random.uniform(0.4, 1.2) + 0.25 * drift(wavelength)
    heading = random.uniform(0, math.tau) + 0.2 * drift(300)
    heading += swing * np.sin(phase + random.uniform(0, math.tau))
    path = np.cumsum([np.sin(heading), np.cos(heading)], axis=1) * step
    path += (random.uniform(0.25, 0.75, 2) * canvas.shape - path[:, count // 2])[:, None]

    # The margin keeps the banks of reaches that pass just outside the scene.
    margin = 24
    away = np.ones(np.add(canvas.shape, 2 * margin), bool)
    points = path.round().astype(int) + margin
    inside = ((points >= 0) & (points < np.array(away.shape)[:, None])).all(0)
    away[tuple(points[:, inside])] = False
    distance = ndimage.distance_transform_edt(away)[margin:-margin, margin:-margin]
    banks = half_width * (1 + 0.16 * canvas.noise(48, octaves=4))
    return ndimage.gaussian_filter(distance.astype(np.float32), 0.8) - banks


def _distance_to(water: np.ndarray) -> np.ndarray:
    interior = ndimage.binary_erosion(water, border_value=1)
    if not (water & ~interior).any():
        return np.full(water.shape, _FAR, np.float32)
    distance = ndimage.distance_transform_edt(~water | interior).astype(np.float32)
    return ndimage.gaussian_filter(np.where(water, -distance, distance) - 0.5, 0.8)
