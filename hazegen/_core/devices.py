"""Choosing a device, and saying which options to lower when its memory runs out."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from hazegen._core.warning import warn
from hazegen.errors import HazegenError, InputError

# Only CUDA has a class for it. The CPU's allocators and MPS raise a plain RuntimeError.
_SIGNS = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc")


def chosen_device(device: torch.device | str | None) -> torch.device:
    """Return the device after checking that it works; by default a working GPU, or else the CPU."""
    if device is None:
        found = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
        for name in filter(found.get, found):
            try:
                return chosen_device(name)
            except InputError as error:
                warn(f"{str(error).removesuffix('Use cpu.')}The CPU is used.", stacklevel=3)
        return torch.device("cpu")
    try:  # MPS has no FFT before macOS 14, and an old GPU may have no kernels at all.
        probe = torch.ones(2, 2, device=device)
        torch.fft.irfft2(torch.fft.rfft2(probe)).sum().item()
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"Cannot use the device {device}: {error}. Use cpu.") from None
    return probe.device


class OutOfMemoryError(HazegenError, torch.OutOfMemoryError, MemoryError):
    """A program that catches torch's error, or Python's, catches this too."""


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in _SIGNS)


@contextmanager
def memory_advice(remedy: str) -> Iterator[None]:
    """Turn running out of memory, within the block, into an error that ends with `remedy`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, HazegenError) or not is_out_of_memory(error):
            raise
        advised = OutOfMemoryError(f"The work ran out of memory; {remedy}.")
        for note in getattr(error, "__notes__", []):
            advised.add_note(note)
        raise advised from error
