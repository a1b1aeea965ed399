"""The one rule for the untagged fill round a SAR swath. This does not import torch.

A radar records noise even over calm water, so it never gives a long run of one lowest value. Where
such a run lies along the edge of the data, that value is fill. A pixel is then nodata if it has
the value, and nothing else lies between it and the edge, along its row or its column.
"""

from collections.abc import Iterable

import numpy as np

LEAST_RUN = 32


def fill_value(edges: Iterable[np.ndarray], sample: np.ndarray) -> float | None:
    """The fill, from (C, n) lines along the image's edges and a (C, m) sample of its pixels."""
    for line in edges:
        same = (line[:, 1:] == line[:, :-1]).all(0) & (line[:, 1:] == line[:1, 1:]).all(0)
        bounds = np.flatnonzero(np.diff(same, prepend=False, append=False)).reshape(-1, 2)
        least = max(4, min(LEAST_RUN, line.shape[1] // 2))
        for start in bounds[bounds[:, 1] - bounds[:, 0] + 1 >= least, 0]:
            value = line[0, start + 1]
            others = sample[:, (sample != value).any(0)]
            varies = others.size > 0 and bool((others != others[:, :1]).any())
            # Half of a drawing in two tones is no fill, and nor is a flat patch of a clean scene.
            if value == 0 and (varies or (line.dtype != np.uint8 and others.size > 0)):
                return 0.0
            if varies and line.dtype.kind in "fi" and _is_floor(float(value), others):
                return float(value)
    return None


def _is_floor(value: float, others: np.ndarray) -> bool:
    """Far below the data: a hundredth of its dark pixels, or in dB, 10 under them."""
    dark = float(np.quantile(others, 0.05))
    return value < (dark / 100 if dark > 0 else dark - 10)
