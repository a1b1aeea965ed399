"""The layers that a landscape is painted on. One pixel is about two metres."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.nn.functional import interpolate


class Canvas:
    """A scene's random stream, its pixel coordinates and its layers.

    Attributes:
        colour: (H, W, 3) surface colour before lighting, from 0 to 255.
        backscatter: (H, W) radar backscatter of level ground, in dB.
        height: (H, W) height of trees and buildings above the ground, in pixels.
        taken: (H, W) where nothing more may be built or planted.
    """

    def __init__(self, shape: tuple[int, int], seed: int) -> None:
        self.shape = shape
        self.random = np.random.default_rng(seed)
        self.y, self.x = np.indices(shape, dtype=np.float32)
        self.colour = np.zeros((*shape, 3), np.float32)
        self.backscatter = np.zeros(shape, np.float32)
        self.height = np.zeros(shape, np.float32)
        self.taken = np.zeros(shape, bool)

    def grain(self) -> np.ndarray:
        """Draw white noise of unit variance."""
        return self.random.standard_normal(self.shape, np.float32)

    def noise(self, scale: float, *, octaves: int = 1, persistence: float = 0.5) -> np.ndarray:
        """Draw smooth noise of about unit variance, with features up to `scale` pixels wide."""
        weights = persistence ** np.arange(octaves)
        weights /= np.linalg.norm(weights)
        field = torch.zeros((), dtype=torch.float32, device="cpu")
        for octave, weight in enumerate(weights):
            cell = scale / 2**octave
            nodes = [math.ceil(side / cell) + 3 for side in self.shape]
            if octave:
                field = _enlarge(field, 2, nodes)
            drawn = torch.from_numpy(self.random.standard_normal(nodes, np.float32))
            field = field + float(weight) * drawn
        return _enlarge(field, cell, self.shape).numpy()

    def axes(self, angle: float) -> tuple[np.ndarray, np.ndarray]:
        """Return coordinates along and across a direction, from the centre of the scene."""
        return rotate(self.x - self.shape[1] / 2, self.y - self.shape[0] / 2, angle)

    def paint(self, cover: np.ndarray, colour: ArrayLike, backscatter: ArrayLike) -> None:
        """Blend in a surface, given once or per pixel, by its share `cover` of each pixel."""
        where = np.nonzero(cover > 0)
        share = cover[where].clip(max=1)
        colours = np.broadcast_to(colour, self.colour.shape)[where]
        decibels = np.broadcast_to(backscatter, self.shape)[where]
        self.colour[where] += share[:, None] * (colours - self.colour[where])
        self.backscatter[where] += share * (decibels - self.backscatter[where])


def rotate(x: np.ndarray, y: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    cosine, sine = math.cos(angle), math.sin(angle)
    return cosine * x + sine * y, cosine * y - sine * x


def mix(first: ArrayLike, second: ArrayLike, share: np.ndarray) -> np.ndarray:
    """Mix colours between `first` (share 0) and `second` (share 1), on a new last axis."""
    start = np.asarray(first, np.float32)
    end = np.asarray(second, np.float32)
    return start + share.clip(0, 1)[..., None] * (end - start)


def _enlarge(field: torch.Tensor, factor: float, size: list[int] | tuple[int, int]) -> torch.Tensor:
    large = interpolate(field[None, None], scale_factor=factor, mode="bicubic")
    margin = int(factor)
    return large[0, 0, margin : margin + size[0], margin : margin + size[1]]
