"""Haze whose shape comes from a depth map or a cirrus band, not from a spectrum."""

from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

import torch
from torch import Generator, Tensor

from hazegen import functional as F
from hazegen._core.checks import check_choice
from hazegen._core.randomness import uniform
from hazegen._core.tensors import Record, check_range, over_pixels
from hazegen.errors import InputError
from hazegen.functional.haze.fields import DepthModel
from hazegen.transforms.haze.fft import RandomHaze
from hazegen.transforms.parameters import checked_by

FFT_FIELD_OPTIONS = ("factor", "periodic", "cloud_size")
"""The options of `RandomHaze` that have no meaning for a given field."""

# The stretch clips this share at each end, so that a few outliers do not set it.
_CIRRUS_TAIL = 0.001


def _checked_depth(depth: Any) -> Any:
    if isinstance(depth, Tensor):
        check_range("depth", depth, minimum=0)
    else:
        check_choice("depth", depth, get_args(DepthModel))
    return depth


@checked_by(depth=_checked_depth)
@dataclass(kw_only=True, eq=False, repr=False, init=False)
class RandomDepthHaze(RandomHaze):
    """Add haze with t = exp(−β·d): the baselines of Kang and Kang, or a real depth map.

    `density` is β, by default 1, and the default `airlight` is (0.85, 1).

    Args:
        depth: "zhu" or "ngo" (see `functional.depth_field`), or a depth map of the image's size,
            shaped (H, W) or (..., 1, H, W).
        **options: Those of `RandomHaze`, but for `factor`, `periodic` and `cloud_size`.

    Examples:
        >>> haze = RandomDepthHaze(depth=torch.ones(8, 8), density=2, airlight=1)
        >>> round(haze(torch.zeros(3, 8, 8)).mean().item(), 3)
        0.865
    """

    depth: Literal["zhu", "ngo"] | Tensor = "zhu"

    _default_density = 1.0

    def __init__(self, *, depth: Literal["zhu", "ngo"] | Tensor = "zhu", **options: Any) -> None:
        super().__init__(**_without_field_options({"airlight": (0.85, 1.0)} | options))
        self.depth = depth

    def _draw_field(self, batch: Tensor, generator: Generator | None) -> tuple[Tensor, Record]:
        shape = (len(batch), 1, *batch.shape[-2:])
        depth = self.depth
        if isinstance(depth, str):
            depth = F.depth_field(
                shape, model=depth, generator=generator, dtype=batch.dtype, device=batch.device
            )
        elif depth.shape[-2:] != shape[2:] or depth.shape[:-2].numel() not in (1, len(batch)):
            raise InputError(
                f"A depth map shaped {tuple(depth.shape)} does not fit {len(batch)} images of "
                f"{shape[2]} x {shape[3]} pixels; resize it, and give one map or one per image."
            )
        depth = depth.to(batch).reshape(-1, 1, *shape[2:]).expand(shape)
        # A field lies in [0, 1] with 1 for clear; exp(−d) would underflow on depths in metres.
        return 1 / (1 + depth), {}

    def _transmit(self, field: Tensor, density: Tensor) -> Tensor:
        return F.depth_transmission(1 / field - 1, beta=density)


class RandomCirrusHaze(RandomHaze):
    """Add haze with t = 1 − w·ρ, where ρ is cut from a real cirrus band (Song et al. 2023).

    `density` is w, by default (0.2, 0.9); t stops at 0.

    Args:
        cirrus: (H, W) or (1, H, W), in any unit. It is stretched to [0, 1], and each item takes a
            random crop and flip. A band smaller than the image is mirrored. Nodata is clear sky.
        **options: Those of `RandomHaze`, but for `factor`, `periodic` and `cloud_size`.

    Examples:
        >>> haze = RandomCirrusHaze(torch.rand(64, 64), density=0.5)
        >>> bool(haze.degrade(torch.rand(3, 32, 32)).record["transmission"].min() >= 0.5)
        True
    """

    _default_density = (0.2, 0.9)

    def __init__(self, cirrus: Tensor, **options: Any) -> None:
        super().__init__(**_without_field_options(options))
        if not isinstance(cirrus, Tensor) or cirrus.ndim < 2 or cirrus.shape[:-2].numel() != 1:
            raise InputError("cirrus must be one band: a tensor shaped (H, W) or (1, H, W).")
        self.cirrus = cirrus
        band = cirrus.reshape(cirrus.shape[-2:]).float()
        values = band[band.isfinite()]
        if len(values) == 0 or values.min() == values.max():
            raise InputError("The cirrus band is constant or all nodata; use one that shows cloud.")
        tail = int(_CIRRUS_TAIL * len(values))
        low, high = (values.kthvalue(rank).values for rank in (1 + tail, len(values) - tail))
        if low == high:
            low, high = values.min(), values.max()
        self.clearness: Tensor
        clearness = 1 - ((band - low) / (high - low)).clamp(0, 1).nan_to_num(0)
        self.register_buffer("clearness", clearness, persistent=False)

    def _draw_field(self, batch: Tensor, generator: Generator | None) -> tuple[Tensor, Record]:
        band = self.clearness.to(batch)
        rows = _crop_indices(band.shape[0], batch.shape[2], batch, generator)
        columns = _crop_indices(band.shape[1], batch.shape[3], batch, generator)
        positions = rows.unsqueeze(2) * band.shape[1] + columns.unsqueeze(1)
        crops = band.flatten().index_select(0, positions.flatten()).view_as(positions)
        return crops.unsqueeze(1), {}

    def _transmit(self, field: Tensor, density: Tensor) -> Tensor:
        return (1 - over_pixels(density) * (1 - field)).clamp_min(0)


def _crop_indices(size: int, length: int, batch: Tensor, generator: Generator | None) -> Tensor:
    """Draw `length` consecutive places along an axis of `size`, for each item.

    The places are flipped half of the time.
    """
    place, side = uniform((2, len(batch), 1), batch, generator).unbind()
    starts = size - length + 1 if size >= length else size
    index = (place * starts).long() + torch.arange(length, device=batch.device)
    # Past its end the band is mirrored, and so repeats after twice its size.
    index = index % (2 * size)
    index = torch.minimum(index, 2 * size - 1 - index)
    return torch.where(side < 0.5, index, size - 1 - index)


def _without_field_options(options: dict[str, Any]) -> dict[str, Any]:
    defaults = {field.name: field.default for field in fields(RandomHaze)}
    if all(options.get(name, ...) == defaults[name] for name in FFT_FIELD_OPTIONS):
        return options  # These are the attributes of such a haze, from which it is being rebuilt.
    for name in FFT_FIELD_OPTIONS:
        if name in options:
            raise InputError(f"{name} shapes the FFT field, which this haze has not; leave it out.")
    return options
