"""What pixels mean, and the one order of trust among the answers to that."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from operator import eq
from typing import Any, NamedTuple, TypeVar

from hazegen._core.types import Domain, Reflectance
from hazegen._core.warning import warn

RGB_WAVELENGTHS = (0.64, 0.55, 0.47)
"""Those of an ordinary camera, in micrometres."""
BRIGHTEST_MEAN = 2.0
"""No optical scene averages more, on a scale where 1 is white."""
SAME_BAND = 0.055
"""Bands whose wavelengths differ by a smaller share measure one colour. The blue of NAIP and that
of Sentinel-2 are 5 % apart, and red and the first red-edge band 6 %."""

# In micrometres. A cirrus band lies in the first range, and has no other band in the second.
_CIRRUS = (1.365, 1.385)
_AROUND_CIRRUS = (1.3, 1.45)


def cirrus_band(wavelengths: Sequence[float] | None) -> int | None:
    """Find the position of a sensor's cirrus band. A spectrometer's bands there do not count."""
    centres = wavelengths or ()
    lowest, highest = _AROUND_CIRRUS
    near = [band for band, centre in enumerate(centres) if lowest < centre < highest]
    if len(near) == 1 and _CIRRUS[0] < centres[near[0]] < _CIRRUS[1]:
        return near[0]
    return None


class Origin(IntEnum):
    """Where an answer came from, in the order of trust."""

    STATED = 1
    """The user gave it for this run."""
    METADATA = 2
    """A product's metadata, or else the file's tags."""
    NAME = 3
    """A name that only one product uses."""
    DEFAULT = 4
    """A recipe or a sensor preset."""
    GUESS = 5
    """A likely product or band order, which a note names."""
    NONE = 6
    """Nothing gives it. Integers then span their type, and options keep their own defaults."""


class Origins(NamedTuple):
    scale: Origin = Origin.NONE
    domain: Origin = Origin.NONE
    bands: Origin = Origin.NONE


class Claim(NamedTuple):
    """One source's answer; its `value` is None if that source is silent."""

    value: Any
    origin: Origin


NO_CLAIM = Claim(None, Origin.NONE)


def decide(
    claims: Iterable[Claim],
    contradiction: Callable[[Claim, Claim], str] | None = None,
    same: Callable[[Any, Any], bool] = eq,
) -> Claim:
    """Return the most trusted answer, or the first of those that are trusted alike.

    Args:
        contradiction: Words the warning, if the next answer differs and is more than a guess.
    """
    known = sorted((claim for claim in claims if claim.value is not None), key=lambda c: c.origin)
    best, other, *_ = [*known, NO_CLAIM, NO_CLAIM]
    if contradiction and other.origin < Origin.GUESS and not same(best.value, other.value):
        warn(contradiction(best, other))
    return best


class _Omitted:
    plain: Any


Value = TypeVar("Value")


def omitted(default: Value) -> Value:
    """Mark a default in a signature, so that `claim_of` can tell it from the same value given.

    None would do that job, but programs read the defaults of released signatures.
    """
    marked = type("Omitted", (type(default), _Omitted), {})(default)
    marked.plain = default
    return marked


def claim_of(argument: Any) -> Claim:
    """Return an argument's plain value, with whether the caller stated it."""
    if isinstance(argument, _Omitted):
        return Claim(argument.plain, Origin.NONE)
    return Claim(argument, Origin.STATED)


@dataclass(frozen=True, kw_only=True)
class PixelSpec:
    """The units and bands of some pixels. `hazegen.io.ImageInfo` describes each field."""

    band_names: tuple[str, ...] = ()
    scale: tuple[float, ...] = ()
    offset: tuple[float, ...] = ()
    pixel_size: float | None = None
    wavelengths: tuple[float, ...] | None = None
    rgb_bands: tuple[int, int, int] | None = None
    linear: bool = False
    domain: Domain | None = None
    reflectance: Reflectance | None = None
    illumination: float = 1.0
    origins: Origins = field(default=Origins(), repr=False)
    reflectance_origin: Origin = field(default=Origin.NONE, repr=False)


def display_gamma(linear: bool) -> float:
    return 2.2 if linear else 1.0


def hde_options(spec: PixelSpec) -> dict[str, Any]:
    """Return the options that turn optical pixels into RGB, which HDE scores and previews show."""
    return {"rgb_bands": spec.rgb_bands, "gamma": display_gamma(spec.linear)}


def is_reflectance_scale(scale: float) -> bool:
    """Tell whether a scale gives reflectance.

    A scale that maps the range of an 8- or 16-bit image to [0, 1] does not.
    """
    return not any(math.isclose(scale, 1 / top, rel_tol=0.005) for top in (255, 65535))


def same_bands(one: Iterable[float], other: Iterable[float]) -> bool:
    """Tell whether two lists of wavelengths measure the same colours, in the same order."""
    first, second = tuple(one), tuple(other)
    return len(first) == len(second) and all(
        abs(a - b) < SAME_BAND * b for a, b in zip(first, second, strict=True)
    )
