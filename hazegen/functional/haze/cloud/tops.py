"""The top of a cloud: its billows, and how the sun lights its sides.

A sky with a top height has a smooth, billowed top. Any other has a rough one.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from hazegen._core.sliding import crop, weighted_sum
from hazegen._core.tensors import Record, constants, over_pixels
from hazegen.functional.haze.cloud.layer import cloud_field

CELL = 2
"""The pixels along a cell of the cloud's field. A sensor blurs finer detail away."""

SIDE_LIGHT = 0.3
"""The share by which the steepest side is brighter or darker than a level top."""
FLAT_SOFTNESS = 1.1
"""Cloud as soft as this has no sides to light."""

# A rough top has a texture of about 2 to 16 pixels, which changes its height and its brightness.
_ROUGH_SIZE = 14
_ROUGH_SLOPE = 1.3
ROUGH_HEIGHT = 0.35
ROUGH_LIGHT = 0.06

# The values below were chosen by eye, beside real cumulus at 10 m and 30 m.
# Billows are the absolute value of smooth noise, which is round above and creased between.
BILLOW_NOISE_SIZE = 0.45
BILLOW_NOISE_SLOPE = 3.0
CREASE_ROUNDING = 0.03
# They thicken and thin the cloud about their mean, so that its mean depth stays.
MEAN_BILLOW = 0.83
BILLOW_DEPTH = 0.65
# The top is a dome, in units of a billow's height, that is half risen at this optical depth.
DOME_HEIGHT = 3.0
HALF_RISEN_DEPTH = 5.0
BILLOW_STEEPNESS = 0.15


def rough_texture(noise: Tensor) -> Tensor:
    return cloud_field(noise, size=_ROUGH_SIZE / CELL, slope=_ROUGH_SLOPE)


def texture(noise: Tensor, record: Record, cell: float) -> Tensor:
    """Filter the noise from which each item's top is made, on cells of this many pixels."""
    if "top_height" not in record:
        return rough_texture(noise)
    is_billowed = record["top_height"] > 0
    billow_size = record["billow_size"] * (BILLOW_NOISE_SIZE / cell)
    size = torch.where(is_billowed, billow_size, _ROUGH_SIZE / CELL)
    slope = torch.full_like(size, _ROUGH_SLOPE).masked_fill(is_billowed, BILLOW_NOISE_SLOPE)
    return cloud_field(noise, size=size, slope=slope)


def billowed(depth: Tensor, noise: Tensor, record: Record, cell: float) -> tuple[Tensor, Tensor]:
    """Compute the factor on the cloud's depth, and the top's slope towards the sun.

    An item with a rough top gets 1, and its noise back.
    """
    billows = over_pixels(record["billows"])
    puffs = (noise.square() + CREASE_ROUNDING).sqrt()
    factor = 1 + BILLOW_DEPTH * billows * (puffs - MEAN_BILLOW)
    height = depth / (depth + HALF_RISEN_DEPTH) * (DOME_HEIGHT + billows * puffs)
    # Light diffuses in cloud, so the finest detail has no lit side.
    height = weighted_sum(_padded(height), constants([0.25, 0.5, 0.25], height))
    steepness = over_pixels(record["billow_size"]) * (BILLOW_STEEPNESS / cell)
    slope = steepness * _rise(height, normalize(record["shadow_offset"]))
    return factor, torch.where(over_pixels(record["top_height"]) > 0, slope, noise)


def lighting(depth: Tensor, top: Tensor, record: Record, zoom: float) -> Tensor:
    """Compute a factor on the cloudy image from a rough top's texture or a billowed top's slope."""
    height = depth.log1p() * (1 + ROUGH_HEIGHT * top)
    rise = _rise(height, zoom * normalize(record["shadow_offset"]))
    bent = top.tanh()
    light = SIDE_LIGHT * rise.tanh() + ROUGH_LIGHT * bent
    if "top_height" in record:
        light = torch.where(over_pixels(record["top_height"]) > 0, SIDE_LIGHT * bent, light)
    strength = record["relief"] * (FLAT_SOFTNESS - record["softness"]).clamp(0.1, 1)
    return 1 + over_pixels(strength) * depth / (depth + 2) * light


def _rise(height: Tensor, direction: Tensor) -> Tensor:
    """Measure the rise in height over two pixels along each (right, down) direction.

    Towards the shadow, a sunny side rises.
    """
    right, down = (over_pixels(each) for each in direction.unbind(1))
    height = _padded(height)
    rise = right * (crop(height, 1, 0, 1) - crop(height, 1, 0, -1))
    return rise.addcmul(down, crop(height, 1, 1, 0) - crop(height, 1, -1, 0))


def _padded(maps: Tensor) -> Tensor:
    return pad(maps, (1, 1, 1, 1), "replicate")
