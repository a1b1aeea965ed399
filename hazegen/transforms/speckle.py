"""Random speckle for SAR images."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Generator, Tensor

from hazegen import functional as F
from hazegen._core.sar import Domain, to_intensity
from hazegen._core.tensors import Record, can_inspect
from hazegen.errors import InputError
from hazegen.options import ReadOptions, SpeckleOptions
from hazegen.spec import Claim, Origin, PixelSpec, decide, omitted
from hazegen.transforms.base import Degradation, where_applied
from hazegen.transforms.inputs.binding import Expectation, changes_by, own_claim
from hazegen.transforms.inputs.images import FloatImage, as_floats
from hazegen.transforms.inputs.value_checks import check_sar
from hazegen.transforms.parameters import Range, checks, draw, fixed_or_drawn

_DEFAULT_DOMAIN: Domain = omitted("intensity")


class _MultiplicativeNoise(Degradation):
    """Multiplies the intensity by a random field, which the record holds as "speckle"."""

    _checks = checks(
        SpeckleOptions, ranges=("looks", "variance", "sigma", "outliers", "outlier_db")
    )
    _neutral_values: dict[str, float]
    """The drawn parameters, each with its value for an item that is left clean."""

    def __init__(
        self,
        domain: Domain,
        second_draw: bool,
        p: float,
        generator: Generator | None,
        defaults: Mapping[str, Any] | None,
        reading: ReadOptions | None,
    ) -> None:
        super().__init__(p, generator)
        self.defaults = defaults
        self.reading = reading
        self.domain = domain
        self.second_draw = second_draw

    def _field(self, shape: torch.Size, **options: Any) -> Tensor:
        raise NotImplementedError

    def _suffixes(self) -> tuple[str, ...]:
        """List the suffix that ends the names of each draw in the record."""
        return ("", "2") if self.second_draw else ("",)

    def _as_floats(self, image: Any, valid: Tensor | None) -> FloatImage:
        floats = as_floats(image, valid=valid, full_scale=1)
        check_sar(floats.batch, self.domain)
        return floats

    def _expects(self) -> Expectation:
        return Expectation(domain=own_claim(self, "domain"))

    def _changes_for(self, spec: PixelSpec) -> dict[str, Any]:
        domain = decide([Claim(spec.domain, Origin.METADATA), own_claim(self, "domain")])
        return changes_by(self, domain=domain)

    def draw(self, batch: Tensor, generator: Generator | None) -> Record:
        used = [name for name in self._neutral_values if getattr(self, name) is not None]
        record = {name: draw(name, getattr(self, name), batch, generator) for name in used}
        options = {name: fixed_or_drawn(getattr(self, name), record[name]) for name in record}
        is_grey = is_grey_as_rgb(batch).view(-1, 1, 1, 1) if _may_hold_grey(batch) else None
        for suffix in self._suffixes():
            # Every band is drawn, so that a grey item leaves the draws of the others as they are.
            field = self._field(
                batch.shape, **options, generator=generator, dtype=batch.dtype, device=batch.device
            )
            if is_grey is not None:
                field = torch.where(is_grey, field[:, :1], field)
            record[f"speckle{suffix}"] = field
        return record

    def render(self, batch: Tensor, record: Record) -> Tensor:
        return F.apply_speckle(batch, _field_intensity(record["speckle"]), domain=self.domain)

    def _draw(self, image: FloatImage, applied: Tensor, generator: Generator | None) -> Record:
        batch = image.batch
        record = self.draw(image.batch, generator)
        for suffix in self._suffixes():
            field = record[f"speckle{suffix}"]
            if self.p < 1:
                field = where_applied(applied, field, 1)
            if field.is_complex():
                record[f"slc{suffix}"] = to_intensity(batch, self.domain).relu().sqrt() * field
            record[f"speckle{suffix}"] = _field_intensity(field)
        if self.second_draw:
            second = self.render(batch, record | {"speckle": record["speckle2"]})
            record["degraded2"] = image.quantise(second)
        for name, neutral in self._neutral_values.items():
            if name in record:
                record[name] = where_applied(applied, record[name], neutral)
        return record


def _may_hold_grey(batch: Tensor) -> bool:
    """Rule out most batches at little cost: by their bands, and on a CPU by a few pixels."""
    if batch.shape[1] != 3:
        return False
    return not can_inspect(batch) or bool(_has_equal_bands(batch[..., ::16, ::16]).any())


def _has_equal_bands(batch: Tensor) -> Tensor:
    pixels = batch.detach()
    # Nodata gives NaN here, and so does -inf dB in both bands. Neither is a difference.
    differs = (pixels[:, 1:] - pixels[:, :1]).abs_() > 0
    return ~differs.flatten(1).any(1)


def is_grey_as_rgb(batch: Tensor) -> Tensor:
    """Tell for each item of (N, 3, H, W) whether it is one grey band, stored three times.

    A flat item is not: it is a test image, whose bands are equal because all its pixels are.
    """
    if batch.numel() == 0:
        return batch.new_zeros(len(batch), dtype=torch.bool)
    first = batch.detach()[:, 0].flatten(1)
    is_varied = first.nan_to_num(-torch.inf).amax(1) > first.nan_to_num(torch.inf).amin(1)
    return _has_equal_bands(batch) & is_varied


def _field_intensity(field: Tensor) -> Tensor:
    return field.real.square() + field.imag.square() if field.is_complex() else field


class RandomSpeckle(_MultiplicativeNoise):
    """Add fully developed speckle: intensity × Gamma(shape L, scale 1/L).

    The record holds "looks" (infinite for an item left clean), "correlation" and "speckle".
    Each band has its own speckle, unless the item is a grey image stored as three equal bands.

    Args:
        looks: L, above 0. A (low, high) range is drawn uniformly for each item.
        domain: "intensity", "amplitude" or "db". In a `PairedDataset`, the default gives way to
            the domain of the source.
        correlation: Of the speckle intensities of adjacent pixels, from 0 to 0.95.
        vertical_correlation: That down a column, if it differs.
        removed_noise: Imitate a calibrated scene from which this much thermal noise, in dB, was
            subtracted, as in `functional.apply_speckle`. The record then holds it too.
        complex: Also record "slc", the complex single-look image. Needs `looks=1`.
        second_draw: Also record "degraded2", with independent speckle, for Noise2Noise training.
        p: The chance that an item is degraded.
        generator: The source of randomness; by default torch's global one.
        defaults, reading: What a recipe or a source has said; see `for_pixels`.

    Examples:
        >>> speckled, record = RandomSpeckle(looks=4).degrade(torch.ones(1, 256, 256))
        >>> round(1 / speckled.var().item()), record["looks"]
        (4, tensor(4.))
    """

    def __init__(
        self,
        *,
        looks: Range = 1.0,
        domain: Domain = _DEFAULT_DOMAIN,
        correlation: Range = 0.0,
        vertical_correlation: Range | None = None,
        removed_noise: Range | None = None,
        complex: bool = False,
        second_draw: bool = False,
        p: float = 1.0,
        generator: Generator | None = None,
        defaults: Mapping[str, Any] | None = None,
        reading: ReadOptions | None = None,
    ) -> None:
        super().__init__(domain, second_draw, p, generator, defaults, reading)
        self._neutral_values = {"looks": torch.inf, "correlation": 0, "vertical_correlation": 0}
        self.looks = looks
        self.correlation = correlation
        self.vertical_correlation = vertical_correlation
        self.removed_noise = removed_noise
        self.complex = complex
        if complex and removed_noise is not None:
            raise InputError("Noise is not removed from complex data; leave out removed_noise.")
        if complex and not (isinstance(self.looks, float) and self.looks == 1):
            raise InputError(f"Complex speckle has one look, so looks must be 1; got {looks}.")

    def draw(self, batch: Tensor, generator: Generator | None) -> Record:
        record = super().draw(batch, generator)
        if self.removed_noise is not None:
            record["removed_noise"] = draw("removed_noise", self.removed_noise, batch, generator)
        return record

    def render(self, batch: Tensor, record: Record) -> Tensor:
        noise = None if self.removed_noise is None else record["removed_noise"]
        field = _field_intensity(record["speckle"])
        return F.apply_speckle(batch, field, domain=self.domain, removed_noise=noise)

    def _field(self, shape: torch.Size, **options: Any) -> Tensor:
        if not self.complex:
            return F.speckle_field(shape, **options)
        del options["looks"]
        return F.complex_speckle_field(shape, **options)


class RandomUniformSpeckle(_MultiplicativeNoise):
    """Return Y = X + n·X, with n uniform and of mean 0 (Lim 2007).

    Args:
        variance: Of n, from 0 to 1/3.
        domain, second_draw, p, generator, defaults, reading: As in `RandomSpeckle`.

    Examples:
        >>> round(RandomUniformSpeckle(variance=0.1)(torch.ones(1, 256, 256)).var().item(), 2)
        0.1
    """

    def __init__(
        self,
        *,
        variance: Range = 0.05,
        domain: Domain = _DEFAULT_DOMAIN,
        second_draw: bool = False,
        p: float = 1.0,
        generator: Generator | None = None,
        defaults: Mapping[str, Any] | None = None,
        reading: ReadOptions | None = None,
    ) -> None:
        super().__init__(domain, second_draw, p, generator, defaults, reading)
        self._neutral_values = {"variance": 0}
        self.variance = variance

    def _field(self, shape: torch.Size, **options: Any) -> Tensor:
        return F.uniform_speckle_field(shape, **options)

    def render(self, batch: Tensor, record: Record) -> Tensor:
        if self.domain == "db":
            raise InputError("Uniform speckle is not defined in dB; use a linear image.")
        return F.apply_speckle(batch, record["speckle"])  # It multiplies the pixels as they are.


class RandomLogNoise(_MultiplicativeNoise):
    """Add Gaussian noise and salt and pepper to the log intensity (Lin et al. 2009).

    Args:
        sigma, outliers, outlier_db: A number or a range; see `functional.add_log_noise`.
        domain, second_draw, p, generator, defaults, reading: As in `RandomSpeckle`.

    Examples:
        >>> noisy = RandomLogNoise(sigma=0.5, outliers=0)(torch.ones(1, 256, 256))
        >>> round(noisy.log().std().item(), 1)
        0.5
    """

    def __init__(
        self,
        *,
        sigma: Range = 0.3,
        outliers: Range = 0.02,
        outlier_db: Range = 20.0,
        domain: Domain = _DEFAULT_DOMAIN,
        second_draw: bool = False,
        p: float = 1.0,
        generator: Generator | None = None,
        defaults: Mapping[str, Any] | None = None,
        reading: ReadOptions | None = None,
    ) -> None:
        super().__init__(domain, second_draw, p, generator, defaults, reading)
        self._neutral_values = {"sigma": 0, "outliers": 0, "outlier_db": 0}
        self.sigma = sigma
        self.outliers = outliers
        self.outlier_db = outlier_db

    def _field(self, shape: torch.Size, **options: Any) -> Tensor:
        return F.log_noise_field(shape, **options)
