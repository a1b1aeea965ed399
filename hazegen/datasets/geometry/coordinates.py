"""The boxes and points of a sample that are plain tensors, arrays or lists.

Only a name and a shape say what these are. Where that settles the format, they go through a v2
transform in torchvision's own types.
"""

import re
from collections.abc import Hashable
from enum import Enum, auto
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import MappingKey, tree_leaves_with_path, tree_map_with_path
from torchvision import tv_tensors

from hazegen._core.warning import warn
from hazegen.datasets.geometry.rasters import lies_on
from hazegen.errors import InputError

_Path = tuple[Hashable, ...]

# Such as "boxes", "gt_bboxes", "bbox_xywh" and "keypoints", but not "box_labels".
_NAME = re.compile(r"(\w+_)?(b?box(es)?|(key)?points)(_[cxywh]{2,})?")
# Before version 0.23, torchvision has no points, and clamps every box to the image.
_CAN_MOVE_POINTS = hasattr(tv_tensors, "KeyPoints")


class _Format(Enum):
    XYXY = auto()
    CORNERS = auto()
    """The (x, y) of each corner of an oriented box."""
    KEYPOINTS = auto()


class Coordinates(NamedTuple):
    """One field of boxes or points."""

    name: str
    given: Tensor | np.ndarray | list[Any] | tuple[Any, ...]
    values: Tensor
    """A copy of `given`, in float64."""
    format: _Format | None
    """None if it is not certain."""


def find_coordinates(fields: dict[str, Any], size: tuple[int, ...]) -> dict[_Path, Coordinates]:
    """Find the plain boxes and points among the fields, at any depth."""
    found: dict[_Path, Coordinates] = {}
    for path, value in tree_leaves_with_path(fields, is_leaf=_is_list_of_numbers):
        name = [str(step.key) for step in path if isinstance(step, MappingKey)][-1]
        if not (_NAME.fullmatch(name) and _is_plain(value)):
            continue
        values = _as_float64(value)
        is_count = values.shape[-1:] in ((), (1,))  # Such as "num_boxes".
        if not (is_count or lies_on(values, size)):
            found[path] = Coordinates(name, value, values, _format_of(name, values))
    return found


def _is_list_of_numbers(value: Any) -> bool:
    """Tell whether a value is a row of numbers, or a list of such rows of one length."""
    if not isinstance(value, list | tuple) or not value:
        return False
    if all(isinstance(each, Real) for each in value):
        return True
    return all(map(_is_list_of_numbers, value)) and len(set(map(np.shape, value))) == 1


def _is_plain(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "uif"
    if isinstance(value, Tensor):
        return not isinstance(value, tv_tensors.TVTensor)
    return _is_list_of_numbers(value)


def _as_float64(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.to("cpu", torch.float64, copy=True)
    return torch.from_numpy(np.array(value, np.float64))


def _format_of(name: str, values: Tensor) -> _Format | None:
    """Return the format that the name and the shape imply, unless the values contradict it."""
    # An image with no objects may have a tensor shaped (0,).
    columns = values.shape[-1] or 4
    if name.endswith("_xyxy") and columns == 4:  # TorchGeo's name.
        return _Format.XYXY
    if _are_normalised(values):
        return None
    if name == "boxes" and columns == 4:  # The name that torchvision's detectors take.
        boxes = values.reshape(-1, 4)
        return _Format.XYXY if (boxes[:, 2:] >= boxes[:, :2]).all() else None
    if not _CAN_MOVE_POINTS:
        return None
    # TorchGeo's DOTA has the first of these shapes, and its FAIR1M the second.
    if "box" in name and values.shape[1:] in ((8,), (4, 2)):
        return _Format.CORNERS
    if name == "keypoints" and columns == 2:
        return _Format.KEYPOINTS
    return None


def _are_normalised(values: Tensor) -> bool:
    """Tell whether coordinates are fractions of the image's size, as YOLO's and DETR's are."""
    return bool((values.abs() <= 1).all() and values.frac().any())


def with_typed_coordinates(
    fields: dict[str, Any], movable: dict[_Path, Coordinates], size: tuple[int, ...]
) -> dict[str, Any]:
    """Return the fields with these coordinates in the types that a v2 transform moves."""

    def typed(path: _Path, value: Any) -> Any:
        return _typed(movable[path], size) if path in movable else value

    return tree_map_with_path(typed, fields, is_leaf=_is_list_of_numbers)


def _typed(coordinates: Coordinates, size: tuple[int, ...]) -> Tensor:
    values = coordinates.values.float()
    if coordinates.format is _Format.XYXY:
        return tv_tensors.BoundingBoxes(values.reshape(-1, 4), format="XYXY", canvas_size=size)
    if coordinates.format is _Format.KEYPOINTS:
        return tv_tensors.KeyPoints(values, canvas_size=size)
    # Each corner goes as a box of no size. torchvision's rotated boxes must be rectangles, and its
    # keypoints count from the centre of the first pixel, whereas boxes count from its edge.
    boxes = values.reshape(-1, 2).repeat(1, 2)
    return tv_tensors.BoundingBoxes(boxes, format="XYXY", canvas_size=size, clamping_mode=None)


def with_plain_coordinates(
    fields: dict[str, Any], movable: dict[_Path, Coordinates]
) -> dict[str, Any]:
    """Return the moved fields with these coordinates in the class, type and layout they had."""

    def plain(path: _Path, value: Any) -> Any:
        return _plain(value, movable[path]) if path in movable else value

    return tree_map_with_path(plain, fields, is_leaf=_is_list_of_numbers)


def _plain(moved: Tensor, before: Coordinates) -> Any:
    given = before.given
    if before.values.numel() == 0:
        return given
    values = moved.as_subclass(Tensor)
    if before.format is _Format.CORNERS:
        if values.numel() != 2 * before.values.numel():
            raise InputError(
                f"The geometry removes boxes, which it cannot do for the oriented {before.name!r}. "
                "Leave out that step, such as SanitizeBoundingBoxes."
            )
        values = values[:, :2]
    # The geometry may have removed some rows.
    values = values.reshape(-1, *before.values.shape[1:])
    if isinstance(given, Tensor):
        return (values if given.is_floating_point() else values.round()).to(given)
    if isinstance(given, np.ndarray):
        return (values if given.dtype.kind == "f" else values.round()).numpy().astype(given.dtype)
    return values.tolist()


def check_none_unmoved(
    expected: dict[_Path, Coordinates],
    fields: dict[str, Any],
    size: tuple[int, ...],
    *,
    may_be_handled: bool,
) -> None:
    """Refuse boxes and points that are as they were. Call this only once the image has moved.

    Args:
        may_be_handled: A user's own function has seen them, so they only get a warning.
    """
    for path, after in find_coordinates(fields, size).items():
        before = expected.get(path)
        if before is None or before.values.numel() == 0:
            continue
        if not torch.equal(before.values.nan_to_num(), after.values.nan_to_num()):
            continue
        # A single row may be the image's own bounds on the ground, which rightly stay.
        may_be_bounds = before.format is None and before.values.ndim == 1
        if not (may_be_handled or may_be_bounds):
            raise InputError(_left_behind(before))
        warn(_left_behind(before))


def _left_behind(coordinates: Coordinates) -> str:
    if coordinates.format is None:
        cause = "whose format is not certain"
        remedy = (
            "Give them in pixels as tv_tensors.BoundingBoxes or KeyPoints, with a torchvision v2 "
            "transform"
        )
    else:
        cause = "which this kind of transform does not move"
        remedy = "Use a torchvision v2 transform"
    return (
        f"The geometry changed the image, but not the boxes or points in {coordinates.name!r}, "
        f'{cause}. {remedy}; or name them "bboxes" or "keypoints", for an albumentations Compose '
        "with bbox_params or keypoint_params. If they are not to move, rename them or leave them "
        "out of the item."
    )
