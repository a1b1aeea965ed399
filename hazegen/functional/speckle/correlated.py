"""Speckle as a sensor sees it: a complex Gaussian field passed through a tapered band."""

import math

import torch
from torch import Generator, Tensor
from torch.special import gammainc, gammaincc

from hazegen._core.randomness import normal
from hazegen._core.tensors import Parameter, per_item
from hazegen.options import SpeckleOptions, bounds

_BOUNDS = bounds(SpeckleOptions)
# Cropped off each FFT field so that opposite edges are independent, at any correlation.
_MARGIN = 16
_MAX_DRAWN_LOOKS = 4
_KNOTS = 256
_LOG_RANGE = (-17.0, 3.4)  # holds all but 1e-7 of a sum of one to four exponentials


def correlated_complex(like: Tensor, correlation: Tensor, generator: Generator | None) -> Tensor:
    """Draw a complex field of unit power whose intensity has the given lag-1 correlations.

    `correlation` is (N, 1, 2, 1): along a row, and down a column.

    The taper cos(πf)^a gives the field a lag-1 correlation of a / (a + 1), and the intensity
    the square of that.
    """
    height, width = like.shape[-2:]
    rows, columns = (-(-size // _MARGIN) * _MARGIN + _MARGIN for size in (height, width))
    coherence = correlation.sqrt()
    across, down = (coherence / (1 - coherence)).split(1, 2)
    response = _taper(rows, down).mT * (_taper(columns, across) * math.sqrt(0.5))
    white = normal((*like.shape[:2], rows, columns, 2), like, generator)
    if like.shape[0] == 0:  # the FFT refuses an empty batch
        field = torch.view_as_complex(white)
    else:
        field = torch.fft.ifft2(torch.view_as_complex(white) * response, norm="ortho")
    return field.narrow(-2, 0, height).narrow(-1, 0, width)


def correlated_gamma(
    like: Tensor, looks: Parameter, correlation: Tensor, generator: Generator | None
) -> Tensor:
    """Draw unit-mean Gamma speckle with the given lag-1 correlation.

    One to four looks are drawn and averaged. Any other number of looks starts from the nearest
    of those and maps its quantiles, which keeps the cost bounded.
    """

    def one_look(correlation: Tensor) -> Tensor:
        field = correlated_complex(like, correlation, generator)
        return field.real.square() + field.imag.square()

    most = _MAX_DRAWN_LOOKS
    if not isinstance(looks, Tensor):
        most = min(max(round(looks), 1), most)
        if looks == most:
            return torch.stack([one_look(correlation) for _ in range(most)]).mean(0)

    target = per_item("looks", looks, like).detach()
    drawn = target.round().clamp(1, most)
    log_knots = torch.linspace(*_LOG_RANGE, _KNOTS, dtype=like.dtype, device=like.device)
    log_quantiles = _matching_log_quantiles(log_knots.exp(), drawn, target)
    correlation = _correlation_before_mapping(correlation, log_knots, log_quantiles, drawn)
    total = one_look(correlation)
    for look in range(1, most):
        total = total + one_look(correlation) * (drawn > look)
    field = _look_up(total.log(), log_quantiles).exp() / target
    return field.clamp_min(torch.finfo(like.dtype).tiny)


def intensity_correlations(correlation: Tensor, lags: int) -> Tensor:
    """Compute the intensity correlation of `correlated_complex` at lags 1 to `lags`.

    The lags lie on the last axis.
    """
    coherence = correlation.sqrt()
    power = coherence / (1 - coherence)
    lag = torch.arange(1, lags + 1, dtype=power.dtype, device=power.device)
    return ((power + 1 - lag) / (power + lag)).cumprod(-1).square()


def _taper(size: int, power: Tensor) -> Tensor:
    frequency = torch.fft.fftfreq(size, dtype=power.dtype, device=power.device)
    # The bin at the band's edge takes a value typical of its width, not the null at its centre.
    taper = torch.cos(math.pi * frequency).clamp_min(0.5 / size) ** power
    return taper * taper.square().mean(-1, keepdim=True).rsqrt()


def _matching_log_quantiles(knots: Tensor, drawn: Tensor, target: Tensor) -> Tensor:
    """Bisect for ln of the values that rank in Gamma(target) as `knots` do in Gamma(drawn)."""
    below, above = gammainc(drawn, knots), gammaincc(drawn, knots)
    lower_half = below < above
    log_value = torch.zeros_like(below) - 24
    step = 32.0
    for _ in range(24):
        value = log_value.exp()
        # Each tail is compared where its probability is small, and so still has its digits.
        low = torch.where(
            lower_half, gammainc(target, value) < below, gammaincc(target, value) > above
        )
        log_value = log_value + torch.where(low, step, -step)
        step /= 2
    return log_value


def _correlation_before_mapping(
    wanted: Tensor, log_knots: Tensor, log_quantiles: Tensor, drawn: Tensor
) -> Tensor:
    """Allow for the correlation that a non-linear map loses.

    It turns ρ into about k·ρ + (1 − k)·ρ², where k is the squared correlation of its input and
    output: the first two terms of the Laguerre series of the bivariate Gamma law.
    """
    weight = torch.softmax(drawn * log_knots - log_knots.exp(), -1)

    def mean(values: Tensor) -> Tensor:
        return (weight * values).sum(-1, keepdim=True)

    source, mapped = (x - mean(x) for x in (log_knots.exp(), log_quantiles.exp()))
    linear = mean(source * mapped).square() / (mean(source.square()) * mean(mapped.square()))
    linear = linear.nan_to_num(1.0).clamp(1e-3, 1)
    return 2 * wanted / (linear + (linear.square() + 4 * (1 - linear) * wanted).sqrt())


def _look_up(log_values: Tensor, table: Tensor) -> Tensor:
    """Interpolate each item's table, whose knots are evenly spread over `_LOG_RANGE`."""
    start, end = _LOG_RANGE
    position = (log_values.flatten(1).clamp(start, end) - start) * ((_KNOTS - 1) / (end - start))
    index = position.long().clamp_max(_KNOTS - 2)
    left, right = (table.flatten(1).gather(1, knot) for knot in (index, index + 1))
    return torch.lerp(left, right, position - index).reshape(log_values.shape)


def both_axes(correlation: Parameter, vertical: Parameter | None, like: Tensor) -> Tensor:
    """Check both correlations, and shape them (N, 1, 2, 1): along a row, and down a column."""
    values = {
        "correlation": correlation,
        "vertical_correlation": correlation if vertical is None else vertical,
    }
    return torch.cat([per_item(name, v, like, **_BOUNDS[name]) for name, v in values.items()], 2)
