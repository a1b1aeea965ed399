"""Looking inside composed transforms, whichever library composed them."""

from collections.abc import Iterator
from typing import Any

from torch import nn


def parts_of(transform: Any) -> Iterator[Any]:
    """The transform, and all that it holds, at any depth."""
    yield transform
    children = list(transform.children()) if isinstance(transform, nn.Module) else []
    if isinstance(held := getattr(transform, "transforms", None), list | tuple):
        children += held
    for child in children:
        yield from parts_of(child)
