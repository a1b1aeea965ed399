"""Describing an image by numbers that haze changes, and comparing two sets of descriptions."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

_QUANTILES = (0.03, 0.2, 0.5, 0.8, 0.97)
_OCTAVES = 5
_SORTED_SIDE = 48
_BRIGHTNESS_WEIGHT = 6.0
_COLOUR_WEIGHT = 6.0
_DETAIL_WEIGHT = 0.5
_SKEW_WEIGHT = 0.3
# Detail below a 1/255 step is rounding.
_FAINTEST = 1e-3


def describe(images: Tensor, gamma: float) -> Tensor:
    """Compute (N, features): quantiles of brightness and colour, and the detail at each octave."""
    images = images.clamp(0, 1) if gamma == 1 else (images.clamp(0, 1.5) + 0.01) ** (1 / gamma)
    brightness = images.mean(1, keepdim=True)
    bands = images.shape[1]
    step = -(-images.shape[-1] // _SORTED_SIDE)
    sparse = images[..., ::step, ::step]
    grey = brightness[..., ::step, ::step]
    colour = (sparse - grey) * (_COLOUR_WEIGHT * (3 / bands) ** 0.5)
    ordered = torch.cat([_BRIGHTNESS_WEIGHT * grey, colour], 1).flatten(2).sort().values
    features = [ordered[..., [round(q * (ordered.shape[-1] - 1)) for q in _QUANTILES]].flatten(1)]
    for _ in range(min(_OCTAVES, images.shape[-1].bit_length() - 2)):
        coarser = avg_pool2d(brightness, 2, ceil_mode=True)
        detail = (
            brightness - interpolate(coarser, brightness.shape[-2:], mode="bilinear")
        ).flatten(1)
        size = detail.abs()
        squares = detail.square()
        power = squares.mean(1, keepdim=True) + _FAINTEST**2
        features += [
            _DETAIL_WEIGHT * power.log(),
            _DETAIL_WEIGHT * (size.mean(1, keepdim=True) + _FAINTEST).log(),
            # Bright cloud on dark ground, or dark shadow on bright.
            _SKEW_WEIGHT * (detail * size).mean(1, keepdim=True) / power,
        ]
        brightness = coarser
    return torch.cat(features, 1)


def energy_distance(
    made: Tensor, real: Tensor, weights: Tensor | None = None, *, unbiased: bool = True
) -> Tensor:
    """Compute 2·E‖x − y‖ − E‖x − x′‖ − E‖y − y′‖, which is 0 for one distribution, else above.

    The unbiased estimate suits a loss, but can be negative.
    """

    def distances(one: Tensor, other: Tensor) -> Tensor:
        return ((one.unsqueeze(1) - other).square().sum(-1) + 1e-8).sqrt()

    def within(points: Tensor, shares: Tensor) -> Tensor:
        return shares @ distances(points, points) @ shares / (1 - unbiased * shares.square().sum())

    shares = torch.ones_like(made[:, 0]) if weights is None else weights
    shares = shares / shares.sum()
    even = torch.full_like(real[:, 0], 1 / len(real))
    return 2 * shares @ distances(made, real) @ even - within(made, shares) - within(real, even)
