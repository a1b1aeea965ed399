"""Opening a scene, which may be a file, a product, or band files that share a name."""

from functools import lru_cache
from pathlib import Path

from hazegen._core.checks import listed
from hazegen.errors import ImageFileError
from hazegen.io._formats import open_file_source
from hazegen.io._info import Channels
from hazegen.io._products.listing import Listing, is_archive
from hazegen.io._products.locate import (
    Located,
    in_archive,
    is_product_folder,
    scenes_among,
    whole_folder,
)
from hazegen.io._products.source import ProductSource
from hazegen.io._source import Source, reading


def open_scene_source(
    path: Path, channels: Channels | None, variable: str | None, resolution: float | None
) -> Source:
    with reading(path):
        if located := _locate(path):
            return ProductSource(path, located, resolution)
    return open_file_source(path, channels=channels, variable=variable)


def visible_names(folder: Path) -> list[str]:
    return sorted(child.name for child in folder.iterdir() if not child.name.startswith("."))


def loose_scenes(folder: Path) -> dict[str, Located]:
    """Cached, as each of a folder's thousands of scenes asks. A new file changes its time."""
    return _loose_scenes(folder, folder.absolute(), folder.stat().st_mtime_ns)


@lru_cache(maxsize=4)
def _loose_scenes(folder: Path, absolute: Path, changed: int) -> dict[str, Located]:
    return scenes_among(Listing(folder, visible_names(folder)))


def _locate(path: Path) -> Located | None:
    if path.is_file():
        return in_archive(path) if is_archive(path) else None
    if not path.is_dir():
        return loose_scenes(path.parent).get(path.name) if path.parent.is_dir() else None
    names = visible_names(path)
    if is_product_folder(path, names):
        return whole_folder(path)
    scenes = scenes_among(Listing(path, names))
    if len(scenes) == 1 or "" in scenes:
        return scenes.get("") or next(iter(scenes.values()))
    if len(names) == 1 and (path / names[0]).is_dir() and not (path / names[0]).is_symlink():
        return _locate(path / names[0])  # As unzipping leaves it.
    if scenes:
        raise ImageFileError(
            f"{path} holds several scenes; give one of "
            f"{listed([str(path / key) for key in scenes])}."
        )
    raise ImageFileError(
        f"{path} is not a file, a product or a folder of bands; give the path of one image."
    )
