"""Seeds that are the same in every process, and draws that land on the image's device."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Generator, Tensor

from hazegen._core.tensors import working_dtype
from hazegen.errors import InputError

Device = torch.device | str | None


def field_template(shape: Sequence[int], dtype: torch.dtype, device: Device) -> Tensor:
    """Return a tensor without storage, with a field's folded shape, working dtype and device."""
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


def derive_seed(*keys: int) -> int:
    """Derive a seed that fits int64, and is unrelated to that of any other keys."""
    # Fixed-width words: SeedSequence alone takes (2**32, 0) and (0, 1) for the same.
    words = np.array([len(keys), *(key % 2**64 for key in keys)], "<u8").view("<u4")
    return int(np.random.SeedSequence(words).generate_state(1, np.uint64)[0]) >> 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread within the block.

    Sums are rounded differently for each thread count, and workers have one thread.
    """
    threads = torch.get_num_threads()
    if threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
