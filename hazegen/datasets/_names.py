"""Matching the files of two folders by name."""

import csv
import os
import re
import unicodedata
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from hazegen._core.checks import listed
from hazegen.errors import InputError
from hazegen.io.internal import find_scenes

PathLike = str | os.PathLike[str]

# What datasets and programs add to a name to tell the two sides apart.
_ROLE = re.compile(
    r"[-_ ](?:inputs?|targets?|gt|clear|clean|label|cloudy?|hazy|haze|degraded|speckled|noisy|"
    r"restored|dehazed|pred)$"
)


class Partners(NamedTuple):
    pairs: dict[str, tuple[Path, Path]]
    """By their name."""
    alone: tuple[list[Path], list[Path]]


def files_by_name(folder: PathLike, *, loosely: bool = False) -> dict[str, list[Path]]:
    """By the path below the folder, without the extension."""
    root, files = find_scenes(folder, labels=True)[0]
    named = defaultdict(list)
    for file in files:
        name = unicodedata.normalize("NFC", file.relative_to(root).with_suffix("").as_posix())
        named[_ROLE.sub("", name.casefold()) if loosely else name].append(file.absolute())
    return named


def partners(first: PathLike, second: PathLike) -> Partners:
    """Names match exactly, or else without letter case and endings such as -inputs and _gt."""
    attempts = [
        [files_by_name(folder, loosely=loosely) for folder in (first, second)]
        for loosely in (False, True)
    ]
    one, other = max(attempts, key=lambda sides: len(sides[0].keys() & sides[1].keys()))
    if Path(first).is_file() and Path(second).is_file():
        other = dict(zip(one, other.values(), strict=True))
    shared = [name for name in one if name in other]
    if not shared:
        raise InputError(
            f"No image of {first} ({listed(list(one))}) has a partner of its name in {second} "
            f"({listed(list(other))}); give each pair one name."
        )
    for files in (side[name] for name in shared for side in (one, other)):
        if len(files) > 1:
            raise InputError(f"{files[0]} and {files[1]} have the same partner; keep one of them.")
    left, right = (
        [file for name in sorted(side.keys() - shared) for file in side[name]]
        for side in (one, other)
    )
    return Partners({name: (one[name][0], other[name][0]) for name in shared}, (left, right))


def exported_levels(folder: PathLike) -> dict[str, tuple[int, str]]:
    """The level of each name, if this is a SPLIT/GT folder from `export`."""
    split = Path(folder).absolute().parent
    try:
        with (split.parent / "metadata.csv").open(encoding="utf-8-sig", newline="") as text:
            rows = [row for row in csv.DictReader(text) if row["split"] == split.name]
        return {Path(row["name"]).stem: (int(row["level"]), row["level_name"]) for row in rows}
    except (OSError, KeyError, ValueError, TypeError, csv.Error):
        return {}
