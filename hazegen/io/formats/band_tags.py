"""The wavelengths, scale and special values in the tags that GDAL gives for a raster."""

import re
from typing import Any

from hazegen.io.formats.base import RasterSource
from hazegen.options.sensors import in_micrometres

_WAVELENGTH_IN_DESCRIPTION = re.compile(r"(\d+(?:\.\d+)?) ?(?:nm|nanometers)\b", re.I)
# ENVI also keeps these under the name of wavelengths.
_NOT_LENGTHS = ("index", "wavenumber", "ghz", "mhz")
# Each gives the stored value of a reflectance of 1.
_WHITE_KEYS = ("reflectance_scale_factor", "boa_quantification_value", "quantification_value")


def read_band_tags(dataset: Any, source: RasterSource) -> None:
    """Set them on `source`, as ENVI and GDAL's Sentinel-2 driver write them."""
    of_bands = [_lower_case(dataset.tags(band)) for band in dataset.indexes]
    of_file = _lower_case(dataset.tags(ns="ENVI") | dataset.tags())
    centres = tuple(map(_wavelength, of_bands, source.descriptions))
    source.wavelengths = centres if any(centres) else ()

    white = next(filter(None, (_number(of_file.get(key)) for key in _WHITE_KEYS)), None)
    if white and set(source.scales) == {1} and not any(source.offsets):
        source.scales = (1 / white,) * source.count
        source.offsets = tuple(_added_counts(tags) / white for tags in of_bands)

    good_flags = of_file.get("bbl", "").strip("{} ").split(",")  # ENVI's bad band list.
    if len(good_flags) == source.count:
        source.bad_bands = tuple(band for band, flag in enumerate(good_flags) if _number(flag) == 0)
    source.saturated = _number(of_file.get("special_value_saturated"))
    if source.nodata is None:
        source.nodata = _number(of_file.get("special_value_nodata"))


def is_optical_wavelength(micrometres: float) -> bool:
    """Tell whether a wavelength lies between the ultraviolet and the thermal infrared."""
    return 0.1 <= micrometres <= 20


def _lower_case(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower(): text for key, text in tags.items()}


def _added_counts(tags: dict[str, str]) -> float:
    return _number(tags.get("boa_add_offset") or tags.get("radio_add_offset")) or 0


def _wavelength(tags: dict[str, str], description: str) -> float | None:
    if tags.get("wavelength_units", "").lower() in _NOT_LENGTHS:
        return None
    value = _number(tags.get("wavelength"))
    if not value and (described := _WAVELENGTH_IN_DESCRIPTION.search(description)):
        value = float(described[1])
    micrometres = in_micrometres(value or 0)
    return micrometres if is_optical_wavelength(micrometres) else None


def _number(text: str | None) -> float | None:
    try:
        return float(text or "")
    except ValueError:
        return None
