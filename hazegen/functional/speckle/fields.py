"""Random noise fields, apart from any image, so that a draw can be stored and replayed."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from hazegen._core.randomness import Device, field_template, normal, uniform
from hazegen._core.tensors import Parameter, can_inspect, per_item
from hazegen.functional.speckle.correlated import both_axes, correlated_complex, correlated_gamma
from hazegen.options import SpeckleOptions, bounds

_BOUNDS = bounds(SpeckleOptions)
# Up to here, summing exponential draws is faster than the general Gamma sampler.
_MAX_SUMMED_LOOKS = 10
# A product of this many uniform draws cannot underflow in float32.
_MAX_FACTORS = 5
_CACHED_PIXELS = 1 << 15


def speckle_field(
    shape: Sequence[int],
    *,
    looks: Parameter = 1.0,
    correlation: Parameter = 0.0,
    vertical_correlation: Parameter | None = None,
    generator: Generator | None = None,
    dtype: torch.dtype = torch.float32,
    device: Device = None,
) -> Tensor:
    """Draw the intensity factor of fully developed speckle: Gamma(shape L, scale 1/L).

    Its mean is 1 and its variance 1/L (Goodman 1976). Bands are drawn independently.

    Args:
        shape: (..., C, H, W).
        looks: L, any number above 0, or one per item.
        correlation: Correlation of the intensities of adjacent pixels, along rows and along
            columns, from 0 to 0.95. It does not change the law of a single pixel.
        vertical_correlation: That down a column, if it differs.

    Examples:
        >>> field = speckle_field((1, 256, 256), looks=4)
        >>> round(field.mean().item(), 1), round(1 / field.var().item())
        (1.0, 4)
    """
    like = field_template(shape, dtype, device)
    item_looks = per_item("looks", looks, like, **_BOUNDS["looks"])
    if _is_correlated(correlation) or _is_correlated(vertical_correlation):
        field = correlated_gamma(
            like, looks, both_axes(correlation, vertical_correlation, like), generator
        )
    elif not isinstance(looks, Tensor) and looks <= _MAX_SUMMED_LOOKS and looks == int(looks):
        field = _whole_looks(like, int(looks), generator)
    else:
        field = _standard_gamma(item_looks.detach().expand_as(like), generator) / item_looks
    return field.reshape(tuple(shape)).to(dtype)


def complex_speckle_field(
    shape: Sequence[int],
    *,
    correlation: Parameter = 0.0,
    vertical_correlation: Parameter | None = None,
    generator: Generator | None = None,
    dtype: torch.dtype = torch.complex64,
    device: Device = None,
) -> Tensor:
    """Draw single-look complex speckle: a circular Gaussian field z with E|z|² = 1.

    Args:
        shape: (..., C, H, W).
        correlation: Correlation of |z|² between adjacent pixels, from 0 to 0.95.
        vertical_correlation: That down a column, if it differs.
        dtype: The result is complex128 for complex128 or float64, and complex64 otherwise.

    Examples:
        >>> complex_speckle_field((1, 8, 8), correlation=0.4).dtype
        torch.complex64
    """
    like = field_template(
        shape, torch.float64 if dtype == torch.complex128 else _real(dtype), device
    )
    if _is_correlated(correlation) or _is_correlated(vertical_correlation):
        field = correlated_complex(
            like, both_axes(correlation, vertical_correlation, like), generator
        )
    else:
        field = torch.view_as_complex(normal((*like.shape, 2), like, generator) * math.sqrt(0.5))
    return field.reshape(tuple(shape))


def uniform_speckle_field(
    shape: Sequence[int],
    *,
    variance: Parameter = 0.05,
    generator: Generator | None = None,
    dtype: torch.dtype = torch.float32,
    device: Device = None,
) -> Tensor:
    """Draw the factor 1 + n, with n uniform on ±√(3·variance) (Lim 2007).

    Args:
        shape: (..., C, H, W).
        variance: From 0 to 1/3, beyond which the factor could be negative.

    Examples:
        >>> round(uniform_speckle_field((1, 256, 256), variance=0.1).var().item(), 2)
        0.1
    """
    like = field_template(shape, dtype, device)
    reach = (3 * per_item("variance", variance, like, **_BOUNDS["variance"])).sqrt()
    reach = reach.clamp_max(1)
    field = torch.addcmul(1 - reach, uniform(like.shape, like, generator), 2 * reach)
    return field.reshape(tuple(shape)).to(dtype)


def log_noise_field(
    shape: Sequence[int],
    *,
    sigma: Parameter = 0.3,
    outliers: Parameter = 0.02,
    outlier_db: Parameter = 20.0,
    generator: Generator | None = None,
    dtype: torch.dtype = torch.float32,
    device: Device = None,
) -> Tensor:
    """Draw an intensity factor whose log is Gaussian, with salt and pepper (Lin et al. 2009).

    The log has mean 0, so the factor has median 1 and a mean above 1.

    Args:
        shape: (..., C, H, W).
        sigma: Standard deviation of the natural log of the factor, outliers apart.
        outliers: Share of the pixels, from 0 to 1, that are outliers: half bright, half dark.
        outlier_db: How far an outlier lies above or below the clean intensity, in dB.

    Examples:
        >>> log_noise_field((1, 64, 64), sigma=0, outliers=0.1).log10().round().unique()
        tensor([-2.,  0.,  2.])
    """
    like = field_template(shape, dtype, device)
    spread = per_item("sigma", sigma, like, **_BOUNDS["sigma"])
    share = per_item("outliers", outliers, like, **_BOUNDS["outliers"])
    jump = per_item("outlier_db", outlier_db, like, **_BOUNDS["outlier_db"]) * (math.log(10) / 10)
    gaussian = normal(like.shape, like, generator) * spread
    lot = uniform(like.shape, like, generator)
    log = torch.where(lot < share, torch.where(lot < share / 2, jump, -jump), gaussian)
    return log.exp().reshape(tuple(shape)).to(dtype)


def _real(dtype: torch.dtype) -> torch.dtype:
    return torch.float32 if dtype.is_complex else dtype


def _is_correlated(value: Parameter | None) -> bool:
    return isinstance(value, Tensor) or value not in (None, 0)


def _whole_looks(like: Tensor, looks: int, generator: Generator | None) -> Tensor:
    source = like if generator is None else like.new_empty((), device=generator.device)
    if not can_inspect(source):
        return _mean_of_exponentials(like, looks, generator)
    # Not `in_chunks`, whose pieces follow the thread count: that would change a seeded draw.
    field = source.new_empty(like.numel())
    for piece in field.split(_CACHED_PIXELS):
        piece.copy_(_mean_of_exponentials(piece, looks, generator))
    return field.to(like.device)


def _mean_of_exponentials(like: Tensor, looks: int, generator: Generator | None) -> Tensor:
    """Draw −ln(u₁·u₂·…) / L, with one log for every few uniform draws."""
    # A draw of exactly 0 stands for the lowest step of the generator's grid.
    smallest = torch.finfo(like.dtype).eps / 4

    def log_product(count: int) -> Tensor:
        product = uniform(like.shape, like, generator).clamp_min_(smallest)
        for _ in range(count - 1):
            product *= uniform(like.shape, like, generator).clamp_min_(smallest)
        return product.log_()

    total = log_product(min(looks, _MAX_FACTORS))
    for done in range(_MAX_FACTORS, looks, _MAX_FACTORS):
        total += log_product(min(looks - done, _MAX_FACTORS))
    return total.mul_(-1 / looks)


def _standard_gamma(concentration: Tensor, generator: Generator | None) -> Tensor:
    # torch.distributions.Gamma wraps this sampler but cannot pass it a generator.
    if generator is None:
        return torch._standard_gamma(concentration)
    drawn = torch._standard_gamma(concentration.to(generator.device), generator)
    return drawn.to(concentration.device)
