"""The wavelengths and scales that programs put among a raster's tags."""

import re
from typing import Any

from hazegen.io._source import Source

_IN_DESCRIPTION = re.compile(r"(\d+(?:\.\d+)?) ?(?:nm|nanometers)\b", re.I)


def read_band_tags(dataset: Any, source: Source) -> None:
    """As ENVI and GDAL's Sentinel-2 driver write them."""
    own = [
        {key.lower(): text for key, text in dataset.tags(band).items()} for band in dataset.indexes
    ]
    shared = {key.lower(): text for key, text in (dataset.tags(ns="ENVI") | dataset.tags()).items()}
    centres = tuple(map(_wavelength, own, source.descriptions))
    source.wavelengths = centres if any(centres) else ()
    keys = ("reflectance_scale_factor", "boa_quantification_value", "quantification_value")
    white = next(filter(None, (_number(shared.get(key)) for key in keys)), None)
    if white and set(source.scales) == {1} and not any(source.offsets):
        added = (
            _number(tags.get("boa_add_offset") or tags.get("radio_add_offset")) for tags in own
        )
        source.scales = (1 / white,) * source.count
        source.offsets = tuple((each or 0) / white for each in added)
    source.saturated = _number(shared.get("special_value_saturated"))
    if source.nodata is None:
        source.nodata = _number(shared.get("special_value_nodata"))


def _wavelength(tags: dict[str, str], description: str) -> float | None:
    described = _IN_DESCRIPTION.search(description)
    value = _number(tags.get("wavelength")) or (float(described[1]) if described else 0)
    micrometres = value / 1000 if value > 100 else value
    is_length = tags.get("wavelength_units", "").lower() not in (
        "index",
        "wavenumber",
        "ghz",
        "mhz",
    )
    return micrometres if is_length and 0.1 <= micrometres <= 20 else None


def _number(text: str | None) -> float | None:
    try:
        return float(text or "")
    except ValueError:
        return None
