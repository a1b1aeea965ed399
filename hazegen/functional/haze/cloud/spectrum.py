"""The colour of a cloud, of its shadow and of the veil, at any wavelength in micrometres."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import mul
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hazegen._core.randomness import normal
from hazegen._core.tensors import Record, constants
from hazegen._core.types import Reflectance
from hazegen.spec import cirrus_band

Curve = Sequence[tuple[float, float]]
"""Points of (wavelength, value), joined by lines and constant beyond the ends."""

_Table = Callable[[tuple[float, ...]], list[float]]
"""A function that lists plain numbers for the wavelengths of an image's bands."""

_REFERENCE_WAVELENGTH = 0.55
# Bands that all lie below this are a picture's, which is balanced to make cloud white.
_VISIBLE_LIMIT = 0.7


class Spectrum(NamedTuple):
    """(N, C) factors on the brightness of the cloud and of the veil."""

    cloud: Tensor
    veil: Tensor


def _tabulated(table: _Table) -> _Table:
    """Cache a table, and let torch.compile take its numbers as constants.

    Tracing the Python behind them takes seconds in every compilation, and fails on `bisect`.
    """
    cached = lru_cache(maxsize=8)(table)

    def look_up(wavelengths: tuple[float, ...]) -> list[float]:
        return cached(wavelengths)

    # torch.compile sees this mark only on a plain function.
    constant: _Table = torch.compiler.assume_constant_result(look_up)
    return constant


@_tabulated
def _bluer_values(wavelengths: tuple[float, ...]) -> list[float]:
    return [_bluer(each) for each in wavelengths]


def veil_depths(record: Record, wavelengths: Sequence[float] | None, like: Tensor) -> Tensor:
    """Compute the veil's optical depth in each band over that at 0.55 µm, by Ångström's law."""
    if wavelengths is None:
        return torch.ones_like(like)
    bluer = constants(_bluer_values(tuple(wavelengths)), like)
    return (record["angstrom"].unsqueeze(1) * bluer).exp()


# A sky without a top height has one spectrum, which is that of thin, high cloud.

# Set so that the brightness added to real clear Sentinel-2 scenes follows that of such cloud.
_FIXED_ALBEDO: Curve = (
    (0.443, 1.09), (0.49, 1.0), (0.56, 0.94), (0.665, 0.92), (0.705, 0.92), (0.74, 1.06),
    (0.865, 0.98), (1.61, 0.7), (2.2, 0.62), (4.0, 0.1),
)  # fmt: skip
# The centre, the width and the optical depth of each water-vapour band.
_FIXED_VAPOUR = ((0.94, 0.025, 0.65), (1.135, 0.03, 0.65), (1.38, 0.05, 0.5), (1.88, 0.06, 0.9))


def fixed_spectrum(record: Record, wavelengths: Sequence[float] | None, like: Tensor) -> Tensor:
    """Compute the (N, C) factor on the brightness of both the cloud and the veil."""
    if wavelengths is None:
        return torch.ones_like(like)
    table = _fixed_values(tuple(wavelengths))
    bluer, albedo, vapour_depth = constants(table, like).view(3, -1).unbind()
    blueness = record["blueness"].unsqueeze(1)
    vapour = record["vapour"].unsqueeze(1)
    if "surface" in record:  # Atmospheric correction removes the vapour bands.
        vapour = vapour * ~record["surface"].unsqueeze(1)
    return albedo * (blueness * bluer - vapour * vapour_depth).exp()


@_tabulated
def _fixed_values(wavelengths: tuple[float, ...]) -> list[float]:
    """List each band's tilt towards blue, then each one's albedo, then each one's vapour depth."""
    is_visible_only = max(wavelengths) < _VISIBLE_LIMIT
    return [
        # Beyond the visible, the albedo gives the colour.
        *(max(_bluer(each), -0.2) for each in wavelengths),
        *(1.0 if is_visible_only else _interpolated(_FIXED_ALBEDO, each) for each in wavelengths),
        *(_bands_at(_FIXED_VAPOUR, each) for each in wavelengths),
    ]


# With a top height, the spectrum follows from the air above the cloud and from its phase.

# As `_FIXED_VAPOUR`, for the way down to the sea and back through air of typical humidity.
_VAPOUR = ((0.94, 0.025, 1.6), (1.135, 0.03, 1.8), (1.38, 0.05, 5.5), (1.88, 0.06, 7.0))
# In km. The vapour above a height falls by e in this distance, as it dims a band.
_VAPOUR_SCALE_HEIGHT = 4.0
# In km. Aerosol stays in the boundary layer, whatever cloud lies above it.
_HIGHEST_AEROSOL = 2.0
# Ozone dims yellow light above any cloud.
_OZONE = ((0.59, 0.05, 0.07),)
# The air's own scattering, which gives cloud its tilt, ends about here.
_TILT_LIMIT = 0.9

# The imaginary refractive index of water (Hale and Querry 1973) and of ice (Warren and Brandt
# 2008). Below 0.95 µm it is too small to matter.
_WATER: Curve = (
    (0.95, 0.0), (1.0, 2.9e-6), (1.2, 9.9e-6), (1.4, 1.4e-4), (1.6, 8.6e-5), (1.8, 1.2e-4),
    (2.0, 1.1e-3), (2.2, 2.9e-4), (2.4, 9.6e-4), (2.6, 3.2e-3), (3.0, 0.27), (3.5, 9.4e-3),
    (3.8, 3.4e-3), (5.0, 0.012), (11.0, 0.097),
)  # fmt: skip
_ICE: Curve = (
    (0.95, 0.0), (1.03, 2.3e-6), (1.15, 2.3e-6), (1.25, 1.3e-5), (1.4, 2e-5), (1.5, 5.4e-4),
    (1.61, 2.7e-4), (1.85, 1.3e-4), (2.0, 1.6e-3), (2.13, 5.3e-4), (2.19, 2.7e-4), (2.25, 2e-4),
    (2.4, 5.8e-4), (2.6, 7.5e-4), (3.0, 0.44), (3.5, 0.016), (3.8, 7e-3), (5.0, 0.012),
    (11.0, 0.25),
)  # fmt: skip
# A sphere absorbs about 0.85·α·r of the light that it meets, with α = 4πk/λ. Over the share that
# it scatters backwards, (1 − g)/2 with g = 0.85, that is the two-stream model's absorption.
_ABSORPTION_PER_RADIUS = 0.85 * 4 * math.pi / 0.075
# The crystals of ice cloud are about this many times as large as droplets.
_CRYSTAL_SIZE = 4
# In its two strongest bands, the vapour inside a thick cloud absorbs too. Real high cloud keeps
# only 0.1 to 0.25 of its blue brightness at 1.38 µm.
_INNER_VAPOUR = ((1.38, 0.05, 0.4), (1.88, 0.06, 0.4))

# The share of a clear pixel's signal that is direct sunlight, which is all that a shadow removes.
# At the top of the atmosphere, the light that the air scatters up makes blue shadows faint.
_DIRECT_AT_TOP: Curve = (
    (0.44, 0.22), (0.49, 0.3), (0.56, 0.45), (0.665, 0.57), (0.85, 0.78), (1.6, 0.87),
)  # fmt: skip
_DIRECT_AT_SURFACE: Curve = ((0.44, 0.62), (0.56, 0.74), (0.85, 0.84), (1.6, 0.9))

# The random spread is drawn at these wavelengths, each with its multiple of `spread`. Real cloud
# is close to white in the visible, and differs most in the short-wave infrared.
_SPREAD: Curve = (
    (0.44, 0.3), (0.49, 0.3), (0.56, 0.3), (0.665, 0.3), (0.74, 1.0), (0.85, 1.0),
    (0.945, 1.0), (1.38, 2.0), (1.61, 2.5), (2.2, 2.5),
)  # fmt: skip

# A sky that follows the level of its pixels has "surface" in its record, and these values.

# The logarithm of the colour of white cloud. At the top of the atmosphere, the air above the cloud
# dims the visible. Atmospheric correction divides by the transmission of all the air, which is
# least in blue, although the cloud lies above some of it. Both follow real thick cloud.
_COLOUR_AT_TOP: Curve = ((0.49, 0.0), (0.56, -0.01), (0.665, -0.01), (0.74, 0.09), (0.85, 0.13))
_COLOUR_AT_SURFACE: Curve = ((0.44, 0.08), (0.49, 0.06), (0.56, 0.03), (0.665, 0.0), (0.85, 0.03))
# The correction also divides by the transmission of all the vapour. It cannot do that in the two
# strongest bands, which see no ground.
_CORRECTED_VAPOUR = _VAPOUR[:2]
# Real corrected cloud is about 1.7 times as bright at 0.945 µm as beside that band.
_MOST_OVERCORRECTION = math.log(2)
# It removes the light of the air, so a shadow is as deep in blue as in the near infrared.
_DIRECT_IF_CORRECTED = 0.86
# It removes the aerosol that it can estimate, and leaves about this share of a veil.
_UNCORRECTED_VEIL = 0.5
# The visible points of the spread make one tilt. Apart, they would give pink or green cloud.
_VISIBLE_TILT = (0.5, 0.33, 0.0, -0.33)


class _Curves(NamedTuple):
    """The curves above, at the bands of an image."""

    bluer: Tensor
    colour: Tensor
    colour_at_surface: Tensor
    corrected_vapour: Tensor
    vapour: Tensor
    water: Tensor
    ice: Tensor
    inner_vapour: Tensor
    skylight_at_top: Tensor
    skylight_at_surface: Tensor
    spread: Tensor
    """(points of `_SPREAD`, C)"""


def surface_share(
    level: Reflectance | None, is_linear: bool, wavelengths: Sequence[float] | None
) -> float:
    """Return the chance with which an item is taken for surface reflectance."""
    if level is not None:
        return float(level == "surface")
    if cirrus_band(wavelengths) is not None:  # Atmospheric correction drops that band.
        return 0.0
    # An ordinary picture has no level, and its skies are made for it as they are.
    is_visible_only = wavelengths is None or max(wavelengths) < _VISIBLE_LIMIT
    return 0.0 if is_visible_only and not is_linear else 0.5


def corrected_parameters(record: Record, is_surface: Tensor) -> Record:
    """Return "surface", and the parameters that atmospheric correction changes for those items."""
    veil = record["veil"]
    changed = {
        "surface": is_surface,
        "veil": torch.where(is_surface, _UNCORRECTED_VEIL * veil, veil),
    }
    if "path_light" in record:
        changed["path_light"] = record["path_light"] * ~is_surface
    return changed


def draw_spectrum(
    record: Record, wavelengths: Sequence[float] | None, like: Tensor, generator: Generator | None
) -> tuple[Spectrum, Record]:
    """Draw the spectrum of skies with a top height, and the entries that their records gain.

    Those are whether the cloud is "ice", its "absorption" in each band, and the "skylight", which
    is the share of each band's light that no shadow removes.
    """
    deviations = normal((len(like), len(_SPREAD), 1), like, generator)
    is_ice = record["top_height"] > record["ice_height"]
    # Unknown bands all get the values of green light.
    centres = tuple(wavelengths or [_REFERENCE_WAVELENGTH] * like.shape[1])
    follows_level = "surface" in record
    curves = _curves(_values_by_level(centres) if follows_level else _curve_values(centres), like)
    height = record["top_height"].unsqueeze(1)
    blueness = record["blueness"].unsqueeze(1)
    vapour = record["vapour"].unsqueeze(1)
    spread = record["spread"].unsqueeze(1)
    radius = record["droplet_radius"].unsqueeze(1)
    path_light = record["path_light"].unsqueeze(1)

    colour = curves.colour
    if follows_level:
        colour = torch.where(record["surface"].unsqueeze(1), curves.colour_at_surface, colour)
    log_colour = torch.addcmul(colour, blueness, curves.bluer)
    log_colour = log_colour.addcmul(spread, (deviations * curves.spread).sum(1))
    heights = torch.stack([height, height.clamp_max(_HIGHEST_AEROSOL)])
    vapour_above = vapour * (heights / -_VAPOUR_SCALE_HEIGHT).exp()
    absorbed = vapour_above * curves.vapour
    if follows_level:
        corrected = vapour * record["surface"].unsqueeze(1)
        absorbed = absorbed.addcmul(corrected, curves.corrected_vapour, value=-1)
        absorbed = absorbed.clamp_min(-_MOST_OVERCORRECTION)
    cloud, veil = (log_colour - absorbed).exp().unbind()

    per_radius = torch.where(is_ice.unsqueeze(1), curves.ice, curves.water)
    return Spectrum(cloud, veil), {
        "ice": is_ice,
        "absorption": curves.inner_vapour.addcmul(radius, per_radius),
        "skylight": curves.skylight_at_surface.lerp(curves.skylight_at_top, path_light),
    }


def _curves(values: list[float], like: Tensor) -> _Curves:
    rows = constants(values, like).view(-1, like.shape[1])
    single, spread = rows.split([len(_Curves._fields) - 1, len(_SPREAD)])
    return _Curves._make([*single.unbind(), spread])


@_tabulated
def _curve_values(wavelengths: tuple[float, ...]) -> list[float]:
    """List the rows of `_Curves`, one after the other."""
    return _joined(_curve_rows(wavelengths), _spread_rows(wavelengths))


@_tabulated
def _values_by_level(wavelengths: tuple[float, ...]) -> list[float]:
    """List the same for a sky that follows the level of its pixels."""
    rows = _curve_rows(wavelengths)
    rows["colour"] = [_interpolated(_COLOUR_AT_TOP, each) for each in wavelengths]
    rows["skylight_at_surface"] = [1 - _DIRECT_IF_CORRECTED for _ in wavelengths]
    spread = _spread_rows(wavelengths)
    visible = spread[: len(_VISIBLE_TILT)]
    tilt = [sum(map(mul, _VISIBLE_TILT, band)) for band in zip(*visible, strict=True)]
    unused = [[0.0 for _ in wavelengths] for _ in visible[1:]]
    return _joined(rows, [tilt, *unused, *spread[len(visible) :]])


def _joined(rows: dict[str, list[float]], spread: list[list[float]]) -> list[float]:
    in_order = [rows[name] for name in _Curves._fields[:-1]]
    return [value for row in (*in_order, *spread) for value in row]


def _curve_rows(wavelengths: tuple[float, ...]) -> dict[str, list[float]]:
    is_visible_only = max(wavelengths) < _VISIBLE_LIMIT
    return {
        "bluer": [_bluer(min(each, _TILT_LIMIT)) for each in wavelengths],
        "colour": [0.0 if is_visible_only else -_bands_at(_OZONE, each) for each in wavelengths],
        "colour_at_surface": [_interpolated(_COLOUR_AT_SURFACE, each) for each in wavelengths],
        "corrected_vapour": [_bands_at(_CORRECTED_VAPOUR, each) for each in wavelengths],
        "vapour": [_bands_at(_VAPOUR, each) for each in wavelengths],
        "water": [_absorption(_WATER, each) for each in wavelengths],
        "ice": [_CRYSTAL_SIZE * _absorption(_ICE, each) for each in wavelengths],
        # Rounded, so that a band that absorbs nothing gets exactly 0, and the quicker formula.
        "inner_vapour": [round(_bands_at(_INNER_VAPOUR, each), 3) for each in wavelengths],
        "skylight_at_top": [1 - _interpolated(_DIRECT_AT_TOP, each) for each in wavelengths],
        "skylight_at_surface": [
            1 - _interpolated(_DIRECT_AT_SURFACE, each) for each in wavelengths
        ],
    }


def _spread_rows(wavelengths: tuple[float, ...]) -> list[list[float]]:
    """List how each point of the spread acts on the bands between its two neighbours."""
    rows = []
    for point, _ in _SPREAD:
        peak = [(at, multiple if at == point else 0.0) for at, multiple in _SPREAD]
        rows.append([_interpolated(peak, each) for each in wavelengths])
    return rows


def _absorption(imaginary_index: Curve, wavelength: float) -> float:
    """Compute the absorption at a wavelength, for particles of 1 µm radius."""
    return _ABSORPTION_PER_RADIUS * _interpolated(imaginary_index, wavelength) / wavelength


def _bluer(wavelength: float) -> float:
    """Return ln(0.55 µm / wavelength), which is above 0 towards blue."""
    return math.log(_REFERENCE_WAVELENGTH / wavelength)


def _interpolated(curve: Curve, wavelength: float) -> float:
    index = min(max(bisect(curve, (wavelength,)), 1), len(curve) - 1)
    (start, first), (end, last) = curve[index - 1 : index + 1]
    return first + (last - first) * min(max((wavelength - start) / (end - start), 0), 1)


def _bands_at(bands: Sequence[tuple[float, float, float]], wavelength: float) -> float:
    """Sum Gaussian absorption bands at a wavelength. Each is given by centre, width and depth."""
    return sum(
        depth * math.exp(-0.5 * ((wavelength - centre) / width) ** 2)
        for centre, width, depth in bands
    )
