"""Landsat's MTL file, as text, JSON or XML."""

import json
from contextlib import suppress
from typing import Any

from hazegen._core.files import decode_text
from hazegen.errors import ImageFileError
from hazegen.io.products.listing import number, parse_xml
from hazegen.io.products.registry import Product
from hazegen.options.sensors import COMMON_BANDS, Sensor

MtlGroups = dict[str, dict[str, str]]

# The groups that hold the factors from counts to reflectance.
LEVEL_2_GROUP = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"
_LEVEL_1_GROUPS = ("LEVEL1_RADIOMETRIC_RESCALING", "RADIOMETRIC_RESCALING")


def parse_mtl(data: bytes, name: str) -> MtlGroups:
    """Parse an MTL file into the values of each innermost group."""
    groups: MtlGroups = {}
    if name.lower().endswith(".xml"):
        for group in parse_xml(data, name).iter():
            groups[group.tag] = {item.tag: (item.text or "").strip() for item in group}
        return groups
    try:
        text = decode_text(data, any_code_page=True)
        if name.lower().endswith(".json"):
            _collect_json(json.loads(text), "", groups)
            return groups
    except (ValueError, RecursionError) as error:
        raise ImageFileError(f"{name} cannot be read: {error}. Download it again.") from None
    current = ""
    for line in text.splitlines():
        key, _, value = (part.strip().strip('"') for part in line.partition("="))
        if key == "GROUP":
            current = value
        else:
            groups.setdefault(current, {})[key] = value
    return groups


def _collect_json(value: Any, group: str, groups: MtlGroups) -> None:
    if not isinstance(value, dict):
        return
    for key, item in value.items():
        if isinstance(item, dict):
            _collect_json(item, key, groups)
        else:
            groups.setdefault(group, {})[key] = str(item)


def mtl_value(groups: MtlGroups, key: str) -> str | None:
    """Return the value of `key` from the first group that has it."""
    return next((values[key] for values in groups.values() if key in values), None)


def apply_mtl(
    product: Product, groups: MtlGroups, name: str, is_level_2: bool, sensor: Sensor
) -> None:
    """Give the product its sun elevation, and each band its scale and offset."""
    factors = _factors(groups, is_level_2)
    if sensor.has_bytes and factors and not any(key.startswith("REFLECTANCE") for key in factors):
        return  # Before the collections, the early sensors had factors for radiance alone.
    if not is_level_2 and (elevation := mtl_value(groups, "SUN_ELEVATION")) is not None:
        with suppress(ValueError):
            product.sun_elevation = float(elevation)
    for band in product.bands:
        band_number = _band_number(band.name, sensor)
        scale_key = f"REFLECTANCE_MULT_BAND_{band_number}"
        offset_key = f"REFLECTANCE_ADD_BAND_{band_number}"
        if scale_key in factors and offset_key in factors:
            band.scale = number(factors[scale_key], scale_key, name)
            band.offset = number(factors[offset_key], offset_key, name)
        elif band.is_default:
            level = 2 if is_level_2 else 1
            raise ImageFileError(
                f"{name} gives no Level-{level} reflectance factors for {band.name}; "
                "download it again, or remove it to have the standard ones assumed."
            )


def _factors(groups: MtlGroups, is_level_2: bool) -> dict[str, str]:
    """Return the group that holds the rescaling factors of the product's level.

    A Level-2 file also holds the factors of the Level-1 product that it came from.
    """
    names = (LEVEL_2_GROUP,) if is_level_2 else _LEVEL_1_GROUPS
    return next((groups[name] for name in names if name in groups), {})


def _band_number(band: str, sensor: Sensor) -> str:
    """Return the 4 of "B4". A catalogue's client may have saved the band under its colour."""
    if band in COMMON_BANDS:
        centre = COMMON_BANDS[band]
        band = min(sensor.wavelengths, key=lambda name: abs(sensor.wavelengths[name] - centre))
    return band[1:]
