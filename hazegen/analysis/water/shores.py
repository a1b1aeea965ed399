"""Find the tiles that straddle a shore, however little of the scene is water."""

import math
from collections.abc import Iterator

import numpy as np

_BINS = 96
_MOST_CELLS = 1 << 14
_LEAST_SHARE = 0.1
# Ashman's D = √2·|μ₁ − μ₂| / √(σ₁² + σ₂²). The two halves of one Gaussian reach 2.65.
_LEAST_SEPARATION = 3.0


def find_shores(level: np.ndarray, cell: int, min_contrast: float) -> np.ndarray:
    """Split overlapping tiles of every size in two, and list those with two distinct classes.

    Args:
        level: (H, W) in dB, NaN for nodata.
        cell: Half the side of the smallest tile.
        min_contrast: The least difference between a tile's two classes.

    Returns:
        A row for each tile: the dark and the bright mean, its top, its left and half its side.
    """
    cell = max(cell, math.ceil(math.sqrt(level.size / _MOST_CELLS)))
    low, high = float(np.nanmin(level)), float(np.nanmax(level))
    found = [np.empty((0, 5))]
    if high - low < min_contrast or high == low:
        return found[0]
    step = (high - low) / _BINS
    centres = (low + step * (np.arange(_BINS) + 0.5)).astype(np.float32)
    least_pixels = min(cell**2, np.isfinite(level).sum())
    for side, counts in _tile_histograms((level - low) / step, cell):
        dark, bright, bimodal = _split(counts, centres)
        bimodal &= (bright - dark >= min_contrast) & (counts.sum(-1) >= least_pixels)
        places = np.argwhere(bimodal) * side
        means = (dark[bimodal], bright[bimodal])
        found.append(np.column_stack([*means, places, np.full(len(places), side)]))
    return np.concatenate(found)


def otsu(values: np.ndarray) -> tuple[float, float]:
    """Find the means of the two classes that part the values best."""
    counts, edges = np.histogram(values, _BINS)
    dark, bright, _ = _split(counts[None, None].astype(float), (edges[1:] + edges[:-1]) / 2)
    return dark.item(), bright.item()


def _tile_histograms(bins: np.ndarray, cell: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the side of cells that double in size, with the histogram of each 2 × 2 of them."""
    rows, columns = (math.ceil(side / cell) for side in bins.shape)
    cells = (np.arange(bins.shape[0]) // cell * columns)[:, None] + np.arange(bins.shape[1]) // cell
    valid = np.isfinite(bins)
    index = cells[valid] * _BINS + bins[valid].astype(np.int32).clip(max=_BINS - 1)
    counts = np.bincount(index, minlength=rows * columns * _BINS).astype(np.float32)
    counts = counts.reshape(rows, columns, _BINS)
    while True:
        counts = np.pad(counts, [(0, side % 2) for side in counts.shape[:2]] + [(0, 0)])
        tiles = counts[:-1, :-1] + counts[1:, :-1] + counts[:-1, 1:] + counts[1:, 1:]
        yield cell, tiles
        if tiles.shape[:2] == (1, 1):
            return
        counts = tiles[::2, ::2]
        cell = 2 * cell


def _split(counts: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split each histogram by Otsu's rule.

    The results are the two means, and whether they are distinct classes.
    """
    offset = levels.mean()
    powers = (levels - offset) ** np.arange(3, dtype=np.float32)[:, None, None, None]
    below = np.cumsum(counts * powers, axis=-1)
    classes = np.stack([below, below[..., -1:] - below], axis=1)
    size = classes[0]
    mean, square = classes[1:] / size.clip(min=1)
    best = (size[0] * size[1] * (mean[1] - mean[0]) ** 2).argmax(-1)[None, ..., None]
    size, mean, square = (np.take_along_axis(x, best, -1)[..., 0] for x in (size, mean, square))
    bimodal = 2 * (mean[1] - mean[0]) ** 2 > _LEAST_SEPARATION**2 * (square - mean**2).sum(0)
    bimodal &= size.min(0) > _LEAST_SHARE * size.sum(0)
    return mean[0] + offset, mean[1] + offset, bimodal
