"""Smoothing with the Morlet kernel: the linear step of wavelet support vector regression.

On a grid the kernel matrix is K_rows ⊗ K_columns. In the eigenvectors of those two small
matrices the step is diagonal, so it costs four matrix products.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from hazegen._core.tensors import constants

_PLANE = (-2, -1)
_MORLET_FREQUENCY = 1.75
_NEGLIGIBLE_EIGENVALUE = 1e-9
_TILE = 256
# A tile sees this far beyond the part it fills in, in kernel scales and at least in pixels.
_MARGIN_SCALES = 8
_MIN_MARGIN = 24


class MorletSmoother:
    """v ↦ the f + b that minimises ½‖f‖²_K + ½ρ‖f + b − v‖², for planes shaped (N, H, W).

    Only this step is tiled. Tiles that were fitted apart would each find a bias of their own,
    and show as steps in brightness.
    """

    def __init__(self, like: Tensor, scale: float) -> None:
        self._rows, self._columns = (_Axis(like, dim, scale) for dim in _PLANE)
        self._spectrum = torch.outer(self._rows.eigenvalues, self._columns.eigenvalues)
        self._ones = self._analyse(torch.ones_like(like))

    def set_penalty(self, rho: Tensor) -> None:
        stiffness = 1 + rho * self._spectrum
        self._gain = rho * self._spectrum / stiffness
        # What smoothing leaves of a constant is what the bias adds, and also what measures it.
        self._bias_shape = self._synthesise(self._ones / stiffness)
        self._bias_probe = self._bias_shape / self._bias_shape.sum(_PLANE, keepdim=True)

    def __call__(self, values: Tensor) -> Tensor:
        bias = (values * self._bias_probe).sum(_PLANE, keepdim=True)
        smooth = self._synthesise(self._gain * self._analyse(values))
        return smooth.addcmul_(bias, self._bias_shape)

    def _analyse(self, values: Tensor) -> Tensor:
        return self._columns.analyse(self._rows.analyse(values))

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        return self._rows.synthesise(self._columns.synthesise(coefficients))


class _Axis:
    """One axis in overlapping tiles of equal length, each in the eigenvectors of its kernel."""

    def __init__(self, like: Tensor, dim: int, scale: float) -> None:
        size = like.shape[dim]
        margin = max(math.ceil(_MARGIN_SCALES * scale), _MIN_MARGIN)
        inner = max(size - 2 * margin, 1)
        count = math.ceil(inner / max(_TILE, 4 * margin))
        self._dim = dim
        self._length = min(size, math.ceil(inner / count) + 2 * margin)
        self._starts = [(size - self._length) * i // max(count - 1, 1) for i in range(count)]

        values, vectors = (constants(x, like) for x in _eigenbasis(self._length, scale))
        self.eigenvalues = values.repeat(count)
        vectors = vectors.expand(len(like), -1, -1)
        self._analysis = self._facing(vectors.mT)
        cuts = [0, *(start + margin for start in self._starts[1:]), size]
        self._syntheses = [
            self._facing(vectors.narrow(1, first - start, last - first))
            for start, first, last in zip(self._starts, cuts, cuts[1:], strict=False)
        ]

    def analyse(self, values: Tensor) -> Tensor:
        tiles = (values.narrow(self._dim, start, self._length) for start in self._starts)
        return self._join([self._apply(self._analysis, tile) for tile in tiles])

    def synthesise(self, coefficients: Tensor) -> Tensor:
        tiles = zip(self._syntheses, coefficients.chunk(len(self._starts), self._dim), strict=True)
        return self._join([self._apply(matrix, tile) for matrix, tile in tiles])

    def _facing(self, matrix: Tensor) -> Tensor:
        return matrix if self._dim == -2 else matrix.mT

    def _apply(self, matrix: Tensor, values: Tensor) -> Tensor:
        return matrix.bmm(values) if self._dim == -2 else values.bmm(matrix)

    def _join(self, parts: list[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat(parts, self._dim)


@lru_cache(maxsize=16)
def _eigenbasis(size: int, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of one axis's kernel matrix; no image affects them.

    The kernel is band-limited, so most are negligible and dropped. The rest of the constant
    vector takes their place, with eigenvalue 0, so that the bias lies within the basis.
    """
    distance = np.subtract.outer(np.arange(size), np.arange(size)) / scale
    kernel = np.cos(_MORLET_FREQUENCY * distance) * np.exp(-0.5 * distance**2)
    values, vectors = np.linalg.eigh(kernel)
    kept = values > _NEGLIGIBLE_EIGENVALUE * values.max()
    if kept.all():
        return values, vectors
    basis, _ = np.linalg.qr(np.column_stack([vectors[:, kept], np.ones(size)]))
    return np.append(values[kept], 0), basis
