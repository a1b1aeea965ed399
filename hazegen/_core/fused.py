"""Fused CPU kernels: when one may stand in for the torch code that defines it, and loading it."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any

import platformdirs
import torch
from torch import Tensor

import hazegen
from hazegen._core.warning import warn


def are_plain(*tensors: Tensor) -> bool:
    """Tell whether the tensors are float32 on a CPU, and nothing traces or differentiates them."""
    return (
        not torch.compiler.is_compiling()
        and all(type(t) is Tensor and t.is_cpu and t.dtype is torch.float32 for t in tensors)
        and not any(t.requires_grad for t in tensors)
        and not torch._C._are_functorch_transforms_active()
        and not torch.jit.is_tracing()
    )


@cache
def load_kernels(module: str) -> Any:
    """Compile the functions in a module's `SIGNATURES`; None without a working numba.

    The first call on a machine takes some seconds.
    """
    try:
        import numba

        signatures = importlib.import_module(module).SIGNATURES
    except (ImportError, OSError):
        return None
    if getattr(numba.config, "DISABLE_JIT", False):
        return None
    # The cache may be damaged, or there may be no folder to write it in.
    for use_cache, rebuild in ((True, False), (True, True), (False, False)):
        # No threads of their own, which would not survive a fork.
        options: dict[str, Any] = {"cache": use_cache, "nogil": True, "error_model": "numpy"}
        try:
            with _user_cache(numba.config):
                if rebuild:
                    for function in signatures:
                        numba.njit(**options)(function).recompile()  # This empties its cache.
                return SimpleNamespace(
                    **{f.__name__: numba.njit(kind, **options)(f) for f, kind in signatures.items()}
                )
        except Exception as error:
            problem = error
    warn(f"Some work is slower, as numba failed: {problem}")
    return None


@contextmanager
def _user_cache(config: Any) -> Iterator[None]:
    """Point numba at the user's cache folder within the block, unless a folder is already set.

    Beside the source, a cache outlives `pip uninstall`, and its folders hide a later install.
    """
    stated = config.CACHE_DIR
    config.CACHE_DIR = stated or platformdirs.user_cache_dir("hazegen", False, hazegen.__version__)
    try:
        yield
    finally:
        config.CACHE_DIR = stated
