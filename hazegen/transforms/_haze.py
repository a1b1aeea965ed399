"""FFT low-pass haze, at a drawn density or solved for a level."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Generator, Tensor

from hazegen import functional as F
from hazegen import metrics
from hazegen.errors import InputError
from hazegen.functional._tensors import check_range, may_hold_nodata

from ._atmosphere import RGB_WAVELENGTHS, Atmosphere
from ._base import Degradation, Record, where_applied
from ._images import FloatImage, as_floats, warn_if_unscaled
from ._ranges import Range, checked, draw, fixed_or_drawn
from ._solver import Items, solve_density
from ._targets import Measure, Strata, exact_goal, level_indices


class RandomHaze(Degradation):
    """Add haze I = J·t + A·(1 − t), with t = field^density (Kang and Kang 2022).

    The defaults are the paper's method. A (low, high) range is drawn uniformly for each item.
    The record holds "transmission", "airlight" (one per band), "density" and whatever else was
    drawn. With `level` or `hde` it also holds the measured "hde", "hde_clean" and "level".

    Args:
        density: The exponent; 0 changes nothing. The default is (0.3, 2.4).
        level: In place of a density: "haze-free", "thin", "moderate", "dense", a list to
            draw from, or a tensor of each item's level number. A scene that is hazier than the
            level already gets no haze.
        hde: In place of a density: the HDE to reach.
        factor, periodic, cloud_size: The field; see `functional.haze_field`.
        airlight: A, or "scene" for the colour of the scene's brightest pixels.
        tint: A factor on the airlight for each band.
        tint_jitter: Each band's airlight is lowered at random by up to this share.
        wavelengths: Band centres in µm, or "rgb". They give each band its own transmission.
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
        strata: Whether a level is judged by "hde" or by mean "transmission".
        limits: The three limits between the levels.
        rgb_bands, gamma: How HDE is scored; see `metrics.hde`.
        full_scale: The stored value of white; by default 255, 65535 or 1, by type.
        p: The chance that an item is degraded.
        generator: The source of randomness; by default torch's global one.

    Example:
        >>> clear = torch.rand(3, 64, 64)
        >>> hazy, record = RandomHaze(level="moderate").degrade(clear)
        >>> metrics.HAZE_LEVELS[metrics.haze_level(metrics.hde(hazy))]
        'moderate'
    """

    _usual_density: Range = (0.3, 2.4)

    def __init__(
        self,
        *,
        density: Range | None = None,
        level: str | int | Sequence[str | int] | Tensor | None = None,
        hde: Range | None = None,
        factor: Range = 2.0,
        periodic: bool = True,
        cloud_size: Range | None = None,
        airlight: Range | Literal["scene"] = (0.8, 1.0),
        tint: Sequence[float] | None = None,
        tint_jitter: float = 0.0,
        wavelengths: Sequence[float] | Literal["rgb"] | None = None,
        angstrom: Range | None = None,
        transmission_range: Sequence[float] = (0.0, 1.0),
        clear_fraction: Range | None = None,
        shadow: Range | None = None,
        shadow_offset: Range = (10.0, 40.0),
        misregistration: float = 0.0,
        blur: float = 0.0,
        noise: Range | None = None,
        shot_noise: Range | None = None,
        jpeg_quality: Range | None = None,
        cloud_mask: bool = False,
        strata: Measure = "hde",
        limits: Sequence[float] | None = None,
        rgb_bands: Sequence[int] | None = None,
        gamma: float = 1.0,
        full_scale: float | None = None,
        p: float = 1.0,
        generator: Generator | None = None,
    ) -> None:
        super().__init__(p, generator)
        if sum(option is not None for option in (density, level, hde)) > 1:
            raise InputError("Give one of density, level and hde: each of them sets the density.")
        if hde is not None and strata != "hde":
            raise InputError('An hde target needs strata="hde"; or ask for a level.')
        if isinstance(wavelengths, str) and wavelengths != "rgb":
            raise InputError(f'wavelengths takes micrometres or "rgb", got {wavelengths!r}.')
        if level is None and hde is None and density is None:
            density = self._usual_density
        self.density = None if density is None else checked("density", density, minimum=0)
        self.level = level
        self._levels: Sequence[int] | Tensor = level if isinstance(level, Tensor) else ()
        if level is not None and not isinstance(level, Tensor):
            self._levels = level_indices(level)
        self.hde = None if hde is None else checked("hde", hde, minimum=0, maximum=1)
        self.factor, self.periodic = checked("factor", factor, minimum=0), periodic
        self.cloud_size = None if cloud_size is None else checked("cloud_size", cloud_size, above=0)
        check_range("gamma", gamma, above=0)
        check_range("full_scale", 1 if full_scale is None else full_scale, above=0)
        self.cloud_mask, self.rgb_bands = cloud_mask, rgb_bands
        self.gamma, self.full_scale = gamma, full_scale
        self._strata = Strata(strata, limits)
        self._atmosphere = Atmosphere(
            airlight=airlight,
            tint=tint,
            tint_jitter=tint_jitter,
            wavelengths=RGB_WAVELENGTHS if isinstance(wavelengths, str) else wavelengths,
            angstrom=angstrom,
            transmission_range=transmission_range,
            clear_fraction=clear_fraction,
            shadow=shadow,
            shadow_offset=shadow_offset,
            misregistration=misregistration,
            blur=blur,
            noise=noise,
            shot_noise=shot_noise,
            jpeg_quality=jpeg_quality,
        )

    def _as_floats(self, image: Any, valid: Tensor | None) -> FloatImage:
        floats = as_floats(image, valid=valid, full_scale=self.full_scale, optical=True)
        warn_if_unscaled(floats.batch)
        return floats

    def _draw_field(self, batch: Tensor, generator: Generator | None) -> tuple[Tensor, Record]:
        """A field shaped (N, 1, H, W) that is 1 where the sky is clear, and its parameters."""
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

    def _maps(self, layers: Record, record: Record, density: Tensor) -> Record:
        through = {name: self._transmit(layer, density) for name, layer in layers.items()}
        return self._atmosphere.maps(through, record)

    def _render(self, batch: Tensor, record: Record) -> Tensor:
        return self._atmosphere.render(batch, record)

    def _draw(self, image: FloatImage, applied: Tensor, generator: Generator | None) -> Record:
        field, record = self._draw_field(image.batch, generator)
        record |= self._atmosphere.draw(image.batch, generator)
        layers = self._atmosphere.layers(field, record)
        if self.density is None:
            with torch.no_grad():
                record |= self._solve(image, layers, record, applied, generator)
        else:
            record["density"] = draw("density", self.density, image.batch, generator)
        maps = self._maps(layers, record, record["density"])
        if self.p < 1:
            record["density"] = where_applied(applied, record["density"], 0)
            maps = {name: where_applied(applied, values, 1) for name, values in maps.items()}
        if self.cloud_mask:
            maps["cloud_mask"] = F.cloud_mask(maps["transmission"], maps.get("shade"))
        return record | maps

    def _solve(
        self,
        image: FloatImage,
        layers: Record,
        record: Record,
        applied: Tensor,
        generator: Generator | None,
    ) -> Record:
        batch, by_hde = image.batch, self._strata.measure == "hde"

        def drawn_at(density: Tensor, items: Items) -> Record:
            drawn = _select(record, items)
            return drawn | self._maps(_select(layers, items), drawn, density)

        def hde_at(density: Tensor, items: Items) -> Tensor:
            hazy = self._render(_take(batch, items), drawn_at(density, items))
            return self._hde(image.quantise(hazy))

        def opacity_at(density: Tensor, items: Items) -> Tensor:
            return mean_opacity(drawn_at(density, items)["transmission"], _take(batch, items))

        score = hde_at if by_hde else opacity_at
        start = clean = self._hde(batch)
        if self._atmosphere.changes_clear_scenes or not by_hde:
            start = score(torch.zeros_like(clean), slice(None))
        if self.hde is None:
            goal = self._strata.goal(self._levels, start, generator)
        else:
            goal = exact_goal(draw("hde", self.hde, batch, generator))
        density, reached = solve_density(score, torch.where(applied, start, torch.inf), goal)
        hde = torch.where(applied, reached if by_hde else hde_at(density, slice(None)), clean)
        level = self._strata.level(hde if by_hde else torch.where(applied, reached, 0))
        return {"density": density, "hde": hde, "hde_clean": clean, "level": level}

    def _hde(self, batch: Tensor) -> Tensor:
        return metrics.hde(batch, rgb_bands=self.rgb_bands, gamma=self.gamma)


def mean_opacity(transmission: Tensor, image: Tensor) -> Tensor:
    """1 − the mean transmission over the bands and the valid pixels of each item."""
    if may_hold_nodata(image):
        transmission = transmission.masked_fill(image.isnan().any(-3, keepdim=True), torch.nan)
    return 1 - transmission.nanmean((-3, -2, -1))


def _take(tensor: Tensor, items: Items) -> Tensor:
    return tensor if isinstance(items, slice) else tensor[items]


def _select(record: Record, items: Items) -> Record:
    return {name: _take(value, items) for name, value in record.items()}
