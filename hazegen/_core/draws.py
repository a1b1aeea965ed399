"""Random draws that land on the image's device, whichever device the generator lives on."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor

from hazegen._core.tensors import working_dtype
from hazegen.errors import InputError

Device = torch.device | str | None


def field_template(shape: Sequence[int], dtype: torch.dtype, device: Device) -> Tensor:
    """A tensor without storage that has the folded shape, working dtype and device of a field."""
    if len(shape) < 2 or min(shape) < 0 or 0 in tuple(shape[-3:]):
        raise InputError(f"Expected a shape (..., C, H, W), got {tuple(shape)}.")
    if not dtype.is_floating_point:
        raise InputError(f"A random field needs a floating-point dtype, got {dtype}.")
    bands = shape[-3] if len(shape) > 2 else 1
    scalar = torch.empty((), dtype=working_dtype(dtype), device=device)
    return scalar.expand(math.prod(shape[:-3]), bands, *shape[-2:])


def uniform(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    return _draw(torch.rand, shape, like, generator)


def normal(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    return _draw(torch.randn, shape, like, generator)


def _draw(
    sampler: Callable[..., Tensor], shape: Sequence[int], like: Tensor, generator: Generator | None
) -> Tensor:
    if generator is None:
        # Passing generator=None picks an overload that torch.compile handles badly.
        return sampler(tuple(shape), dtype=like.dtype, device=like.device)
    drawn = sampler(tuple(shape), dtype=like.dtype, device=generator.device, generator=generator)
    return drawn.to(like.device)
