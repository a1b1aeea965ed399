"""Reading a stack that has no metadata as a dehazer's training images were read."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from hazegen import io
from hazegen._core.warning import silenced_warnings
from hazegen.errors import InputError
from hazegen.io.products.registry import identify_file
from hazegen.io.reader import open_file
from hazegen.io.request import Defaults, ReadRequest
from hazegen.models import Model
from hazegen.options.sensors import SENSORS
from hazegen.transforms.inputs.binding import is_sar


class Reading(NamedTuple):
    request: ReadRequest
    remark: str | None = None
    """What was taken from the model's recipe."""


def with_recipe_defaults(path: Path, read: ReadRequest, model: Model) -> Reading:
    """Give the reader the model's recipe as defaults, unless the file is of another kind."""
    defaults = _defaults_of(model.recipe)
    if read.sensor or read.domain or defaults == Defaults():
        return Reading(read)
    info = _probe(path, _without_band_names(read))
    if info is None or is_sar(info) or _is_other_sensor(info, model):
        return Reading(read)
    if info.ambiguity:
        return Reading(replace(read, defaults=defaults), _remark_on_units(read, defaults))
    # As many bands as the recipe chose are likely to be those, and in its order.
    if model.recipe.get("bands") and info.bands == model.bands:
        defaults = replace(defaults, sensor=None)
    return Reading(replace(read, defaults=defaults))


def _defaults_of(recipe: dict[str, Any]) -> Defaults:
    defaults = Defaults(
        sensor=recipe.get("sensor") if recipe.get("sensor") in SENSORS else None,
        scale=recipe.get("scale"),
        offset=recipe.get("offset"),
        nodata=recipe.get("nodata"),
    )
    # Values for each band follow the recipe's choice of bands, which a file to restore need not.
    is_per_band = any(len(recipe.get(name) or ()) > 1 for name in ("scale", "offset"))
    return Defaults() if is_per_band and recipe.get("bands") else defaults


def _remark_on_units(read: ReadRequest, defaults: Defaults) -> str | None:
    flags = [f"--sensor {defaults.sensor}"] if defaults.sensor else []
    for name in ("scale", "offset"):
        if (values := getattr(defaults, name)) and getattr(read, name) is None:
            flags.append(f"--{name} {','.join(f'{number:g}' for number in values)}")
    return f"{' '.join(flags)} assumed from the model's recipe" if flags else None


def _probe(path: Path, read: ReadRequest) -> io.ImageInfo | None:
    """Describe a file, or return None if it is bad input.

    Warnings and errors are left to the reading that follows.
    """
    try:
        with silenced_warnings(), open_file(path, read) as reader:
            return reader.info
    except InputError:
        return None


def _without_band_names(read: ReadRequest) -> ReadRequest:
    """Drop the request's choice of bands if any is chosen by name.

    A bare stack has no band of any name until it is given a sensor.
    """
    if any(isinstance(band, str) for band in (*(read.bands or ()), *(read.rgb_bands or ()))):
        return replace(read, bands=None, rgb_bands=None)
    return read


def _is_other_sensor(info: io.ImageInfo, model: Model) -> bool:
    """Tell from the names of a file and its bands whether its sensor differs from the model's."""
    identity = identify_file(info.path, info.storage.descriptions)
    if not (identity and identity.presets):
        return False
    if sensor := model.recipe.get("sensor"):
        return SENSORS.get(sensor) not in identity.presets
    trained_on = set(model.spec.wavelengths or ())
    return not any(trained_on <= set(preset.wavelengths.values()) for preset in identity.presets)
