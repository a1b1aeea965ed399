"""From a field and a density to the hazy image, with every optional effect."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Generator, Tensor

from hazegen import functional as F
from hazegen._core.draws import uniform
from hazegen._core.tensors import constants
from hazegen.errors import InputError
from hazegen.functional.internal import gaussian_blur, shift
from hazegen.options import HazeOptions

from ._attributes import checks
from ._base import Record
from .levelled import SENSOR_EFFECTS, LevelledHaze
from .ranges import Range, draw


def _transmission_range(value: Any) -> Range:
    span = checks(HazeOptions, ranges="transmission_range")["transmission_range"](value)
    if not isinstance(span, tuple):
        raise InputError(f"transmission_range must be (low, high), low below high; got {span}.")
    return span


class Atmosphere(LevelledHaze):
    """The effects of `RandomHaze`. One that is off draws nothing."""

    _checks = (
        LevelledHaze._checks
        | {"transmission_range": _transmission_range}
        | checks(
            HazeOptions,
            ranges="airlight angstrom clear_fraction shadow shadow_offset",
            lists="tint",
            plain="tint_jitter misregistration blur",
        )
    )

    airlight: Range | Literal["scene"]
    tint: Sequence[float] | None
    tint_jitter: float
    angstrom: Range | None
    transmission_range: Sequence[float]
    clear_fraction: Range | None
    shadow: Range | None
    shadow_offset: Range
    misregistration: float
    blur: float

    def _changes_clear_scenes(self) -> bool:
        return self.transmission_range[1] < 1 or super()._changes_clear_scenes()

    def _draw_effects(self, batch: Tensor, generator: Generator | None) -> Record:
        """Every parameter but the field and the density."""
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

    def _layers(self, batch: Tensor, record: Record) -> Record:
        """The field as the sensor sees it, and as the sun projects it on the ground."""
        field = record.pop("field")
        if self.clear_fraction is not None:
            field = F.clear_sky(field, fraction=record["clear_fraction"])
        layers = {"cloud": shift(field, record["band_offsets"]) if self.misregistration else field}
        if self.shadow is not None:
            layers["sunward"] = shift(field, record["shadow_offset"].unsqueeze(1))
        return layers

    def _sensed_maps(self, layers: Record, record: Record) -> Record:
        """Transmission and shade, from the transmission of each layer at the chosen density."""
        low, high = self.transmission_range
        if (low, high) != (0, 1):
            layers = {name: high - (high - low) * (1 - layer) for name, layer in layers.items()}
        maps = {"transmission": layers["cloud"]}
        if (centres := self._band_centres(record["airlight"].shape[1])) is not None:
            maps["transmission"] = F.spectral_transmission(
                layers["cloud"], centres, angstrom=record.get("angstrom")
            )
        if self.shadow is not None:
            maps["shade"] = 1 - record["shadow"].view(-1, 1, 1, 1) * (1 - layers["sunward"])
        return maps

    def render(self, batch: Tensor, record: Record) -> Tensor:
        ground, transmission = batch, record["transmission"].to(batch.dtype)
        if self.shadow is not None:
            ground = ground * record["shade"]
        if self.blur:
            ground = torch.lerp(gaussian_blur(ground, self.blur), ground, transmission)
        hazy = F.apply_haze(ground, transmission, record["airlight"])
        return self._sensed(hazy, record)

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
