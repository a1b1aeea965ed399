"""One array that holds many patches, as (N, C, H, W) or (N, H, W, C), and the names of those."""

from collections.abc import Iterable
from pathlib import Path

from hazegen._core.files import PART_MARK, holder_of
from hazegen.errors import ImageFileError

Shape = tuple[int, ...]

LEAST_SIDE = 8
"""Arrays with shorter sides are kernels, covariance matrices or statistics, and no patches."""


def is_stack(shape: Shape) -> bool:
    """Tell whether an array of this shape holds several patches."""
    if len(shape) != 4 or 0 in shape:
        return False
    return shape[0] > 1 and sorted(shape[1:])[-2] >= LEAST_SIDE


def labels_patches(shape: Shape, stacks: Iterable[Shape]) -> bool:
    """Tell whether an array has a row or a mask for each patch of one of these stacks.

    An array that is shaped like a patch is an image, whatever the length of its first axis.
    """
    for stack in stacks:
        planes = (stack[1:3], stack[2:])
        if shape[:1] != stack[:1] or shape in (stack[1:], *planes):
            continue
        if len(shape) <= 2 or shape[1:] in planes:
            return True
    return False


def patch_path(file: Path, patch: int | None) -> Path:
    """Name a patch by its index in the array, as in "train.h5#12"."""
    return file if patch is None else file.with_name(f"{file.name}{PART_MARK}{patch}")


def split_patch(path: Path) -> tuple[Path, int | None]:
    """Return the file and the index that a patch's name gives; for other paths, no index."""
    _, mark, index = path.name.rpartition(PART_MARK)
    if mark and index.isdecimal() and (file := holder_of(path)) != path and file.is_file():
        return file, int(index)
    return path, None


def check_patch(file: Path, patch: int | None, shape: Shape) -> None:
    """Refuse an index that an array of this shape lacks, and a stack of patches without one."""
    if not is_stack(shape):
        if patch is not None:
            raise no_patches(file, patch)
    elif patch is None or patch >= shape[0]:
        raise ImageFileError(
            f"{file} holds {shape[0]:,} patches; name one image among them, from "
            f"{patch_path(file, 0)} to {patch_path(file, shape[0] - 1)}."
        )


def no_patches(file: Path, patch: int) -> ImageFileError:
    return ImageFileError(
        f"{file} is not read as patches, which are shaped (N, C, H, W) or (N, H, W, C); "
        f"leave out {PART_MARK}{patch}."
    )
