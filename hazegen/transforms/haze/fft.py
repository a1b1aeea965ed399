"""FFT low-pass haze with every optional effect, at a drawn density or solved for a level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Generator, Tensor

from hazegen import functional as F
from hazegen._core.randomness import uniform
from hazegen._core.tensors import Record, constants, over_pixels
from hazegen.errors import InputError
from hazegen.functional.filters.smoothing import gaussian_blur
from hazegen.functional.haze.cloud.layer import shift
from hazegen.options import HazeOptions
from hazegen.transforms.haze.base import SENSOR_EFFECTS, LevelledHaze
from hazegen.transforms.parameters import Range, checked_by, checks, draw, fixed_or_drawn


def _checked_transmission_range(value: Any) -> Range:
    span = checks(HazeOptions)["transmission_range"](value)
    if not isinstance(span, tuple):
        raise InputError(f"transmission_range must be (low, high), low below high; got {span}.")
    return span


@checked_by(HazeOptions, transmission_range=_checked_transmission_range)
@dataclass(kw_only=True, eq=False, repr=False)
class RandomHaze(LevelledHaze):
    """Add haze I = J·t + A·(1 − t), with t = field^density (Kang and Kang 2022).

    The defaults are the paper's method. A (low, high) range is drawn uniformly for each item.
    The record holds "transmission", "airlight" (one per band), "density" and whatever else was
    drawn. With `level` or `hde` it also holds the measured "hde", "hde_clean" and "level".

    Args:
        density: The exponent; 0 changes nothing. The default is (0.3, 2.4).
        level: In place of a density: "haze-free", "thin", "moderate", "dense", a list to
            draw from, or a tensor of each item's level number. A scene that is hazier than the
            level already gets no haze. A level that is missed is warned of.
        redraws: How many further skies to try for an item whose sky cannot reach its level.
        hde: In place of a density: the HDE to reach.
        factor, periodic, cloud_size: The field; see `functional.haze_field`.
        cloud_size_m: In metres. `for_pixels` turns it into `cloud_size` for each source.
        airlight: A, or "scene" for the colour of the scene's brightest pixels.
        tint: A factor on the airlight for each band.
        tint_jitter: Each band's airlight is lowered at random by up to this share.
        wavelengths: Band centres in µm, "rgb", or a sensor's name for its standard stacks. They
            give each band its own transmission.
        angstrom: The Ångström exponent; None takes the RS-Haze law.
        transmission_range: t is mapped from [0, 1] into this (low, high).
        clear_fraction: The share of the sky that has no cloud.
        shadow: The share of the light that an opaque cloud takes from the ground.
        shadow_offset: The distance in pixels from a cloud to its shadow, in a random direction.
        misregistration: Each band sees the cloud moved by up to this many pixels on each axis.
        blur: σ in pixels of the blur of the ground, which is mixed in by 1 − t.
        noise: Standard deviation of Gaussian sensor noise.
        shot_noise: Variance of sensor noise for each unit of brightness.
        jpeg_quality: JPEG coding, last of all, from 1 to 100.
        cloud_mask: Record "cloud_mask", as `functional.cloud_mask` gives it.
        strata: Whether a level is judged by "hde", by mean "transmission", or by the RMS
            "change" of the pixels.
        limits: The three limits between the levels.
        rgb_bands, gamma: How HDE is scored; see `metrics.hde`. A sensor's name gives its bands.
            Unless they are given, `for_pixels` and the Datasets take them from the source.
        full_scale: The stored value of white; by default 255, 65535 or 1, by type. Any other,
            such as 10000, declares linear reflectance, and makes the default gamma 2.2.
        counts: Without `full_scale`, what uint16 values mean: (scales, offsets, fill value).
        defaults, reading: What a recipe or a source has said; see `for_pixels`.
        p: The chance that an item is degraded.
        generator: The source of randomness; by default torch's global one.

    Examples:
        >>> import torch
        >>> from hazegen import metrics
        >>> clear = torch.rand(3, 64, 64)
        >>> hazy, record = RandomHaze(level="moderate").degrade(clear)
        >>> metrics.HAZE_LEVELS[metrics.haze_level(metrics.hde(hazy))]
        'moderate'
    """

    factor: Range = 2.0
    periodic: bool = True
    airlight: Range | Literal["scene"] = (0.8, 1.0)
    tint: Sequence[float] | None = None
    tint_jitter: float = 0.0
    angstrom: Range | None = None
    transmission_range: Sequence[float] = (0.0, 1.0)
    clear_fraction: Range | None = None
    shadow: Range | None = None
    shadow_offset: Range = (10.0, 40.0)
    misregistration: float = 0.0
    blur: float = 0.0

    _default_density: ClassVar[Range] = (0.3, 2.4)
    _is_grey_by_choice = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.angstrom is not None and self.wavelengths is None:
            raise InputError('angstrom needs wavelengths: one for each band, or "rgb".')

    def draw_sky(self, batch: Tensor, generator: Generator | None) -> Record:
        field, record = self._draw_field(batch, generator)
        return {**record, "field": field, **self._draw_effects(batch, generator)}

    def _draw_field(self, batch: Tensor, generator: Generator | None) -> tuple[Tensor, Record]:
        """Draw a field shaped (N, 1, H, W) that is 1 where the sky is clear, and its parameters."""
        record = {"factor": draw("factor", self.factor, batch, generator)}
        size = None
        if self.cloud_size is not None:
            record["cloud_size"] = draw("cloud_size", self.cloud_size, batch, generator)
            size = fixed_or_drawn(self.cloud_size, record["cloud_size"])
        field = F.haze_field(
            (len(batch), 1, *batch.shape[-2:]),
            factor=fixed_or_drawn(self.factor, record["factor"]),
            periodic=self.periodic,
            cloud_size=size,
            generator=generator,
            dtype=batch.dtype,
            device=batch.device,
        )
        return field, record

    def _transmit(self, field: Tensor, density: Tensor) -> Tensor:
        return F.field_transmission(field, density=density)

    def make_maps(self, layers: Record, record: Record, density: Tensor) -> Record:
        through = {name: self._transmit(layer, density) for name, layer in layers.items()}
        return self._sensed_maps(through, record)

    def _changes_clear_scenes(self) -> bool:
        return self.transmission_range[1] < 1 or super()._changes_clear_scenes()

    def _draw_effects(self, batch: Tensor, generator: Generator | None) -> Record:
        """Draw all parameters but the field and density. An effect that is off draws nothing."""
        bands = batch.shape[1]
        self._check_band_count(bands, wavelengths=self._band_centres(bands), tint=self.tint)
        record = {"airlight": self._draw_airlight(batch, generator)}
        for name in ("angstrom", "clear_fraction", "shadow", *SENSOR_EFFECTS):
            if getattr(self, name) is not None:
                record[name] = draw(name, getattr(self, name), batch, generator)
        if self.shadow is not None:
            distance = draw("shadow_offset", self.shadow_offset, batch, generator)
            angle = 2 * math.pi * uniform((len(batch),), batch, generator)
            record["shadow_offset"] = (distance * torch.stack([angle.cos(), angle.sin()])).T
        if self.misregistration:
            spread = 2 * uniform((*batch.shape[:2], 2), batch, generator) - 1
            record["band_offsets"] = self.misregistration * spread
        return {**record, **self._draw_noise(batch, generator)}

    def make_layers(self, batch: Tensor, record: Record) -> Record:
        """Compute the field as the sensor sees it, and as the sun projects it on the ground."""
        field = record["field"]
        if self.clear_fraction is not None:
            field = F.clear_sky(field, fraction=record["clear_fraction"])
        layers = {"cloud": field}
        if self.misregistration:
            layers["cloud"] = shift(field, record["band_offsets"])
        if self.shadow is not None:
            layers["sunward"] = shift(field, record["shadow_offset"].unsqueeze(1))
        return layers

    def _sensed_maps(self, layers: Record, record: Record) -> Record:
        """Compute transmission and shade from each layer's transmission at the chosen density."""
        low, high = self.transmission_range
        if (low, high) != (0, 1):
            layers = {name: high - (high - low) * (1 - layer) for name, layer in layers.items()}
        maps = {"transmission": layers["cloud"]}
        if (centres := self._band_centres(record["airlight"].shape[1])) is not None:
            maps["transmission"] = F.spectral_transmission(
                layers["cloud"], centres, angstrom=record.get("angstrom")
            )
        if self.shadow is not None:
            maps["shade"] = 1 - over_pixels(record["shadow"]) * (1 - layers["sunward"])
        return maps

    def apply_maps(self, batch: Tensor, record: Record) -> Tensor:
        ground = batch
        transmission = record["transmission"].to(batch.dtype)
        if self.shadow is not None:
            ground = ground * record["shade"]
        if self.blur:
            ground = torch.lerp(gaussian_blur(ground, self.blur), ground, transmission)
        return F.apply_haze(ground, transmission, record["airlight"])

    def _draw_airlight(self, batch: Tensor, generator: Generator | None) -> Tensor:
        if isinstance(self.airlight, str):
            airlight = F.estimate_airlight(batch.detach())
        else:
            airlight = draw("airlight", self.airlight, batch, generator)
            airlight = airlight.unsqueeze(1).repeat(1, batch.shape[1])
        if self.tint is not None:
            airlight = airlight * constants(self.tint, batch)
        if self.tint_jitter:
            airlight = airlight * (1 - self.tint_jitter * uniform(airlight.shape, batch, generator))
        return airlight
