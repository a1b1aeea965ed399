"""Seeding every generator that a user's callable may draw from, for the length of one call."""

import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from hazegen.transforms.inputs.binding import parts_of

# The global generators are shared by the threads of a Dask worker.
_GLOBAL_GENERATORS = threading.RLock()


@contextmanager
def seeded(
    function: Any, seed: int, device: torch.device, *, continues_torch: bool = False
) -> Iterator[None]:
    """Seed torch, NumPy, Python and the generators that `function` holds; then restore them.

    Args:
        continues_torch: Leave torch's generator of the CPU where the caller has put it.
    """
    with _GLOBAL_GENERATORS, ExitStack() as restore:
        _seed_torch(function, seed, device, continues_torch, restore)
        restore.callback(np.random.set_state, np.random.get_state())
        np.random.seed(seed % 2**32)  # NumPy's global generator takes no larger seed.
        if threading.active_count() > 1:
            restore.enter_context(_PYTHON_RANDOM.reserved())
        restore.callback(random.setstate, random.getstate())
        random.seed(seed)
        restore.enter_context(seeded_albumentations(function, seed))
        yield


def _seed_torch(
    function: Any, seed: int, device: torch.device, continues_torch: bool, restore: ExitStack
) -> None:
    """Give each generator of torch a seed of its own, and have `restore` put its state back."""
    generators = [torch.default_generator, *_held_generators(function)]
    backend: Any = getattr(torch, device.type, None)
    generators += getattr(backend, "default_generators", ())
    for offset, generator in enumerate(generators):
        restore.callback(generator.set_state, generator.get_state())
        if offset > 0 or not continues_torch:
            generator.manual_seed(seed + offset)
    # MPS has one generator, which only these functions reach.
    if hasattr(backend, "manual_seed") and not hasattr(backend, "default_generators"):
        restore.callback(backend.set_rng_state, backend.get_rng_state())
        backend.manual_seed(seed + len(generators))


def _held_generators(function: Any) -> list[torch.Generator]:
    holders = function.modules() if isinstance(function, nn.Module) else [function]
    held = [value for holder in holders for value in getattr(holder, "__dict__", {}).values()]
    if isinstance(function, partial):
        held += function.keywords.values()
    return [value for value in held if isinstance(value, torch.Generator)]


def is_albumentations(function: Any) -> bool:
    library = sys.modules.get("albumentations")  # Whoever has such a transform has imported it.
    if library is None:
        return False
    return isinstance(function, library.BasicTransform | library.BaseCompose)


@contextmanager
def seeded_albumentations(function: Any, seed: int) -> Iterator[None]:
    """Each transform of albumentations has two generators of its own."""
    parts = [part for part in parts_of(function) if is_albumentations(part)]
    with ExitStack() as restore:
        if parts:
            # `set_random_seed` would give each step the same numbers, and so the same decisions.
            shared = np.random.default_rng(seed), random.Random(seed)
            for part in reversed(parts):  # A composition is then restored before its steps.
                restore.callback(part.set_random_state, part.random_generator, part.py_random)
                part.set_random_state(*shared)
        yield


class _PythonRandom:
    """Keeps other threads off the generator behind the functions of the module `random`.

    Dask's own threads call those at any time, which would change what a seeded callable draws.
    """

    def __init__(self) -> None:
        self._owner: int | None = None
        self._spare = random.Random()
        self._names = [name for name in random.__all__ if hasattr(self._spare, name)]

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Within this, the calls of every other thread go to a spare generator."""
        functions = {name: getattr(random, name) for name in self._names}
        earlier_owner = self._owner
        self._owner = threading.get_ident()
        for name, function in functions.items():
            setattr(random, name, partial(self._call, name, function))
        try:
            yield
        finally:
            for name, function in functions.items():
                setattr(random, name, function)
            self._owner = earlier_owner

    def _call(self, name: str, original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if self._owner in (None, threading.get_ident()):
            return original(*args, **kwargs)
        return getattr(self._spare, name)(*args, **kwargs)


_PYTHON_RANDOM = _PythonRandom()
