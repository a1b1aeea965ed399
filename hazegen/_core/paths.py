"""What a file, folder or glob on the command line stands for. This does not import torch."""

import glob
import os
from pathlib import Path

from hazegen._core.files import holder_of
from hazegen.errors import InputError


def expand(source: str | os.PathLike[str]) -> tuple[Path, list[Path]]:
    """Return the folder that names are relative to, and the files and folders `source` names."""
    if not os.fspath(source):
        raise InputError("The source is empty; give an image file, a folder or a glob.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises on names like "~x.tif")
    try:
        if path.is_file():
            return path.parent, [path]
        root = next((folder for folder in (path, *path.parents) if folder.is_dir()), Path())
        return root, [root] if root == path else _matches(root, path)
    except OSError as error:
        raise unsearchable(path, error) from error


def unsearchable(path: object, error: OSError) -> InputError:
    return InputError(f"Cannot search {path}: {error}. Check the path and its rights.")


def _matches(root: Path, path: Path) -> list[Path]:
    pattern = str(path.relative_to(root))
    if glob.escape(pattern) == pattern:
        if holder_of(path).exists():
            return [path]  # Perhaps a swath or a patch.
        if root == path.parent and any(root.glob(f"{pattern}[-_. ]*")):
            return [path]  # Perhaps the name that the band files of a scene share.
        raise InputError(f"{path} does not exist; give an image file, a folder or a glob.")
    if path.suffix[1:].isalnum():
        any_case = "".join(f"[{letter.lower()}{letter.upper()}]" for letter in path.suffix[1:])
        pattern = pattern.removesuffix(path.suffix) + "." + any_case
    names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207 (skips hidden folders)
    if not names:
        raise InputError(f"Nothing matches {path}; check the name or the pattern.")
    return [root / name for name in names]
