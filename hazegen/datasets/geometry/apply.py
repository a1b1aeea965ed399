"""Moving the images of a sample, and every raster that lies on them, by one transform.

A map of pixel positions goes through the transform too. It shows where each pixel came from, so
rasters of any type can follow, and what is padding.
"""

import copy
import random
from collections.abc import Callable, Container
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torchvision import tv_tensors
from torchvision.transforms import v2

from hazegen._core.generators import PYTHON_RANDOM, current_generator, drawing_from
from hazegen._core.warning import warn
from hazegen.datasets.geometry.coordinates import (
    check_none_unmoved,
    find_coordinates,
    with_plain_coordinates,
    with_typed_coordinates,
)
from hazegen.datasets.geometry.padding import blends_padding, with_blended_edge, with_plain_fill
from hazegen.datasets.geometry.rasters import as_raster, check_only_rasters, gathered, lies_on
from hazegen.errors import HazegenError, InputError
from hazegen.transforms.adapters.calling import from_albumentations, to_albumentations
from hazegen.transforms.adapters.seeding import is_albumentations, seeded_albumentations
from hazegen.transforms.inputs.binding import parts_of

Geometry = Callable[[Any], Any]
NamedImages = dict[str, Tensor]

_POSITIONS = "hazegen positions"
# Values that no fill is likely to have.
_FRACTION = 0.25
_MARKER = 0.3183
# Interpolation between equal values changes them by rounding alone.
_MARKER_TOLERANCE = 1e-4
# From this position on, float32 cannot hold `_FRACTION` beside it.
_FLOAT32_POSITIONS = 1 << 22
# These take one image at a time: kornia's transforms, and those of torchvision before v2.
_SINGLE_IMAGE_MODULES = ("kornia", "torchvision.transforms.transforms")


class _Moved(NamedTuple):
    images: NamedImages
    fields: dict[str, Any]
    origin: Tensor | None
    """For each pixel, the flat index that it came from, or -1 for padding. None if unknown."""


_Way = Callable[[Geometry, NamedImages, dict[str, Any]], _Moved]


def apply_geometry(
    geometry: Geometry,
    images: NamedImages,
    fields: dict[str, Any],
    seed: int,
    kept: Container[str] | None = None,
) -> tuple[NamedImages, dict[str, Any]]:
    """Move the images, and the rasters, boxes and points among the fields, alike.

    Padding becomes NaN in the images, and 0 in other rasters unless the transform fills them.

    Args:
        seed: For a transform that draws from Python's generator. Others draw from torch's.
        kept: The fields that the user will get, if not all. Other boxes may stay behind.
    """
    size = tuple(_size_of(images))
    fields = tree_map(lambda value: as_raster(value, size), fields)
    if isinstance(fields.get("mask"), Tensor) and fields["mask"].shape[-2:] == size:
        fields["mask"] = tv_tensors.Mask(fields["mask"])
    if not is_albumentations(geometry):
        geometry = with_plain_fill(geometry)
    # Those of torchvision draw from torch alone, and keep no state, so threads need not wait.
    with nullcontext() if _is_of_torchvision(geometry) else PYTHON_RANDOM.seeded(seed):
        way, (results, others, origin) = _move_with_coordinates(geometry, images, fields, kept)
    if origin is None:
        return results, others
    if (origin < 0).any():
        results = {
            name: image.masked_fill(origin < 0, torch.nan) for name, image in results.items()
        }

    def follow(value: Any) -> Any:
        # The other ways have moved torchvision's own types of raster already.
        has_moved = way is not _one_by_one and isinstance(value, tv_tensors.TVTensor)
        if has_moved or not lies_on(value, size):
            return value
        return gathered(value, origin, size)

    return results, tree_map(follow, others)


def _size_of(images: NamedImages) -> torch.Size:
    return next(iter(images.values())).shape[-2:]


def _move_with_coordinates(
    geometry: Geometry, images: NamedImages, fields: dict[str, Any], kept: Container[str] | None
) -> tuple[_Way, _Moved]:
    """Move a sample with its plain boxes and points, and refuse any that are left behind."""
    size = tuple(_size_of(images))
    own_fields = _box_fields(geometry) if is_albumentations(geometry) else []
    others = {name: value for name, value in fields.items() if name not in own_fields}
    found = find_coordinates(others, size)
    if not found:
        return _first_that_works(geometry, images, fields)

    moves_boxes = _ways_to_apply(geometry) == [_together]
    movable = {path: each for path, each in found.items() if moves_boxes and each.format}
    way, moved = _first_that_works(geometry, images, with_typed_coordinates(fields, movable, size))
    moved = moved._replace(fields=with_plain_coordinates(moved.fields, movable))
    returned = {name: value for name, value in others.items() if kept is None or name in kept}
    rest = {
        path: each for path, each in find_coordinates(returned, size).items() if path not in movable
    }
    if rest and _may_have_moved(images, moved):
        may_be_handled = way is _together and not _is_of_torchvision(geometry)
        check_none_unmoved(rest, moved.fields, size, may_be_handled=may_be_handled)
    return way, moved


def _may_have_moved(images: NamedImages, moved: _Moved) -> bool:
    """Tell whether any pixel has another place now, or another value if places are unknown."""
    name, image = next(iter(images.items()))
    if moved.origin is None:
        return not torch.equal(moved.images[name].nan_to_num(), image.nan_to_num())
    height, width = image.shape[-2:]
    return not torch.equal(moved.origin, torch.arange(height * width).view(height, width))


def _first_that_works(
    geometry: Geometry, images: NamedImages, fields: dict[str, Any]
) -> tuple[_Way, _Moved]:
    errors = []
    for way in _ways_to_apply(geometry):
        try:
            return way, way(geometry, images, fields)
        except HazegenError:
            raise
        except Exception as error:
            errors.append(error)
    height, width = _size_of(images)
    raise InputError(
        f"The geometry failed on an image of {height} x {width} pixels: {errors[0]}. It "
        "must be a transform of torchvision, kornia or albumentations, or a function of one "
        "(C, H, W) tensor."
    ) from errors[0]


def _ways_to_apply(geometry: Geometry) -> list[_Way]:
    if is_albumentations(geometry):
        return [_by_albumentations]
    steps = [part for part in parts_of(geometry) if not hasattr(part, "transforms")]
    if any(type(step).__module__.startswith(_SINGLE_IMAGE_MODULES) for step in steps):
        return [_one_by_one]
    if _is_v2(geometry):
        return [_together]
    return [_together, _one_by_one]  # A user's own function may take a sample or one image.


def _is_of_torchvision(geometry: Geometry) -> bool:
    """Tell whether a geometry holds nothing but the built-in transforms of torchvision v2."""
    steps = [type(part) for part in parts_of(geometry)]
    is_built_in = all(step.__module__.startswith(v2.__name__) for step in steps)
    return is_built_in and v2.Lambda not in steps


def _is_v2(geometry: Geometry) -> bool:
    return all(
        isinstance(part, v2.Transform) or hasattr(part, "transforms") for part in parts_of(geometry)
    )


def _together(geometry: Geometry, images: NamedImages, fields: dict[str, Any]) -> _Moved:
    """Move the images and the fields in one call, as torchvision v2 takes a sample."""
    (first, image), *others = images.items()
    height, width = image.shape[-2:]
    exact = torch.float32 if height * width < _FLOAT32_POSITIONS else torch.float64
    positions = torch.arange(height * width, dtype=exact).view(height, width) + _FRACTION
    sent = {name: tv_tensors.Image(each) for name, each in others}
    sent[_POSITIONS] = tv_tensors.Mask(positions)
    result, returned = geometry((tv_tensors.Image(image), fields | sent))
    returned = dict(returned)
    results = {first: result} | {name: returned.pop(name) for name, _ in others}
    results = {name: each.as_subclass(Tensor).contiguous() for name, each in results.items()}
    places = returned.pop(_POSITIONS, sent[_POSITIONS])
    if places is sent[_POSITIONS] and not _is_v2(geometry):
        # A user's function has left the positions alone, so nothing else can follow the image.
        outcome = _Moved(results, returned, None)
        if not torch.equal(result.nan_to_num(), image.nan_to_num()):
            _check_none_left_behind(images, fields, outcome)
        return outcome
    places = places.as_subclass(Tensor)
    padding = places.frac() != _FRACTION
    if blends_padding(geometry) and padding.any():
        padding = with_blended_edge(padding)
    return _Moved(results, returned, places.long().masked_fill(padding, -1))


def _check_none_left_behind(images: NamedImages, fields: dict[str, Any], outcome: _Moved) -> None:
    """Refuse a geometry that leaves a further image unmoved, and warn of unmoved rasters.

    Call this only once the first image has changed.
    """
    _, *others = images
    if any(outcome.images[name].data_ptr() == images[name].data_ptr() for name in others):
        raise InputError("The geometry moves one image of a pair alone; use a v2 transform.")
    size = tuple(_size_of(images))
    unmoved = [
        name
        for name, value in outcome.fields.items()
        if value is fields.get(name) and lies_on(value, size)
    ]
    if unmoved:
        warn(f"The geometry changed the image, but not {unmoved}.")


def _one_by_one(geometry: Geometry, images: NamedImages, fields: dict[str, Any]) -> _Moved:
    """Move each image in a call of its own, drawing the same random numbers for each.

    This suits a transform that takes only one image.
    """
    height, width = _size_of(images)
    check_only_rasters(fields, (height, width))
    start = current_generator().get_state()
    generator = torch.Generator()
    python_state = random.getstate()

    def again(image: Tensor) -> Tensor:
        generator.set_state(start)
        random.setstate(python_state)
        with drawing_from(generator):
            result = geometry(image)
        return result.reshape(result.shape[-3:]).contiguous()

    results = {name: again(image) for name, image in images.items()}
    # The positions go as an RGB image in [0, 1]. Its third band shows what is padding.
    rows, columns = torch.meshgrid(
        torch.arange(height) / height, torch.arange(width) / width, indexing="ij"
    )
    rows, columns, marker = again(torch.stack([rows, columns, torch.full_like(rows, _MARKER)]))
    current_generator().set_state(generator.get_state())
    inside = (marker - _MARKER).abs() < _MARKER_TOLERANCE
    if not inside.any():
        raise InputError(
            "The geometry changes values, or shows nothing but padding. Change colours with a "
            "torchvision v2 transform, which leaves labels alone."
        )
    origin = (rows * height).round().clamp(0, height - 1).long() * width
    origin += (columns * width).round().clamp(0, width - 1).long()
    return _Moved(results, fields, origin.masked_fill(~inside, -1))


def _by_albumentations(geometry: Any, images: NamedImages, fields: dict[str, Any]) -> _Moved:
    """Move the images and the fields with a transform of albumentations.

    The positions go as masks, which changes of colour leave alone.
    """
    size = _size_of(images)
    check_only_rasters(fields, size)
    fields = tree_map(_as_plain_tensor, fields)
    targets = {name: fields[name] for name in _box_fields(geometry) if name in fields}
    targets = tree_map(lambda value: value.numpy() if isinstance(value, Tensor) else value, targets)
    targets["masks"] = np.indices(size, np.float32) + _FRACTION
    # The mask goes too, as a transform may crop round its labels, or pad it with an ignored one.
    mask = fields.get("mask")
    if isinstance(mask, Tensor) and mask.shape in (size, (1, *size)):
        targets["mask"] = mask.reshape(size).float().numpy()

    # Each image goes in a call of its own, with the same seed.
    seed = int(torch.randint(1 << 62, ()))
    results = {}
    for name, image in images.items():
        with seeded_albumentations(geometry, seed):
            returned = geometry(image=to_albumentations(image), **copy.deepcopy(targets))
        results[name] = from_albumentations(returned["image"])

    fields |= {name: returned[name] for name in _box_fields(geometry) if name in fields}
    if isinstance(mask, Tensor) and "mask" in targets:
        labels = torch.from_numpy(np.array(np.asarray(returned["mask"]))).to(mask.dtype)
        fields["mask"] = tv_tensors.Mask(labels.reshape(*mask.shape[:-2], *labels.shape))
    return _Moved(results, fields, _origin_from_masks(geometry, returned["masks"], size))


def _origin_from_masks(geometry: Any, masks: Any, size: tuple[int, ...]) -> Tensor:
    """Compute `_Moved.origin` from the maps of rows and columns that albumentations has moved."""
    height, width = size
    rows, columns = (torch.from_numpy(np.asarray(each).copy()) for each in masks)
    padding = (rows.frac() != _FRACTION) | (columns.frac() != _FRACTION)
    if any(getattr(part, "interpolation", 0) for part in parts_of(geometry)):  # 0 is the nearest.
        padding = with_blended_edge(padding)
    origin = rows.long().clamp(0, height - 1) * width + columns.long().clamp(0, width - 1)
    return origin.masked_fill(padding, -1)


def _box_fields(geometry: Any) -> list[str]:
    """List the names of the boxes, keypoints and labels that a `Compose` is set up to move."""
    names = []
    for processor in geometry.processors.values():
        names += [*processor.data_fields, *(processor.params.label_fields or ())]
    return names


def _as_plain_tensor(value: Any) -> Any:
    return value.as_subclass(Tensor) if isinstance(value, tv_tensors.TVTensor) else value
