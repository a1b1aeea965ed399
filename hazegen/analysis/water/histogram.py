"""The paper's three ways of splitting a histogram with two peaks."""

from collections.abc import Callable

import numpy as np
import scipy
from scipy import ndimage

_BINS = 256
_EM_STEPS = 500
# A peak counts if it stands this many standard errors of its count above the dip beside it.
_PEAK_SIGNIFICANCE = 4
_SMOOTHING_BINS = 3.0

Rule = Callable[[np.ndarray, np.ndarray], float | None]


def histogram_threshold(values: np.ndarray, rule: str) -> float | None:
    """Split `values` by one of `RULES`; None if their histogram has a single peak."""
    low, high = np.quantile(values, [0.0005, 0.9995]).tolist()
    if high - low < 0.1:
        return None
    margin = 0.1 * (high - low)
    counts, edges = np.histogram(values, _BINS, (low - margin, high + margin))
    return RULES[rule](counts.astype(float), (edges[:-1] + edges[1:]) / 2)


def _derivative(counts: np.ndarray, levels: np.ndarray) -> float | None:
    """Find the middle zero of the derivative, smoothed until it has no more than three."""
    for sigma in _SMOOTHING_BINS * 1.15 ** np.arange(25):
        smooth = _smooth(counts, sigma)
        peaks = _peaks(smooth, sigma)
        if len(peaks) < 2:
            return None
        slope = np.gradient(smooth)[peaks[0] + 1 : peaks[-1]]
        signed = np.flatnonzero(slope)
        turns = np.flatnonzero(np.diff(np.sign(slope[signed])))
        if len(peaks) == 2 and len(turns) == 1:
            before, after = signed[turns[0] : turns[0] + 2]
            crossing = levels[peaks[0] + 1 + np.array([before, after])]
            return float(np.interp(0, slope[[before, after]], crossing))
    return None


def _valley(counts: np.ndarray, levels: np.ndarray) -> float | None:
    """Find the lowest point between the two most prominent peaks."""
    smooth = _smooth(counts, _SMOOTHING_BINS)
    peaks = _peaks(smooth, _SMOOTHING_BINS)
    if len(peaks) < 2:
        return None
    first, last = np.sort(peaks[np.argsort(scipy.signal.peak_prominences(smooth, peaks)[0])[-2:]])
    between = smooth[first:last]
    return float(np.median(levels[first:last][between == between.min()]))


def _expectation_maximisation(counts: np.ndarray, levels: np.ndarray) -> float | None:
    """Find where the weighted densities of a two-Gaussian fit cross."""
    valley = _valley(counts, levels)
    start = np.average(levels, weights=counts) if valley is None else valley
    membership = np.stack([levels < start, levels >= start]).astype(float)
    least_variance = (levels[1] - levels[0]) ** 2
    for _ in range(_EM_STEPS):
        shares = membership * counts + 1e-12
        weight = shares.sum(1, keepdims=True)
        mean = (shares * levels).sum(1, keepdims=True) / weight
        squares = (levels - mean) ** 2
        variance = (shares * squares).sum(1, keepdims=True) / weight + least_variance
        log_density = np.log(weight) - (np.log(variance) + squares / variance) / 2
        previous = membership
        membership = np.exp(log_density - np.logaddexp(*log_density))
        if np.abs(membership - previous).max() < 1e-5:
            break
    between = (levels >= mean[0]) & (levels <= mean[1])
    log_odds = (log_density[1] - log_density[0])[between]
    if not between.any() or not log_odds[0] < 0 < log_odds[-1]:
        return None
    crossing = float(np.interp(0, log_odds, levels[between]))
    # Beside a single peak, a dark shoulder may be water, but a bright one is buildings on land.
    peak = levels[_smooth(counts, _SMOOTHING_BINS).argmax()]
    return None if valley is None and crossing > peak else crossing


def _smooth(counts: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(counts, sigma, mode="constant")


def _peaks(smooth: np.ndarray, sigma: float) -> np.ndarray:
    standard_error = np.sqrt(smooth / (2 * np.sqrt(np.pi) * sigma))
    return scipy.signal.find_peaks(smooth, prominence=_PEAK_SIGNIFICANCE * standard_error)[0]


RULES: dict[str, Rule] = {
    "derivative": _derivative,
    "em": _expectation_maximisation,
    "valley": _valley,
}
