"""The options of a haze that describe its pixels, and how they follow a source."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Generator, Tensor

from hazegen import metrics
from hazegen._core.checks import parse_choice
from hazegen._core.warning import warn
from hazegen.errors import InputError
from hazegen.options import HazeOptions, HazeTransformOptions
from hazegen.options.sensors import SENSORS, standard_stack
from hazegen.spec import (
    RGB_WAVELENGTHS,
    Origin,
    PixelSpec,
    display_gamma,
    is_reflectance_scale,
    same_bands,
)
from hazegen.transforms.base import Degradation, ImageTransform
from hazegen.transforms.inputs.binding import Expectation
from hazegen.transforms.inputs.images import Counts, FloatImage, as_floats
from hazegen.transforms.inputs.value_checks import warn_if_unscaled
from hazegen.transforms.parameters import checked_by, checks

_check_wavelength_list = checks(HazeOptions)["wavelengths"]


class _UnstatedGamma(float):
    """The default, which can be told from a gamma of 1 that the user gives."""


_DEFAULT_GAMMA = _UnstatedGamma(1.0)


def _checked_wavelengths(value: Any) -> Any:
    if isinstance(value, str):
        return parse_choice("wavelengths", value, ("rgb", *SENSORS))
    return _check_wavelength_list(value)


def _checked_rgb_bands(value: Any) -> Any:
    return parse_choice("rgb_bands", value, SENSORS) if isinstance(value, str) else value


@checked_by(HazeTransformOptions, wavelengths=_checked_wavelengths, rgb_bands=_checked_rgb_bands)
@dataclass(kw_only=True, eq=False, repr=False)
class OpticalDegradation(Degradation):
    """A degradation that must know its images' white, their bands and whether they are linear."""

    p: float = 1.0
    generator: Generator | None = None
    wavelengths: Sequence[float] | str | None = None
    rgb_bands: Sequence[int] | str | None = None
    gamma: float = _DEFAULT_GAMMA
    full_scale: float | None = None

    _is_grey_by_choice: ClassVar[bool] = False
    """Whether `wavelengths=None` asks for the same haze in every band, whatever the source."""
    _counts = None  # What uint16 values mean, if a recipe or a source has said.

    def __setattr__(self, name: str, value: Any) -> None:
        if "_parameters" not in vars(self):  # A dataclass does not call the __init__ of its base.
            ImageTransform.__init__(self)
        if value is _DEFAULT_GAMMA:
            self._assume(gamma=float(value))
            return
        super().__setattr__(name, value)
        if name == "full_scale" and value and not self._states("gamma"):
            is_reflectance = value != 1 and is_reflectance_scale(1 / value)
            self._assume(gamma=display_gamma(is_reflectance))

    def _as_floats(self, image: Any, valid: Tensor | None) -> FloatImage:
        floats = as_floats(
            image, valid=valid, full_scale=self.full_scale, counts=self._counts, optical=True
        )
        warn_if_unscaled(floats.batch, knows_counts=self._counts is not None)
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
        """What is only assumed gives way to the source; what is stated does not."""
        changes: dict[str, Any] = {"full_scale": None} if self.full_scale else {}
        if spec.origins.scale is not Origin.NONE:
            fill = self._counts.nodata if self._counts else None
            changes["_counts"] = Counts(spec.scale, spec.offset, fill)
        wanted = {
            "gamma": self._gamma_for(spec),
            "wavelengths": self._wavelengths_for(spec),
            "rgb_bands": self._rgb_bands_for(spec),
        }
        return changes | {name: value for name, value in wanted.items() if value is not None}

    # Each of these gives the source's value, or None if the present one stays.

    def _gamma_for(self, spec: PixelSpec) -> float | None:
        gamma = display_gamma(spec.linear)
        # Floats and counts of unknown units may be either, but 8 bits are display-encoded.
        is_known = spec.linear or spec.origins.scale is not Origin.NONE or 1 / 255 in spec.scale
        if not is_known or gamma == self.gamma:
            return None
        if not self._states("gamma"):
            return gamma
        if spec.origins.scale is not Origin.NONE:
            kind = "linear reflectance" if spec.linear else "display-encoded"
            warn(
                f"The haze was given gamma={self.gamma:g}, but the images are {kind}, for which "
                f"generate judges levels with gamma={gamma:g}. Leave it out to get those levels."
            )
        return None

    def _wavelengths_for(self, spec: PixelSpec) -> Sequence[float] | None:
        stays_grey = self.wavelengths is None and self._is_grey_by_choice
        if not spec.wavelengths or stays_grey:
            return None
        try:
            centres = tuple(self._band_centres(len(spec.wavelengths)) or ())
        except InputError:  # The sensor has no standard stack of this many bands.
            centres = ()
        if centres == spec.wavelengths:
            return None
        if not self._states("wavelengths"):
            # A sensor's values stay only where nothing identifies the source's bands.
            is_of_sensor = self.wavelengths not in (None, "rgb")
            fits = is_of_sensor and len(centres) == len(spec.wavelengths)
            return None if fits and spec.origins.bands is Origin.NONE else spec.wavelengths
        are_guessed = spec.origins.bands > Origin.DEFAULT
        if are_guessed or same_bands(centres, spec.wavelengths):
            return None
        if isinstance(self.wavelengths, str):  # A name stands for the usual order, not for any.
            return spec.wavelengths
        warn(
            f"The haze is made for the wavelengths {centres}, but the images have "
            f"{spec.wavelengths}. Leave out wavelengths, or correct them."
        )
        return None

    def _rgb_bands_for(self, spec: PixelSpec) -> Sequence[int] | None:
        own = self.rgb_bands
        if own is None:
            is_plain_rgb = spec.rgb_bands == (0, 1, 2) and len(spec.band_names) == 3
            return None if is_plain_rgb else spec.rgb_bands
        if self._states("rgb_bands") and not isinstance(own, str):
            return None
        # A sensor's usual order is better than a guess from the position of unnamed bands.
        is_guessed = spec.origins.bands is Origin.NONE and len(spec.band_names) > 3
        return None if is_guessed else spec.rgb_bands
