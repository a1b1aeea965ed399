"""Random draws that land on the image's device, whichever device the generator lives on."""

from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor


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
