"""Looking into the Datasets that wrap others."""

from collections.abc import Iterator, Sized
from typing import Any

from torch.utils.data import Dataset


def datasets_in(dataset: Any, *, under_any_name: bool = False) -> Iterator[Any]:
    """Yield a Dataset, and those within it at any depth.

    A wrapper is known by a `dataset`, as a Subset has, or by `datasets`, as a ConcatDataset has.

    Args:
        under_any_name: Look in its other attributes too. What they hold need not give its items.
    """
    waiting = [dataset]
    seen = set()
    while waiting:
        current = waiting.pop()
        if id(current) not in seen:
            seen.add(id(current))
            yield current
            waiting += reversed(_parts_of(current, under_any_name))


def sources_of(dataset: Any) -> Iterator[Any]:
    """Yield the Datasets within this one that wrap no other, or else this one."""
    return (each for each in datasets_in(dataset) if not _parts_of(each, under_any_name=False))


def _parts_of(dataset: Any, under_any_name: bool) -> list[Any]:
    held = [dataset.dataset] if hasattr(dataset, "dataset") else getattr(dataset, "datasets", [])
    if not isinstance(held, list | tuple):
        held = []
    parts = [part for part in held if hasattr(part, "__getitem__") and not isinstance(part, str)]
    if under_any_name:
        attributes = getattr(dataset, "__dict__", {}).values()
        parts += [value for value in attributes if isinstance(value, Dataset)]
    return parts


def has_integer_index(images: Any) -> bool:
    """Tell a sequence or an ordinary Dataset from one of TorchGeo, which is indexed by place."""
    return isinstance(images, Sized) and not hasattr(images, "res")


def spaced_indices(images: Any, count: int) -> range:
    """Return up to `count` indices from all over a Dataset; none if it is indexed by place."""
    if not has_integer_index(images):
        return range(0)
    return range(0, len(images), len(images) // count + 1)
