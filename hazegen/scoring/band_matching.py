"""Finding the bands of a model, or of one image, among those of another image."""

import re

import numpy as np

from hazegen.options.sensors import band_key
from hazegen.spec import RGB_WAVELENGTHS, SAME_BAND, PixelSpec


def band_order(wanted: PixelSpec, given: PixelSpec, needed: int, present: int) -> list[int] | None:
    """Find where the `needed` bands are among those `present`; None if any is missing.

    Bands match by name, or else by wavelength. Those that nothing identifies keep their positions.
    """
    by_name = _order_by_name(wanted, given)
    by_position = list(range(needed)) if needed == present else None
    wanted_centres = _known_wavelengths(wanted)
    given_centres = _known_wavelengths(given)
    if wanted_centres and given_centres:
        # Even names must agree in wavelength: B5 is another colour on Landsat than on Sentinel-2.
        distances = abs(np.array(given_centres) / np.array(wanted_centres)[:, None] - 1)
        by_wavelength = distances.argmin(1).tolist()
        for order in filter(None, (by_name, by_wavelength, by_position)):
            if len(set(order)) == needed and distances[range(needed), order].max() < SAME_BAND:
                return order
        return None
    if by_name:
        return by_name
    # Names of one kind that do not match, such as VV and VH, show that the bands differ.
    return None if _name_stems(wanted) & _name_stems(given) else by_position


def _order_by_name(wanted: PixelSpec, given: PixelSpec) -> list[int] | None:
    names = _identifying_names(wanted)
    keys = [band_key(name) for name in given.band_names]  # Its other bands need no names.
    if names and all(keys.count(name) == 1 for name in names):
        return [keys.index(name) for name in names]
    return None


def _identifying_names(spec: PixelSpec) -> list[str]:
    """List the bands' names as keys; none if any is made up, such as band3, or is used twice."""
    keys = [band_key(name) for name in spec.band_names]
    are_made_up = any(re.fullmatch(r"(band[ _]?\d+)?", key) for key in keys)
    return [] if are_made_up or len(set(keys)) < len(keys) else keys


def _name_stems(spec: PixelSpec) -> set[str]:
    """Return the band names without their number or polarisation: B4 and B8A have one stem."""
    return {re.sub(r"\d+a?$|^[hv]{2}$", "", name) for name in _identifying_names(spec)}


def _known_wavelengths(spec: PixelSpec) -> tuple[float, ...] | None:
    """Return the bands' wavelengths, or None if they are only assumed.

    Any three bands are taken for red, green and blue, which does not identify them.
    """
    is_assumed = set(spec.wavelengths or ()) == set(RGB_WAVELENGTHS)
    is_named = {"red", "green", "blue"} <= set(_identifying_names(spec))
    return None if is_assumed and not is_named else spec.wavelengths
