"""Finding the clean partner of each file by its name."""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from pathlib import Path
from typing import NamedTuple

from hazegen._core.checks import format_list
from hazegen._core.types import PathLike
from hazegen.errors import InputError
from hazegen.io.sources.find import find_scenes
from hazegen.io.sources.name_rules import (
    beginnings,
    role_rank,
    scene_name,
    without_last_role,
    without_roles,
)

NameByFile = dict[Path, str]
FilesByKey = dict[str, list[Path]]

_NUMBER = re.compile(r"(?<=[-_ ])[\d.]+(?![^-_ ])")


class Partners(NamedTuple):
    pairs: dict[str, tuple[Path, Path]]
    """By their name. A clean file may be in several."""
    alone: list[Path]


def names_in(source: PathLike) -> NameByFile:
    """Name each scene by its path below the source, without its extension."""
    root, files = find_scenes(source, labels=True)[0]
    return {file.absolute(): scene_name(root, file) for file in files}


def partners(first: PathLike, clean: PathLike, without: Container[Path] = ()) -> Partners:
    """Pair the files of `first` with those of `clean`. Either may hold both sides."""
    others = _names_without(first, without)
    offered = _names_without(clean, without)
    is_shared = not _resolved(others).isdisjoint(_resolved(offered))
    truths = _cleanest(offered, has_both=is_shared)
    taken = _resolved(truths)
    others = {file: name for file, name in others.items() if file.resolve() not in taken}
    if not others:
        raise InputError(
            f"{first} and {clean} are the same images, and a file cannot be its own partner. "
            "Give two folders, or one with names such as 01_hazy and 01_GT."
        )
    wanted = _without_clean_copies(others, is_mixed=len(truths) < len(offered))
    given = {Path(source).expanduser().absolute() for source in (first, clean)}
    if len(wanted) == len(truths) == 1 and given & {*wanted, *truths}:
        # A file that was given by its own path is paired, whatever its name.
        pairs = {name: (file, truth) for file, name in wanted.items() for truth in truths}
    else:
        pairs = _by_name(wanted, truths)
    if not pairs:
        raise InputError(
            f"No image of {first} ({format_list(list(others.values()))}) has a partner in {clean} "
            f"({format_list(list(truths.values()))}); start each name with that of its clean image."
        )
    used = {file for pair in pairs.values() for file in pair}
    return Partners(pairs, [file for file in (*others, *truths) if file not in used])


def _names_without(source: PathLike, without: Container[Path]) -> NameByFile:
    return {file: name for file, name in names_in(source).items() if file not in without}


def _resolved(files: Iterable[Path]) -> set[Path]:
    return {file.resolve() for file in files}


def _without_clean_copies(names: NameByFile, *, is_mixed: bool) -> NameByFile:
    """Leave out the results that were made from clean images, unless no others remain.

    A program that restores a whole folder restores its clean images too.

    Args:
        is_mixed: Whether the folder of the truths holds both sides.
    """
    cleanest = _cleanest(names, has_both=False)
    copies = {file for file, name in cleanest.items() if is_mixed or role_rank(name) < 0}
    return {file: name for file, name in names.items() if file not in copies} or names


def _cleanest(names: NameByFile, *, has_both: bool) -> NameByFile:
    """Keep the clean images of a folder that holds both sides, as NH-HAZE does; else keep all."""
    ranks = {file: role_rank(name) for file, name in names.items()}
    groups = _grouped(names, without_roles).values()
    # The cleanest file of each scene whose files have different roles.
    mixed = [
        min(files, key=lambda file: ranks[file])
        for files in groups
        if len({ranks[file] for file in files}) > 1
    ]
    lowest = min(ranks.values(), default=0)
    highest = max(ranks.values(), default=0)
    limit = max((ranks[file] for file in mixed), default=highest)
    if has_both and not mixed and lowest < 0 < highest:  # RESIDE's clear/ beside its hazy/.
        limit = -1
    # Neither a stray 7_clean nor label masks make the plain names hazy images.
    telling = [file for file in mixed if not names[file].casefold().endswith("label")]
    if not has_both and 2 * len(telling) <= len(groups):
        limit = max(limit, 0)
    return {file: name for file, name in names.items() if ranks[file] <= limit}


def _grouped(names: NameByFile, key: Callable[[str], str]) -> FilesByKey:
    groups = defaultdict(list)
    for file, name in names.items():
        groups[key(name)].append(file)
    return groups


def _by_name(others: NameByFile, truths: NameByFile) -> dict[str, tuple[Path, Path]]:
    keys = _name_keys(others, truths)
    attempts = [(_grouped(others, key), _grouped(truths, key)) for key in keys]
    other_files, clean_files = max(attempts, key=_count_in_common)
    matches = {name: name for name in other_files if name in clean_files}
    # Only as a last resort, since tile_1_2 is no hazy tile_1 if other tiles have their partners.
    if not matches:
        other_files, clean_files = attempts[-1]
        matches = _matches_by_beginning(other_files, clean_files)
    _check_no_result_beside_input(others, other_files, matches)
    # The hazy files of one clear image differ in numbers; other words tell methods apart.
    patterns: dict[str, dict[str, Path]] = defaultdict(dict)
    for name, truth in matches.items():
        patterns[truth][_NUMBER.sub("", name)] = other_files[name][0]
        _check_single(other_files[name])
        _check_single(clean_files[truth])
        _check_single(patterns[truth].values())
    return {name: (other_files[name][0], clean_files[truth][0]) for name, truth in matches.items()}


def _name_keys(others: NameByFile, truths: NameByFile) -> list[Callable[[str], str]]:
    """List the ways to compare names, from the strictest to the loosest."""
    # One side may lie deeper in its folder, so only the levels that both have are compared.
    depth = min(max(name.count("/") for name in side.values()) for side in (others, truths))
    return [
        lambda name: name,
        without_last_role,
        without_roles,
        lambda name: without_roles("/".join(name.split("/")[-1 - depth :])),
    ]


def _count_in_common(sides: tuple[FilesByKey, FilesByKey]) -> int:
    return len(sides[0].keys() & sides[1].keys())


def _matches_by_beginning(other_files: FilesByKey, clean_files: FilesByKey) -> dict[str, str]:
    """Match each name to the longest clean name that it starts with."""
    starts = {
        name: [start for start in beginnings(name) if start in clean_files] for name in other_files
    }
    return {name: found[0] for name, found in starts.items() if found}


def _check_no_result_beside_input(
    others: NameByFile, other_files: FilesByKey, matches: dict[str, str]
) -> None:
    """Refuse a result that lies beside a copy of its input.

    Of 1_hazy_FFA and a copy of its input, 1_hazy, only the input would get the partner.
    """
    for name in other_files.keys() - matches.keys():
        unmatched = other_files[name][0]
        for start in matches.keys() & beginnings(_NUMBER.sub("", name))[1:]:
            matched = other_files[start][0]
            if role_rank(others[matched]) > 0 and others[unmatched].startswith(others[matched]):
                _check_single([matched, unmatched])


def _check_single(files: Iterable[Path]) -> None:
    first, *more = files
    if more:
        raise InputError(
            f"{first} and {more[0]} have the same partner; keep one of them, or choose with a glob."
        )


def exported_levels(folder: PathLike) -> dict[str, tuple[int, str]]:
    """Read the level of each name, if this is a SPLIT/GT folder from `export`."""
    split = Path(folder).absolute().parent
    try:
        with (split.parent / "metadata.csv").open(encoding="utf-8-sig", newline="") as text:
            rows = [row for row in csv.DictReader(text) if row["split"] == split.name]
        return {Path(row["name"]).stem: (int(row["level"]), row["level_name"]) for row in rows}
    except (OSError, KeyError, ValueError, TypeError, csv.Error):
        return {}
