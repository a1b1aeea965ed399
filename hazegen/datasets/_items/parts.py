"""Taking apart the items of a user's Dataset."""

import os
from collections.abc import Mapping
from typing import Any

import PIL.Image
from torch import Tensor
from torchvision import tv_tensors

from hazegen import io
from hazegen.errors import InputError


def split_item(item: Any, image_key: str) -> tuple[Any, dict[str, Any]]:
    """Split an item into its image and the fields that go into the sample."""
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
    """Tell whether an item is an (image, target) pair with a label image of this size."""
    if not isinstance(item, tuple | list) or fields.keys() != {"label"}:
        return False
    if isinstance(item[1], Mapping):  # It has named the field itself.
        return False
    target = fields["label"]
    return isinstance(target, PIL.Image.Image) or tuple(getattr(target, "shape", ()))[-2:] == size


def checked_mask(given: Any, clean: Tensor, index: Any) -> tv_tensors.Mask:
    """Read an item's mask if it is a path, and refuse one that has not the size of its image."""
    if isinstance(given, str | os.PathLike):
        given = io.read_mask(given)
    mask = tv_tensors.Mask(given)
    if mask.shape[-2:] != clean.shape[-2:]:
        raise InputError(
            f"The mask of item {index} is {tuple(mask.shape)}, but its image is "
            f"{tuple(clean.shape)}; give masks of the images' size."
        )
    return mask
