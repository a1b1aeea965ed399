"""Testing what was assumed about a file against its pixels, which never change an answer."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from hazegen._core.sar import UNDO_STANDARDISING, Domain, check_not_decibels, looks_standardised
from hazegen._core.warning import warn
from hazegen.io.meaning.bands import SelectedBands
from hazegen.io.meaning.stored_bands import StoredBands
from hazegen.io.meaning.units import Units, to_pixels
from hazegen.spec import Origin, cirrus_band

# Percentiles of fewer pixels say little, and more than the most only cost time.
_LEAST_PIXELS = 256
_MOST_PIXELS = 8192
# In micrometres.
_ABSORBED_BEYOND = 0.9
# Beyond 0.9 µm, vapour and ice absorb, so even snow and cloud are seldom this bright throughout.
_NEVER_DARK = 0.45
# Atmospheric correction takes water a little below 0, and snow in a low sun somewhat above 1.
_DARKEST_BAND = -0.05
_BRIGHTEST_BAND = 1.2
# Where the median of the brightest band lies on all ground but snow.
_TYPICAL_BRIGHTEST_BAND = (0.02, 0.7)
# An offset that was not taken off lifts black to 0.1. The darkest pixels then lie in this range,
# and the median of the cirrus band under the last value.
_LIFTED_BLACK = (0.095, 0.125)
_LIFTED_CIRRUS = 0.15
# Values that are all positive pass for dB only with such a median, as counts in dB would have.
_POSITIVE_DECIBELS = (1, 150)
# The red and blue of real ground correlate more than this, and those of noise do not.
_LEAST_CORRELATION = 0.5
# The air scatters blue most, so red's darkest pixels should not be this much brighter than blue's.
_PALER = 1.2
# The cirrus band should be the darkest, or at least not this many times as bright as that.
_TOO_BRIGHT_FOR_CIRRUS = 3


class _Encoding(NamedTuple):
    name: str
    scale: float
    offset: float


# Where several fit, the earlier is the likelier.
_ENCODINGS = (
    _Encoding("plain reflectance", 1, 0),
    _Encoding("per cent", 0.01, 0),
    _Encoding("reflectance x 255", 1 / 255, 0),
    _Encoding("reflectance x 10000", 1e-4, 0),
    _Encoding("counts of Landsat Level 2", 2.75e-5, -0.2),
    _Encoding("counts of Landsat Level 1", 2e-5, -0.1),
    _Encoding("reflectance x 65535", 1 / 65535, 0),
)


class _Levels(NamedTuple):
    """The 1st, the 50th and the 99th percentile of each band."""

    dark: np.ndarray
    median: np.ndarray
    bright: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_Levels":
        last = values.shape[1] - 1
        ranks = [round(share * last) for share in (0.01, 0.5, 0.99)]
        return cls(*np.sort(values, axis=1)[:, ranks].T)  # np.quantile takes several times as long.


def check_sar_values(bands: StoredBands, units: Units, domain: Domain) -> None:
    """Refuse decibels passed as intensity or amplitude, and warn of the reverse."""
    dtype = bands.source.dtype
    path = bands.source.path
    if dtype.kind == "c" or (dtype.kind == "u" and domain != "db" and min(units.offset) >= 0):
        return
    values = to_pixels(bands.sample(), units.scale, units.offset, domain)
    values = values[np.isfinite(values)]
    if values.size == 0:
        return
    lowest, median, high = np.quantile(values, [0.01, 0.5, 0.99])
    may_be_counts_in_db = _POSITIVE_DECIBELS[0] < median < _POSITIVE_DECIBELS[1]
    unlike_db = f"{path} has values from {lowest:.3g} to {high:.3g}, which do not look like dB."
    if domain == "db" and lowest >= 0 and high > 0 and not may_be_counts_in_db:
        warn(f"{unlike_db} {_remedy_for_positive_db(dtype, high)}")
    elif domain == "db" and units.origin is Origin.NONE and looks_standardised(lowest, high):
        warn(f"{unlike_db} They may have been standardised. {UNDO_STANDARDISING}")
    check_not_decibels(torch.from_numpy(values), domain, str(path), "--domain db")


def _remedy_for_positive_db(dtype: np.dtype, high: float) -> str:
    """Say how to read dB that were stretched, and values that are not dB."""
    linear = "If they are linear, use --domain intensity or --domain amplitude."
    if dtype.kind != "u" and high > 1:
        return linear
    top = np.iinfo(dtype).max if dtype.kind == "u" else 1
    return (
        f"If dB were stretched to 0 to {top}, undo that with --scale and --offset: for -25 to 0 "
        f"dB, give --scale {25 / top:.4g} --offset -25. {linear}"
    )


def check_optical_values(
    bands: StoredBands, selection: SelectedBands, units: Units, *, offset_is_assumed: bool
) -> str | None:
    """Warn of values that the units cannot explain. Returns any doubt about the bands' order."""
    stored = bands.sample()
    if stored.shape[1] < _LEAST_PIXELS:
        return None
    stored = stored[:, :: 1 + stored.shape[1] // _MOST_PIXELS]
    reflectance = to_pixels(stored, units.scale, units.offset, None)
    if not np.isfinite(reflectance).all():
        return None
    levels = _Levels.of(reflectance)
    if impossible := _impossible_values(levels, selection, units):
        warn(f"{bands.source.path}: {impossible} {_likely_encoding(stored)}")
        return None
    if not (levels.bright > levels.dark).all():  # A test card, and not scenery.
        return None
    if offset_is_assumed:
        for message in _doubts_about_sentinel2(levels, selection, units):
            warn(f"{bands.source.path}: {message}")
    if selection.order_is_assumed and (clue := _clue_to_order(reflectance, levels, selection)):
        return (
            f"The bands may not be in the assumed order, {', '.join(selection.names)}: {clue}. "
            "Name them in the file's band descriptions, or give --rgb-bands and, to add haze, "
            "--wavelengths."
        )
    return None


def _impossible_values(levels: _Levels, selection: SelectedBands, units: Units) -> str | None:
    median = levels.median
    if median.max() > _BRIGHTEST_BAND or np.median(median) > 1:
        band = int(median.argmax())
        return (
            f"With a scale of {units.scale[band]:g}, most of {selection.names[band]} is above 1 "
            f"(its median is {median[band]:.3g}), which only snow or cloud can be."
        )
    band = int(median.argmin())
    if median[band] >= _DARKEST_BAND:
        return None
    if units.offset[band] < 0:
        return (
            f"With an offset of {units.offset[band]:g}, most of a band is negative; it may have "
            "been applied already. If so, give --offset 0."
        )
    return f"Most of {selection.names[band]} is negative, which reflectance cannot be."


def _likely_encoding(stored: np.ndarray) -> str:
    levels = _Levels.of(stored.astype(np.float64))
    low, high = _TYPICAL_BRIGHTEST_BAND
    for name, scale, offset in _ENCODINGS:
        darkest = levels.dark.min() * scale + offset
        brightest = levels.median.max() * scale + offset
        if darkest > _DARKEST_BAND and low < brightest < high:
            return f"The values look like {name}: --scale {scale:.6g} --offset {offset:g}."
    return "Check --scale and --offset, and leave out any band that is not light with --bands."


def _doubts_about_sentinel2(
    levels: _Levels, selection: SelectedBands, units: Units
) -> Iterator[str]:
    darkest = levels.dark.min()
    if max(selection.wavelengths or (0,)) > _ABSORBED_BEYOND and darkest > _NEVER_DARK:
        yield "No band is dark anywhere, as if these were another sensor's counts; check --sensor."
    # Some band is nearly black somewhere in almost any scene, and the cirrus band everywhere.
    cirrus = cirrus_band(selection.wavelengths)
    cirrus_is_dark = cirrus is not None and levels.median[cirrus] < _LIFTED_CIRRUS
    low, high = _LIFTED_BLACK
    is_lifted = darkest > low and (darkest < high or cirrus_is_dark)
    if is_lifted and not any(units.offset):
        yield (
            "No value lies under 1000, as in products that carry an offset. If this is one, give "
            "--sensor sentinel2-offset."
        )


def _clue_to_order(
    reflectance: np.ndarray, levels: _Levels, selection: SelectedBands
) -> str | None:
    dark, median, bright = levels
    cirrus = cirrus_band(selection.wavelengths)
    darkest = int(median.argmin())
    if (
        cirrus is not None
        and darkest != cirrus
        and median[cirrus] > _TOO_BRIGHT_FOR_CIRRUS * median[darkest]
    ):
        names = selection.names
        return f"{names[cirrus]} should be the darkest band, and {names[darkest]} is"
    if not selection.rgb:
        return None
    red, _, blue = selection.rgb
    is_scenery = np.corrcoef(reflectance[[red, blue]])[0, 1] > _LEAST_CORRELATION
    is_paler = dark[red] > _PALER * dark[blue] > 0
    is_flatter = bright[red] - dark[red] < bright[blue] - dark[blue]
    if is_scenery and is_paler and is_flatter:
        return "the red band is paler and flatter than the blue one, as blue should be"
    return None
