"""Reading a stack that has no metadata as a dehazer's training images were read."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from hazegen import io
from hazegen._core.warning import silenced_warnings
from hazegen.errors import InputError
from hazegen.io.products.registry import identify_file
from hazegen.io.reader import open_file
from hazegen.io.request import ReadRequest
from hazegen.models import Model
from hazegen.options.sensors import SENSORS
from hazegen.scoring.band_matching import band_order
from hazegen.spec import Origin
from hazegen.transforms.inputs.binding import is_sar


class Reading(NamedTuple):
    request: ReadRequest
    remark: str | None = None
    """What was taken from the model's recipe."""


def with_recipe_defaults(path: Path, read: ReadRequest, model: Model) -> Reading:
    """The recipe's sensor, scale and offset fill in what flags, metadata and names leave open."""
    has_defaults = model.recipe.get("sensor") or model.recipe.get("scale")
    if read.sensor or read.domain or not has_defaults:
        return Reading(read)
    info = _probe(path, _without_band_names(read))
    # The scale of 8 bits is never in doubt, and the presets for reflectance refuse them.
    if info is None or info.dtype == "uint8" or is_sar(info) or _is_other_sensor(info, model):
        return Reading(read)
    if info.ambiguity:
        return _with_default_units(read, info, model.recipe)
    return _with_default_bands(path, read, info, model)


def _probe(path: Path, read: ReadRequest) -> io.ImageInfo | None:
    """Its warnings and errors are left to the reading that follows."""
    try:
        with silenced_warnings(), open_file(path, read) as reader:
            return reader.info
    except InputError:
        return None


def _without_band_names(read: ReadRequest) -> ReadRequest:
    """A bare stack has no band of any name until it is given a sensor."""
    if any(isinstance(band, str) for band in (*(read.bands or ()), *(read.rgb_bands or ()))):
        return replace(read, bands=None, rgb_bands=None)
    return read


def _is_other_sensor(info: io.ImageInfo, model: Model) -> bool:
    """By the names of the file and of its bands."""
    identity = identify_file(info.path, info.storage.descriptions)
    if not (identity and identity.presets):
        return False
    if sensor := model.recipe.get("sensor"):
        return SENSORS.get(sensor) not in identity.presets
    trained_on = set(model.spec.wavelengths or ())
    return not any(trained_on <= set(preset.wavelengths.values()) for preset in identity.presets)


def _with_default_units(read: ReadRequest, info: io.ImageInfo, recipe: dict[str, Any]) -> Reading:
    """For a file that would be refused, since nothing gives its scale."""
    defaults = {}
    if sensor := recipe.get("sensor"):
        if sensor not in SENSORS or SENSORS[sensor].has_bytes:
            return Reading(read)
        defaults["sensor"] = sensor
    for name in ("scale", "offset"):
        values = recipe.get(name)
        if not values or getattr(read, name) is not None:
            continue
        # Values for each band follow the recipe's choice of bands, which this file need not.
        if len(values) > 1 and (recipe.get("bands") or len(values) != info.bands):
            return Reading(read)
        defaults[name] = tuple(values)
    flags = " ".join(_as_flag(name, value) for name, value in defaults.items())
    return Reading(replace(read, **defaults), f"{flags} assumed from the model's recipe")


def _as_flag(name: str, value: str | tuple[float, ...]) -> str:
    if isinstance(value, str):
        return f"--{name} {value}"
    return f"--{name} {','.join(f'{number:g}' for number in value)}"


def _with_default_bands(path: Path, read: ReadRequest, info: io.ImageInfo, model: Model) -> Reading:
    """For a file whose scale is known. The sensor is used only if it finds the bands elsewhere."""
    sensor = model.recipe.get("sensor")
    # Any three bands are taken for red, green and blue.
    is_identified = info.origins.bands is not Origin.NONE or info.bands <= 3
    # As many bands as the recipe chose are likely to be those, and in its order.
    is_like_the_pairs = model.recipe.get("bands") and info.bands == model.bands
    if not sensor or is_identified or is_like_the_pairs or read.bands is not None:
        return Reading(read)
    request = replace(
        read, sensor=sensor, scale=_one_if_equal(info.scale), offset=_one_if_equal(info.offset)
    )
    named = _probe(path, request)
    order = band_order(model.spec, named, model.bands, named.bands) if named else None
    if order in (None, list(range(info.bands))):
        return Reading(read)
    return Reading(request, f"the bands of {sensor} assumed from the model's recipe")


def _one_if_equal(values: tuple[float, ...]) -> tuple[float, ...]:
    """One value also fits when only some of the bands are read."""
    return values[:1] if len(set(values)) == 1 else values
