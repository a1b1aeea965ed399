"""Deciding what stored values mean, and saying so where that cannot be known."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hazegen._core.sar import Domain
from hazegen._core.warning import warn
from hazegen.errors import InputError, ScaleError
from hazegen.io.formats.base import RasterSource
from hazegen.io.meaning.stored_bands import StoredBands, sample_of
from hazegen.io.request import PerBand, ReadRequest
from hazegen.options.sensors import Sensor
from hazegen.spec import Claim, Origin, decide, is_reflectance_scale

# Reflectance passes 1 on cloud and snow, and atmospheric correction can take it below 0.
_LOWEST_REFLECTANCE = -0.5
_HIGHEST_REFLECTANCE = 2.0
# A scale that leaves 255 darker than this was meant for 16 bits.
_DARKEST_WHITE = 0.1
# Users round a scale when they type it, as 1 / 255 to 0.00392.
_SAME_UNITS_TOLERANCE = 1e-3
# Colour with alpha has this many bands, so floats with more are no picture.
_MOST_BANDS_OF_A_PICTURE = 4
# A 16-bit picture is stretched from below the first to above the second. Landsat's counts reach
# the top under cloud, but start at 5000.
_FULL_RANGE = (4000, 60000)
# Common fill values, such as -999 and -9999, lie at or below this.
_HIGHEST_LIKELY_FILL = -999


class Units(NamedTuple):
    scale: tuple[float, ...]
    offset: tuple[float, ...]
    origin: Origin
    """Of the scale."""
    linear: bool
    ambiguity: str | None


def choose_units(
    bands: StoredBands, read: ReadRequest, preset: Claim, domain: Domain | None
) -> Units:
    """Take each of scale and offset from the option, the file, the preset or the stored type."""
    source = bands.source
    count = len(bands.indices)
    claims = _claims(bands, preset, domain, scale_is_given=read.scale is not None)
    known = min(claims, key=lambda claim: claim.origin)
    if read.scale is not None or read.offset is not None:
        claims = [_stated_claim(read, known, count)]
        if known.origin < Origin.DEFAULT:  # Overruling a preset is no contradiction.
            claims.append(known)
    chosen = decide(claims, partial(_contradiction, source, preset.value), _same_units)
    origin = known.origin if read.scale is None else chosen.origin

    scales = _per_band("--scale", chosen.value[0], count)
    offsets = _per_band("--offset", chosen.value[1], count)
    if 0 in scales:
        raise ScaleError(f"A scale of 0 would erase {source.path}; give another with --scale.")
    if source.dtype == np.uint8 and domain is None and 0 < 255 * max(scales) < _DARKEST_WHITE:
        warn(
            f"{source.path} has 8 bits, so a scale of {scales[0]:g} makes it nearly black. Leave "
            "out --scale, or use a recipe that has none."
        )
    linear = domain is None and _is_linear(bands, preset.value, scales[0], origin)
    is_unknown = origin is Origin.NONE and not (preset.value or domain or source.dtype == np.uint8)
    return Units(scales, offsets, origin, linear, _ambiguity(bands) if is_unknown else None)


def _claims(
    bands: StoredBands, preset: Claim, domain: Domain | None, *, scale_is_given: bool
) -> list[Claim]:
    """List the (scale, offset) that the stored type, the tags and the preset each suggest."""
    dtype = bands.source.dtype
    spans_type = dtype.kind == "u" and (domain is None or dtype == np.uint8)
    scale_of_type = 1 / np.iinfo(dtype).max if spans_type else 1.0
    claims = [Claim((scale_of_type, 0.0), Origin.NONE)]
    tags = _tagged_units(bands)
    if tags:
        claims.append(Claim(tags, Origin.METADATA))
    sensor = preset.value
    if sensor and (tags or _preset_applies(bands, sensor, explicit=scale_is_given)):
        # A file's tags are no contradiction of what its name alone would suggest.
        origin = Origin.GUESS if tags and preset.origin != Origin.DEFAULT else preset.origin
        claims.append(Claim((sensor.scale, sensor.offset), max(origin, Origin.NAME)))
    return claims


def _tagged_units(bands: StoredBands) -> tuple[list[float], list[float]] | None:
    source = bands.source
    scales = [source.scales[index] if source.scales else 1.0 for index in bands.indices]
    offsets = [source.offsets[index] if source.offsets else 0.0 for index in bands.indices]
    return (scales, offsets) if set(scales) != {1} or any(offsets) else None


def _stated_claim(read: ReadRequest, known: Claim, count: int) -> Claim:
    """Return the stated scale and offset. Whichever was not given keeps its known value."""
    scale = known.value[0] if read.scale is None else read.scale
    offset = known.value[1] if read.offset is None else read.offset
    stated = _per_band("--scale", scale, count), _per_band("--offset", offset, count)
    return Claim(stated, Origin.STATED)


def _same_units(one: Any, other: Any) -> bool:
    pairs = zip(one, other, strict=True)
    return all(np.allclose(a, b, rtol=_SAME_UNITS_TOLERANCE, atol=1e-12) for a, b in pairs)


def _contradiction(source: RasterSource, sensor: Sensor, best: Claim, other: Claim) -> str:
    def shown(units: Any) -> str:
        return f"a scale of {np.ravel(units[0])[0]:g} and an offset of {np.ravel(units[1])[0]:g}"

    if best.origin is Origin.STATED:
        return f"{source.path} has {shown(other.value)}, but {shown(best.value)} were given."
    return (
        f"{source.path}: It states {shown(best.value)}, and these are used in place of those "
        f"of {sensor.name}."
    )


def _is_linear(bands: StoredBands, sensor: Sensor | None, scale: float, origin: Origin) -> bool:
    """Tell whether optical pixels are reflectance, and not display values or raw counts."""
    source = bands.source
    if sensor is not None:
        are_counts = sensor.has_bytes and scale == sensor.scale
        return not (sensor.eight_bit or are_counts)
    if _tagged_units(bands) and source.wavelengths:  # As a product is written.
        return True
    if source.dtype == np.uint8:
        return False
    if origin is not Origin.NONE:
        return is_reflectance_scale(scale)
    return source.dtype.kind == "f" and source.count > _MOST_BANDS_OF_A_PICTURE


def corrected_for_sun(units: Units, source: RasterSource) -> Units:
    if source.sun_elevation is None or not 0 < source.sun_elevation <= 90:
        raise ScaleError(
            f"--sun-correction needs a Landsat product whose MTL file gives its reflectance and a "
            f"sun above the horizon, which {source.path} is not; leave it out."
        )
    sine = math.sin(math.radians(source.sun_elevation))
    scale = tuple(each / sine for each in units.scale)
    offset = tuple(each / sine for each in units.offset)
    return units._replace(scale=scale, offset=offset)


def to_pixels(
    stored: np.ndarray, scale: Sequence[float], offset: Sequence[float], domain: Domain | None
) -> np.ndarray:
    """Return stored · scale + offset in float32; complex values then go to `domain`."""
    pixels = np.empty(stored.shape, np.float32)
    with np.errstate(all="ignore"):  # What overflows is masked by the caller.
        for band, result, gain, bias in zip(stored, pixels, scale, offset, strict=True):
            if band.dtype.kind == "c":
                result[...] = _from_complex(band, gain, bias, domain)
            elif (gain, bias) == (1, 0):
                result[...] = band
            elif (gain, bias) == (1 / 255, 0):  # Dividing gives exactly k / 255.
                np.divide(band, np.float32(255), out=result)
            else:
                result[...] = band * np.float64(gain) + bias
    return pixels


def _from_complex(band: np.ndarray, gain: float, bias: float, domain: Domain | None) -> np.ndarray:
    if (gain, bias) != (1, 0):  # As in GDAL, the offset is that of each part.
        band = band.astype(np.complex128) * gain + bias * (1 + 1j)
    amplitude = np.abs(band).astype(np.float64)
    if domain == "amplitude":
        return amplitude
    return 20 * np.log10(amplitude) if domain == "db" else amplitude**2


def _per_band(option: str, value: PerBand, count: int) -> tuple[float, ...]:
    try:
        values = np.broadcast_to(np.asarray(value, np.float64), count)
    except (TypeError, ValueError):
        raise InputError(
            f"{option} takes one number, or one for each of the {count} selected bands; "
            f"got {value!r}."
        ) from None
    if not np.isfinite(values).all():
        raise InputError(f"{option} must be finite, got {value!r}.")
    return tuple(values.tolist())


def are_counts(floats: np.ndarray) -> bool:
    """Tell from a sample of floats whether they are too large to have been scaled."""
    return floats.size > 0 and bool(np.quantile(floats, 0.99) > _HIGHEST_REFLECTANCE)


def holds_scaled_floats(source: RasterSource) -> bool:
    return source.dtype.kind == "f" and not are_counts(sample_of(source))


def _preset_applies(bands: StoredBands, sensor: Sensor, *, explicit: bool) -> bool:
    """Tell whether a preset's scale applies: not to a product already converted to reflectance."""
    dtype = bands.source.dtype
    if dtype.kind == "f":
        return are_counts(bands.sample())
    if (dtype == np.uint8) != sensor.has_bytes and not explicit:
        raise ScaleError(
            f"{bands.source.path} holds {dtype} values, but this sensor's products have "
            f"{8 if sensor.has_bytes else 16} bits. Leave out --sensor, use a recipe that names "
            "none, such as natural, or give --scale too."
        )
    return True


def _ambiguity(bands: StoredBands) -> str | None:
    """Say why the scale is ambiguous; None if the values show that their type's scale is right."""
    source = bands.source
    values = bands.sample()
    if source.dtype.kind == "f":
        if values.size == 0:
            return None
        low, high = np.quantile(values.astype(np.float64), [0.01, 0.99])
        if low >= _LOWEST_REFLECTANCE and high <= _HIGHEST_REFLECTANCE:
            return None
        cause = f"values from {low:.4g} to {high:.4g}, far outside [0, 1]"
    else:
        # Both ends of the range serve as fill values, and say nothing of the scale.
        values = values[(values != 0) & (values != np.iinfo(source.dtype).max)]
        if values.size == 0 and len(source.sample_windows()) == 1:
            return None
        low, high = np.quantile(values, [0.01, 0.99]) if values.size else (0, 0)
        if _is_full_range_picture(bands, low, high):
            return None
        span = f" from {low:.0f} to {high:.0f}" if values.size else ""
        cause = f"values{span}, which may be reflectance x 10000 or a sensor's own counts"
    return (
        f"The scale of {source.path} is ambiguous: it holds {source.dtype} {cause}. Give --scale "
        "(0.0001 for reflectance x 10000) or --sensor; for SAR, give --domain"
        f"{_fill_hint(low)}."
    )


def _is_full_range_picture(bands: StoredBands, low: float, high: float) -> bool:
    source = bands.source
    if source.dtype != np.uint16:
        return False
    is_picture = source.count - (bands.alpha_band is not None) in (1, 3)
    if is_picture and not (source.transform or source.gcps):
        return high > 10000 * _HIGHEST_REFLECTANCE
    return low < _FULL_RANGE[0] and high > _FULL_RANGE[1]


def _fill_hint(lowest: float) -> str:
    if lowest <= _HIGHEST_LIKELY_FILL:
        return f"; if {lowest:g} marks missing pixels, give it as --nodata"
    return ""
