"""Taking apart the items of a user's Dataset, and finding the `ImageTiles` behind them."""

import bisect
import copy
from collections.abc import Mapping, Sized
from typing import Any

import PIL.Image
from torch.utils.data import ConcatDataset, Subset

from hazegen import io
from hazegen.datasets.tiles import ImageTiles
from hazegen.errors import InputError
from hazegen.options import ReadOptions


def split_item(item: Any, image_key: str) -> tuple[Any, dict[str, Any]]:
    """The image, and the fields that go into the sample."""
    if isinstance(item, Mapping):
        if image_key not in item:
            raise InputError(f"An item has the keys {list(item)}; name the image's with image_key.")
        fields = dict(item)
        return fields.pop(image_key), fields
    if isinstance(item, io.Image) or not isinstance(item, tuple | list):
        return item, {}
    image, *rest = item
    if not rest:
        return image, {}
    if len(rest) > 1:
        return image, {"label": rest}
    if isinstance(rest[0], Mapping):
        return image, dict(rest[0])
    return image, {"label": rest[0]}


def label_is_mask(item: Any, fields: dict[str, Any], size: tuple[int, ...]) -> bool:
    """Whether the item is an (image, target) pair whose target is a label image of this size."""
    if not isinstance(item, tuple | list) or fields.keys() != {"label"}:
        return False
    if isinstance(item[1], Mapping):  # It has named the field itself.
        return False
    target = fields["label"]
    return isinstance(target, PIL.Image.Image) or tuple(getattr(target, "shape", ()))[-2:] == size


def has_integer_index(images: Any) -> bool:
    """False for a dataset of TorchGeo, which is indexed by place."""
    return isinstance(images, Sized) and not hasattr(images, "res")


def tile_info(images: Any, index: Any) -> io.ImageInfo | None:
    """What is known of an item that comes from `ImageTiles`."""
    tiles, index = source_of(images, index)
    return tiles.location(index).info if isinstance(tiles, ImageTiles) else None


def source_of(images: Any, index: Any) -> tuple[Any, Any]:
    """The Dataset within any Subset or ConcatDataset that gives this item, and its index there."""
    if isinstance(images, Subset):
        return source_of(images.dataset, images.indices[index])
    if isinstance(images, ConcatDataset):
        number = bisect.bisect_right(images.cumulative_sizes, index)
        start = images.cumulative_sizes[number - 1] if number else 0
        return source_of(images.datasets[number], index - start)
    return images, index


def read_as(images: Any, recipe: ReadOptions | None) -> Any:
    """The images, or a copy whose `ImageTiles` take their sensor and scale from a recipe."""
    if isinstance(images, ImageTiles):
        return images._read_as(recipe)
    if isinstance(images, Subset):
        if (inner := read_as(images.dataset, recipe)) is not images.dataset:
            images = copy.copy(images)
            images.dataset = inner
    elif isinstance(images, ConcatDataset):
        parts = [read_as(part, recipe) for part in images.datasets]
        if any(new is not old for new, old in zip(parts, images.datasets, strict=True)):
            images = copy.copy(images)
            images.datasets = parts
    return images
