"""Telling the images of a sample from its masks, boxes and labels.

A sample is flattened into leaves, and `chosen` says of each leaf whether it is an image.
"""

from typing import Any

import numpy as np
import PIL.Image
from torch import Tensor
from torch.utils._pytree import tree_flatten
from torchvision import tv_tensors


def _is_plain_tensor(value: Any) -> bool:
    return isinstance(value, Tensor) and not isinstance(value, tv_tensors.TVTensor)


def is_plain_image(value: Any) -> bool:
    return _is_plain_tensor(value) and value.ndim >= 2


def with_arrays(leaves: list[Any], chosen: list[bool]) -> list[bool]:
    """Choose the leaves that are images, counting arrays as well as plain tensors.

    torchvision takes the first plain tensor for the image. Here an array may be that too.
    """
    picked = [place for place, is_image in enumerate(chosen) if is_image]
    arrays = [
        place
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, np.ndarray) and leaf.ndim >= 2
    ]
    if not arrays or not all(_is_plain_tensor(leaves[place]) for place in picked):
        return chosen
    # Masks and boxes have two axes, so the first with more is the image, if there is one.
    image = max(sorted(picked + arrays), key=lambda place: leaves[place].ndim > 2)
    return [place == image for place in range(len(leaves))]


def prefer_image_key(sample: Any, leaves: list[Any], chosen: list[bool]) -> list[bool]:
    """Choose a dict's "image", if there is one, and the leaves whose type says they are images."""
    named = [
        key == "image" and isinstance(leaf, Tensor | np.ndarray | PIL.Image.Image)
        for key, leaf in zip(_keys(sample, None), leaves, strict=True)
    ]
    if not any(named):
        return chosen
    typed = (isinstance(leaf, tv_tensors.Image | tv_tensors.Video) for leaf in leaves)
    return [by_name or by_type for by_name, by_type in zip(named, typed, strict=True)]


def _keys(sample: Any, key: Any) -> list[Any]:
    """List, for each leaf, the key under which it lies in its nearest dict."""
    if isinstance(sample, dict) and not tree_flatten(sample)[1].is_leaf():
        return [each for name, value in sample.items() for each in _keys(value, name)]
    if isinstance(sample, list | tuple) and not tree_flatten(sample)[1].is_leaf():
        return [each for value in sample for each in _keys(value, key)]
    return [key] * len(tree_flatten(sample)[0])
