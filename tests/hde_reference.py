"""HDE written step by step with SciPy: the oracle of the tests and the peer of the benchmark."""

import numpy as np
from scipy import ndimage

GREY = np.array([0.298936, 0.587043, 0.114021])


def reference_hybrid_median(plane):
    plus = np.zeros((5, 5), bool)
    plus[2] = plus[:, 2] = True
    cross = np.eye(5, dtype=bool) | np.eye(5, dtype=bool)[::-1]
    shapes = (np.ones((5, 5), bool), plus, cross)
    medians = [ndimage.median_filter(plane, footprint=shape, mode="mirror") for shape in shapes]
    return np.median(medians, axis=0)


def reference_airlight(emphasised):
    darkest = ndimage.minimum_filter(emphasised @ GREY, 5, mode="nearest")
    region = emphasised
    least = [max(2, 0.2 * side) for side in darkest.shape]
    while darkest.shape[0] >= least[0] and darkest.shape[1] >= least[1]:
        row, column = (side // 2 for side in darkest.shape)
        quadrants = [
            (rows, columns)
            for rows in (slice(row), slice(row, None))
            for columns in (slice(column), slice(column, None))
        ]
        best = quadrants[np.argmax([darkest[each].mean().round(12) for each in quadrants])]
        darkest, region = darkest[best], region[best]
    pixels = region.transpose(1, 0, 2).reshape(-1, 3)
    whitest = pixels[((1 - pixels) ** 2).sum(1).argmin()]
    return whitest.mean() + 0.7 * (emphasised.max() - whitest.max())


def reference_hde(rgb):
    """Score an (H, W, 3) float64 array."""
    emphasised = rgb ** (1 / 9)
    airlight = reference_airlight(emphasised)
    dark = ndimage.minimum_filter(emphasised.min(2), 5, mode="nearest")
    grey = rgb @ GREY
    variance = ndimage.uniform_filter(grey**2, 5) - ndimage.uniform_filter(grey, 5) ** 2
    detail = (rgb.max(2) - rgb.min(2)) * np.sqrt(variance.clip(0) * 25 / 24)
    root = np.sqrt(np.abs(detail * (detail - airlight + dark)))
    transmission = (airlight - dark + detail + root) / airlight
    return 1 - reference_hybrid_median(transmission).clip(0, 1).mean()
