"""The options of a haze that describe its pixels, and how they follow a source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Generator, Tensor

from hazegen import metrics
from hazegen._core.checks import parse_choice
from hazegen.errors import InputError
from hazegen.options import HazeOptions, HazeTransformOptions, ReadOptions
from hazegen.options.sensors import SENSORS, standard_stack
from hazegen.spec import (
    NO_CLAIM,
    RGB_WAVELENGTHS,
    Claim,
    Origin,
    PixelSpec,
    decide,
    display_gamma,
    is_reflectance_scale,
    omitted,
    same_bands,
)
from hazegen.transforms.base import Degradation, ImageTransform
from hazegen.transforms.inputs.binding import Expectation, changes_by, own_claim, set_defaults
from hazegen.transforms.inputs.images import Counts, FloatImage, as_floats
from hazegen.transforms.inputs.value_checks import warn_if_bands_are_sorted, warn_if_unscaled
from hazegen.transforms.parameters import checked_by, checks

_check_wavelength_list = checks(HazeOptions)["wavelengths"]


_DEFAULT_GAMMA = omitted(1.0)


def _checked_wavelengths(value: Any) -> Any:
    if isinstance(value, str):
        return parse_choice("wavelengths", value, ("rgb", *SENSORS))
    return _check_wavelength_list(value)


def _checked_rgb_bands(value: Any) -> Any:
    return parse_choice("rgb_bands", value, SENSORS) if isinstance(value, str) else value


@checked_by(
    HazeTransformOptions,
    wavelengths=_checked_wavelengths,
    rgb_bands=_checked_rgb_bands,
    counts=Counts._make,
)
@dataclass(kw_only=True, eq=False, repr=False)
class OpticalDegradation(Degradation):
    """A degradation that must know its images' white, their bands and whether they are linear."""

    defaults: Mapping[str, Any] | None = None  # First, since setting the others adds to it.
    reading: ReadOptions | None = None
    p: float = 1.0
    generator: Generator | None = None
    wavelengths: Sequence[float] | str | None = None
    rgb_bands: Sequence[int] | str | None = None
    gamma: float = _DEFAULT_GAMMA
    full_scale: float | None = None
    counts: Counts | None = None

    _is_grey_by_choice: ClassVar[bool] = False
    """Whether `wavelengths=None` asks for the same haze in every band, whatever the source."""

    def __setattr__(self, name: str, value: Any) -> None:
        if "_parameters" not in vars(self):  # A dataclass does not call the __init__ of its base.
            ImageTransform.__init__(self)
        super().__setattr__(name, value)
        if name == "full_scale" and value and own_claim(self, "gamma").origin is not Origin.STATED:
            is_reflectance = value != 1 and is_reflectance_scale(1 / value)
            set_defaults(self, gamma=display_gamma(is_reflectance))

    def _as_floats(self, image: Any, valid: Tensor | None) -> FloatImage:
        floats = as_floats(
            image, valid=valid, full_scale=self.full_scale, counts=self.counts, optical=True
        )
        warn_if_unscaled(floats.batch, knows_counts=self.counts is not None)
        if isinstance(self.wavelengths, str) and self.wavelengths in SENSORS:
            warn_if_bands_are_sorted(floats.batch, SENSORS[self.wavelengths])
        return floats

    def _expects(self) -> Expectation:
        return Expectation(optical=True, full_scale=self.full_scale)

    def _band_centres(self, bands: int) -> Sequence[float] | None:
        given = self.wavelengths
        if not isinstance(given, str):
            return given
        if given == "rgb":
            return RGB_WAVELENGTHS
        return [SENSORS[given].wavelengths[name] for name in standard_stack(given, bands)]

    def _hde(self, batch: Tensor) -> Tensor:
        rgb = self.rgb_bands
        if isinstance(rgb, str):
            rgb = [standard_stack(rgb, batch.shape[1]).index(name) for name in SENSORS[rgb].rgb]
        return metrics.hde(batch, rgb_bands=rgb, gamma=self.gamma)

    def _changes_for(self, spec: PixelSpec) -> dict[str, Any]:
        found = _claims_of(spec)
        changes = changes_by(
            self,
            gamma=decide([found["gamma"], own_claim(self, "gamma")], _other_gamma),
            wavelengths=decide(
                [found["wavelengths"], self._wavelengths_claim(spec)], _other_bands, same_bands
            ),
            rgb_bands=decide([found["rgb_bands"], self._rgb_claim(spec)]),
        )
        if self.wavelengths is None and self._is_grey_by_choice:
            changes.pop("wavelengths", None)
        if self.rgb_bands is None and spec.rgb_bands == (0, 1, 2) and len(spec.band_names) == 3:
            del changes["rgb_bands"]  # None says the same, and suits grey images too.
        if self.full_scale:  # The reader has scaled the pixels.
            changes["full_scale"] = None
        if spec.origins.scale is not Origin.NONE and 1 / 255 not in spec.scale:
            fill = self.counts.nodata if self.counts else None
            changes["counts"] = Counts(spec.scale, spec.offset, fill)
        return changes

    def _wavelengths_claim(self, spec: PixelSpec) -> Claim:
        claim = own_claim(self, "wavelengths")
        found = spec.wavelengths or ()
        try:
            centres = self._band_centres(len(found)) or ()
        except InputError:  # The sensor has no standard stack of this many bands.
            return NO_CLAIM
        if claim.origin is Origin.STATED and (
            not isinstance(claim.value, str) or same_bands(centres, found)
        ):
            return claim._replace(value=self.wavelengths and centres)
        # A name stands for the standard order, and a source may well have another.
        fits = claim.value not in (None, "rgb") and len(centres) == len(found)
        return Claim(claim.value, Origin.GUESS) if fits else NO_CLAIM

    def _rgb_claim(self, spec: PixelSpec) -> Claim:
        claim = own_claim(self, "rgb_bands")
        if isinstance(claim.value, str):
            return claim._replace(origin=Origin.GUESS)
        is_beyond = claim.value is not None and max(claim.value) >= len(spec.band_names)
        return NO_CLAIM if is_beyond and claim.origin is not Origin.STATED else claim


def _claims_of(spec: PixelSpec) -> dict[str, Claim]:
    """Return what a source says of each option. None of it counts as stated for the transform."""
    if spec.origins.scale is not Origin.NONE:
        of_gamma = Origin.METADATA
    elif spec.linear or 1 / 255 in spec.scale:
        of_gamma = Origin.GUESS
    else:  # Floats and counts of unknown units may be linear or not.
        of_gamma = Origin.NONE
    of_bands = max(spec.origins.bands, Origin.METADATA)
    return {
        "gamma": Claim(display_gamma(spec.linear), of_gamma),
        "wavelengths": Claim(spec.wavelengths, of_bands),
        "rgb_bands": Claim(spec.rgb_bands, of_bands),
    }


def _other_gamma(stated: Claim, found: Claim) -> str:
    kind = "display-encoded" if found.value == 1 else "linear reflectance"
    return (
        f"The haze was given gamma={stated.value:g}, but the images are {kind}, for which "
        f"generate judges levels with gamma={found.value:g}. Leave it out to get those levels."
    )


def _other_bands(stated: Claim, found: Claim) -> str:
    return (
        f"The haze is made for the wavelengths {tuple(stated.value)}, but the images have "
        f"{found.value}. Leave out wavelengths, or correct them."
    )
