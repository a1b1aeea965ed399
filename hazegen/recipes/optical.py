"""What is known of an optical image's bands: from its file, or else from a recipe alone."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor

from hazegen import io
from hazegen.errors import InputError, ScaleError
from hazegen.io.meaning.band_names import positions
from hazegen.options.recipe import RecipeOptions
from hazegen.options.sensors import SENSORS, band_key
from hazegen.spec import BRIGHTEST_MEAN, display_gamma, hde_options, is_reflectance_scale
from hazegen.transforms.inputs.binding import is_sar
from hazegen.transforms.inputs.images import Counts

# Reflectance may dip below 0, but a mean this far below shows a wrong scale or offset.
_DARKEST_MEAN = -0.5
_USE_LIKE = "pass the info of one source, as in recipe.transform(like=tiles.infos[0])."


def scoring_options(info: io.ImageInfo) -> dict[str, Any]:
    """The keywords of `metrics.hde` for a source. One that it cannot score is refused."""
    check_not_sar(info)
    if info.rgb_bands is None and info.bands not in (1, 3):
        raise InputError(
            f"HDE scores red, green and blue, and it is not known which of the {info.bands} bands "
            f"of {info.path} those are. Name them with --rgb-bands, or give --sensor."
        )
    return hde_options(info)


def assumed_units(recipe: RecipeOptions) -> dict[str, Any]:
    """The gamma, and the meaning of 16-bit counts, that the recipe's sensor or scale implies."""
    sensor = SENSORS.get(recipe.sensor or "")
    if sensor is None:
        if recipe.scale is None:
            return {}
        counts = Counts(recipe.scale or (1,), recipe.offset or (0,), recipe.nodata)
        is_linear = counts.scale[0] != 1 and is_reflectance_scale(counts.scale[0])
        return {"gamma": display_gamma(is_linear), "_counts": counts}

    gamma = display_gamma(not sensor.eight_bit)
    if sensor.has_bytes and recipe.scale is None:
        return {"gamma": gamma}
    counts = Counts(
        scale=recipe.scale or (sensor.scale,),
        offset=recipe.offset or (sensor.offset,),
        nodata=sensor.nodata if recipe.nodata is None else recipe.nodata,
    )
    return {"gamma": gamma, "_counts": counts}


def assumed_bands(
    recipe: RecipeOptions, info: io.ImageInfo | None, *, rgb: bool, wavelengths: bool
) -> dict[str, Any]:
    """What the recipe alone says of the bands, of the two things that its haze may need.

    With a source, a recipe that does not say, or that speaks of other bands, is no error.
    """
    wanted = {"rgb_bands": _assumed_rgb} if rgb else {}
    if wavelengths:
        wanted["wavelengths"] = _assumed_wavelengths
    if info is None:
        return {name: find(recipe) for name, find in wanted.items()}
    assumed = {}
    if _describes_as_many(recipe, info.bands):
        for name, find in wanted.items():
            with suppress(InputError):
                assumed[name] = find(recipe)
    return assumed


def _describes_as_many(recipe: RecipeOptions, bands: int) -> bool:
    if recipe.bands:
        return len(recipe.bands) == bands
    return recipe.sensor is None or bands in SENSORS[recipe.sensor].layouts


def _assumed_rgb(recipe: RecipeOptions) -> Sequence[float] | str | None:
    """The positions of red, green and blue; or the sensor's name, for its standard stacks."""
    of_sensor = SENSORS[recipe.sensor].rgb if recipe.sensor else None
    wanted = recipe.rgb_bands or of_sensor
    if wanted is None or not (recipe.bands or recipe.rgb_bands):
        return recipe.sensor
    if not recipe.bands and all(isinstance(band, int) for band in wanted):
        return [int(band) - 1 for band in wanted]  # A recipe counts bands from 1.
    if found := positions(recipe.bands or (), wanted):
        return list(found)
    raise InputError(f"The recipe does not say where red, green and blue are; {_USE_LIKE}")


def _assumed_wavelengths(recipe: RecipeOptions) -> Sequence[float] | str | None:
    if not (recipe.sensor and recipe.bands):
        return recipe.sensor or "rgb"
    centres = {band_key(name): value for name, value in SENSORS[recipe.sensor].wavelengths.items()}
    if not all(band_key(str(band)) in centres for band in recipe.bands):
        raise InputError(f"The recipe does not name its bands; {_USE_LIKE}")
    return tuple(centres[band_key(str(band))] for band in recipe.bands)


def no_wavelengths_error(info: io.ImageInfo) -> InputError:
    return InputError(
        f"Haze that varies by band needs the wavelength of each band of {info.path}; "
        "give --sensor or --wavelengths."
    )


def check_pixel_size(info: io.ImageInfo | None) -> None:
    if info is None:
        raise InputError(f"cloud_size_m needs a pixel_size; give it, or {_USE_LIKE}")
    if not info.pixel_size:
        raise InputError(
            f"{info.path} is not georeferenced, so --cloud-size-m needs --pixel-size; "
            "or give --cloud-size in pixels."
        )


def check_optical(pixels: Tensor, info: io.ImageInfo) -> None:
    """Airlight and HDE take 1 for white, so a scale far from that gives nonsense."""
    check_not_sar(info)
    typical = pixels.nanmean().item()
    if typical > BRIGHTEST_MEAN or typical < _DARKEST_MEAN:
        raise ScaleError(
            f"{info.path} averages {typical:.4g} after scaling, but haze needs values from about "
            "0 to 1; give --scale and --offset to bring it there."
        )


def check_not_sar(info: io.ImageInfo) -> None:
    if is_sar(info):
        raise InputError(
            f"{info.path} holds SAR data; haze is for optical images. Use --degradation speckle, "
            "or `hazegen speckle`, or move it out of a folder of optical scenes."
        )
