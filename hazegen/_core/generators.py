"""Seeding the global generators for one thread, while other threads go on drawing from them.

torchvision, kornia and users' own code take no generator. With one thread, the global one is seeded
and then restored. With more, that would disturb them all, so the draws are sent elsewhere.
"""

import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.data import get_worker_info

from hazegen._core.threads import Lock, is_main_thread

SHARED_STATE = Lock()
"""Held while code runs that keeps its randomness in a global or in a shared transform."""

_TAKE_A_GENERATOR = frozenset({
    "rand", "randn", "randint", "randperm", "normal", "bernoulli", "binomial", "multinomial",
    "poisson", "_standard_gamma", "_sample_dirichlet", "bernoulli_", "cauchy_", "exponential_",
    "geometric_", "log_normal_", "normal_", "random_", "uniform_",
})  # fmt: skip
# Older releases of torch give these no generator, but the method that each calls has one.
_FILL_A_NEW_TENSOR = {"rand_like": "uniform_", "randn_like": "normal_", "randint_like": "random_"}
_TAKE_NO_GENERATOR = ("dropout", "alpha_dropout", "feature_", "gumbel_softmax", "rrelu")


def _is_alone() -> bool:
    """Tell whether no other thread can draw. That of a DataLoader's worker only sends results."""
    return threading.active_count() == 1 or (is_main_thread() and get_worker_info() is not None)


class _OwnGenerator(threading.local):
    generator: Generator | None = None


_OWN = _OwnGenerator()


def current_generator() -> Generator:
    """Return the generator that torch's functions use in this thread when they are given none."""
    return _OWN.generator or torch.default_generator


@contextmanager
def drawing_from(generator: Generator) -> Iterator[None]:
    """Make torch's draws on the CPU, in this thread, continue and advance `generator`."""
    if _OWN.generator is None and _is_alone():
        with _in_place_of_global(generator):
            yield
        return
    outer = _OWN.generator
    _OWN.generator = generator
    try:
        with nullcontext() if outer else _Redirection(), _SEEDING_BY_THREAD.installed():
            yield
    finally:
        _OWN.generator = outer


@contextmanager
def _in_place_of_global(generator: Generator) -> Iterator[None]:
    state = torch.default_generator.get_state()
    torch.default_generator.set_state(generator.get_state())
    try:
        yield
    finally:
        generator.set_state(torch.default_generator.get_state())
        torch.default_generator.set_state(state)


class _Redirection(TorchFunctionMode):
    """Gives torch's random functions the thread's own generator. A mode concerns one thread."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        is_random = name in _TAKE_A_GENERATOR or name in _FILL_A_NEW_TENSOR
        if is_random and _uses_global_generator(args, kwargs):
            return _draw(function, name, args, kwargs)
        if name.startswith(_TAKE_NO_GENERATOR):
            with SHARED_STATE, _in_place_of_global(current_generator()):
                return function(*args, **kwargs)
        return function(*args, **kwargs)


def _uses_global_generator(args: Any, kwargs: dict[str, Any]) -> bool:
    values = [*args, *kwargs.values()]
    if any(isinstance(each, Generator) and each is not torch.default_generator for each in values):
        return False
    tensors = (each.device for each in values if isinstance(each, Tensor))
    device = kwargs.get("device") or next(tensors, None) or torch.get_default_device()
    return torch.device(device).type == "cpu"


def _draw(function: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    args = [each for each in args if not isinstance(each, Generator)]
    kwargs = {key: value for key, value in kwargs.items() if key != "generator"}
    if name not in _FILL_A_NEW_TENSOR:
        return function(*args, **kwargs, generator=current_generator())
    like, *limits = args or [kwargs.pop("input")]
    limits += [kwargs.pop(key) for key in ("low", "high") if key in kwargs]
    needs_gradient = kwargs.pop("requires_grad", False)
    fill = getattr(torch.empty_like(like, **kwargs), _FILL_A_NEW_TENSOR[name])
    return fill(*limits, generator=current_generator()).requires_grad_(needs_gradient)


class _SeedingByThread:
    """Stands in for the generator behind `torch.manual_seed` and `torch.set_rng_state`.

    A Dataset often calls those to give an image and its mask the same draw, so they must reach
    the generator that its thread draws from.
    """

    def __init__(self) -> None:
        self._users = 0
        self._lock = Lock()

    def __getattr__(self, name: str) -> Any:
        return getattr(current_generator(), name)

    @contextmanager
    def installed(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            vars(torch.random)["default_generator"] = self
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    vars(torch.random)["default_generator"] = torch.default_generator


_SEEDING_BY_THREAD = _SeedingByThread()


class _ModuleGenerator:
    """The generator behind the functions of the module `random` or `numpy.random`.

    Code may have imported those functions by name, so it is this generator that must be seeded.
    Other threads meanwhile continue their sequence on a spare one.
    """

    def __init__(self, module: ModuleType, spare: Any, getter: str, setter: str) -> None:
        self._module = module
        self._spare = spare
        self._getter = getter
        self._setter = setter
        self._names = [name for name in module.__all__ if hasattr(spare, name)]
        self._owner: int | None = None
        self._handover = Lock()

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        with SHARED_STATE, self._reserved():
            state = getattr(self._module, self._getter)()
            self._module.seed(seed)
            try:
                yield
            finally:
                getattr(self._module, self._setter)(state)

    def _reserved(self) -> AbstractContextManager[None]:
        return nullcontext() if self._owner or _is_alone() else self._others_on_spare()

    @contextmanager
    def _others_on_spare(self) -> Iterator[None]:
        functions = {name: getattr(self._module, name) for name in self._names}
        with self._handover:
            for name, function in functions.items():
                setattr(self._module, name, partial(self._call, name, function))
            time.sleep(0)  # A thread that was interrupted within a draw can finish it.
            getattr(self._spare, self._setter)(functions[self._getter]())
            self._owner = threading.get_ident()
        try:
            yield
        finally:
            with self._handover:
                functions[self._setter](getattr(self._spare, self._getter)())
                self._owner = None
                vars(self._module).update(functions)

    def _call(self, name: str, original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        with self._handover:
            is_displaced = self._owner not in (None, threading.get_ident())
            function = getattr(self._spare, name) if is_displaced else original
            return function(*args, **kwargs)


PYTHON_RANDOM = _ModuleGenerator(random, random.Random(), "getstate", "setstate")
NUMPY_RANDOM = _ModuleGenerator(np.random, np.random.RandomState(), "get_state", "set_state")
