"""Opening a scene, and naming what is made from it."""

import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from hazegen import io
from hazegen.errors import InputError, ScaleError
from hazegen.io._find import IMAGE_SUFFIXES

from .._seeds import derive_seed


class Job(NamedTuple):
    name: str
    source: Path
    output: Path
    overwrite: bool

    def generator(self, seed: int) -> Generator:
        """A file's draw does not depend on the other files in its folder."""
        name = zlib.crc32(self.name.encode(errors="surrogateescape"))
        return torch.Generator().manual_seed(derive_seed(seed, name))


def plan_jobs(source: str, output: Path, *, overwrite: bool) -> list[Job]:
    """A file goes to a file or into a folder; a folder or glob is mirrored in a folder."""
    root, files = io.find_images(source)
    if output.suffix and not output.is_dir():
        if len(files) == 1 and Path(source).expanduser().is_file():
            return [Job(files[0].name, files[0], output, overwrite)]
        if output.suffix.lower() in IMAGE_SUFFIXES:
            raise InputError(f"{source} is not one file, so give a folder in place of {output}.")
    if output.is_file():
        raise InputError(f"{output} is a file; give a folder for the results.")
    # The results of an earlier run are not sources.
    fresh = [file for file in files if output.resolve() not in file.resolve().parents]
    names = [file.relative_to(root) for file in fresh or files]
    return [Job(name.as_posix(), root / name, output / name, overwrite) for name in names]


def open_scene(path: Path, read: Mapping[str, Any]) -> io.ImageReader:
    reader = io.open_image(path, **read)
    if reader.info.ambiguity:
        reader.close()
        raise ScaleError(reader.info.ambiguity)
    return reader


def with_data(pixels: Tensor, path: Path) -> Tensor:
    if pixels[0].isnan().all():
        raise InputError(f"{path} is all nodata; check --nodata, or use another file.")
    return pixels
