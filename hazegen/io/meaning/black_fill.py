"""The untagged fill round a clipped optical image."""

from dataclasses import replace

import numpy as np

from hazegen.io.meaning.stored_bands import StoredBands
from hazegen.io.sources.label_images import looks_like_labels

# The edges of a JPEG 2000 file are found at this much less resolution, where that is quicker.
_REDUCTION = 4
# Ground that a stretch has clipped to black fades into values under this share of the median.
_NEARLY_BLACK = 0.06
# Resampling and JPEG leave a thin rim of such values round fill too.
_MOST_NEARLY_BLACK = 0.25
# Photographs and scans often have a black line along an edge.
_LEAST_FILL_OF_A_PICTURE = 0.02


def black_fill(bands: StoredBands) -> float | None:
    """Find the stored value, 0 or negative, that all bands have outside the image's outline."""
    if bands.source.is_hollow:
        return None
    if bands.source.is_costly and not bands.source.resident_bytes:
        bands = replace(bands, source=bands.source.reduced(_REDUCTION) or bands.source)
    fill = bands.find_fill(lambda stored: stored.astype(np.float32), "intensity", or_margin=False)
    if fill is None or fill > 0 or looks_like_labels(bands.source):
        return None
    if fill < 0:
        return fill
    is_black = ~bands.patches().any(0)
    is_georeferenced = bands.source.transform or bands.source.gcps
    if not is_georeferenced and is_black.mean() < _LEAST_FILL_OF_A_PICTURE:
        return None
    return None if _fades_to_black(bands, int(is_black.sum())) else fill


def _fades_to_black(bands: StoredBands, black: int) -> bool:
    """Tell whether the image fades to black.

    Deep water and shadow do, whereas fill has a sharp outline.
    """
    ground = bands.sample().max(0)
    if ground.size == 0:
        return False
    nearly_black = np.count_nonzero(ground <= _NEARLY_BLACK * np.median(ground))
    return bool(nearly_black > _MOST_NEARLY_BLACK * black > 0)
