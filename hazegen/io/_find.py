"""Turning a file, folder or glob into a list of images."""

import glob
import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hazegen.errors import InputError

IMAGE_SUFFIXES = (
    ".bmp", ".gif", ".j2k", ".jfif", ".jp2", ".jpeg", ".jpg", ".npy", ".png", ".tif", ".tiff",
    ".webp",
)  # fmt: skip


class ImageFiles(NamedTuple):
    """Image files, and the folder that their relative names are taken against."""

    root: Path
    files: list[Path]


def find_images(source: str | os.PathLike[str]) -> ImageFiles:
    """List the images in a file, a folder (at any depth) or a glob such as "scenes/**/*.tif".

    The order is the same on every system. Extensions match in any case. Hidden files and
    folders, and files with other extensions, are left out. A name that exists is never
    taken as a pattern.

    Raises:
        InputError: If `source` is missing or holds no image.
    """
    if not os.fspath(source):
        raise InputError("The source is empty; give an image file, a folder or a glob.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises on names like "~x.tif")
    try:
        if path.is_file():
            return ImageFiles(path.parent, [path])
        root = next((folder for folder in (path, *path.parents) if folder.is_dir()), Path())
        matches = [root] if root == path else _matches(root, path)
        files = {file for match in matches for file in _images_in(match, ancestors=())}
    except OSError as error:
        raise InputError(
            f"Cannot search {path}: {error}. Check the path and its rights."
        ) from error
    if not files:
        raise InputError(
            f"No images in {path}; hazegen looks for {', '.join(IMAGE_SUFFIXES)} files."
        )
    return ImageFiles(root, sorted(files, key=_portable_order))


def _matches(root: Path, path: Path) -> list[Path]:
    pattern = str(path.relative_to(root))
    if glob.escape(pattern) == pattern:
        raise InputError(f"{path} does not exist; give an image file, a folder or a glob.")
    if path.suffix.lower() in IMAGE_SUFFIXES:
        any_case = "".join(f"[{letter.lower()}{letter.upper()}]" for letter in path.suffix)
        pattern = pattern.removesuffix(path.suffix) + any_case
    names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207 (skips hidden folders)
    if not names:
        raise InputError(f"Nothing matches {path}; check the name or the pattern.")
    return [root / name for name in names]


def _images_in(path: Path, ancestors: tuple[Path, ...]) -> Iterator[Path]:
    if not path.is_dir():
        if path.suffix.lower() in IMAGE_SUFFIXES:
            yield path
    elif (real := path.resolve()) not in ancestors:  # Links may form a loop.
        for child in path.iterdir():
            if not child.name.startswith("."):
                yield from _images_in(child, (*ancestors, real))


def _portable_order(path: Path) -> tuple[str, str]:
    # macOS may store accents and Hangul decomposed.
    return unicodedata.normalize("NFC", path.as_posix()), path.as_posix()
