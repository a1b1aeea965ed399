"""Checking a dataset file against everything that it claims."""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from hazegen._core.checks import listed
from hazegen._core.files import Progress
from hazegen.degradations.kind import Kind, Levels, View
from hazegen.errors import DatasetError

from .file import PairFile, pixels_with_nan
from .format import SPLITS, checksum


def verify(path: str | os.PathLike[str], *, progress: Progress | None = None) -> list[str]:
    """Return what is wrong with a dataset file; an empty list if nothing is.

    Checks every sample's checksum, HDE and level, the balance of the levels, and that no ground
    is in two splits.

    Raises:
        DatasetError: If the file is truncated, foreign or too new, has columns of the wrong
            shape, or lacks a shard.
    """
    with PairFile(path) as file:
        counts, kind = file.header.counts, file.header.kind
        faults: dict[str, list[str]] = defaultdict(list)
        rows = ((split, row) for split in SPLITS for row in range(counts[split]))
        for done, (split, row) in enumerate(rows, 1):
            for fault in _faults_of_sample(file, kind, split, row):
                faults[fault].append(f"{split} sample {row}")
            if progress:
                progress("Checking samples", done, sum(counts.values()))
        problems = [f"{fault}: {listed(samples)}." for fault, samples in faults.items()]
        return [*problems, *_imbalances(file), *_leaks(file)]


def _faults_of_sample(file: PairFile, kind: Kind, split: str, row: int) -> Iterator[str]:
    header = file.header
    try:
        sample = file.row(split, row, header.columns)
    except DatasetError:
        yield "The stored data cannot be read"
        return
    if checksum(sample) != sample["checksum"]:
        yield "The checksum does not match, so the data is damaged"
    if sample["level"] >= len(header.level_names):
        yield "The level is not one of the file's"
    levels = Levels(header.strata, header.limits, header.level_names, header.balanced_levels)
    yield from kind.faults(as_tensors(sample, kind), levels, View(header.rgb_bands, header.gamma))


def as_tensors(sample: dict[str, Any], kind: Kind) -> dict[str, Any]:
    """A stored row, with its pictures as floats that are NaN on nodata."""
    pictures = {name: pixels_with_nan(sample, name) for name in kind.pictures if name in sample}
    return {
        name: value if isinstance(value, str) else torch.from_numpy(np.asarray(value))
        for name, value in (sample | pictures).items()
    }


def _imbalances(file: PairFile) -> Iterator[str]:
    header = file.header
    for split in SPLITS if header.balanced_levels else ():
        levels = file.column(split, "level")
        counts = {header.level_names[i]: int((levels == i).sum()) for i in header.balanced_levels}
        if max(counts.values()) - min(counts.values()) > 1 or sum(counts.values()) != len(levels):
            yield f"The levels of the {len(levels)} samples of {split} are not balanced: {counts}."


def _leaks(file: PairFile) -> Iterator[str]:
    digests = {source.name: source.digest for source in file.header.sources}
    names = {digest: name for name, digest in digests.items()}
    corners: dict[str, dict[str, set[tuple[int, int]]]] = {}
    for split in SPLITS:
        corners[split] = defaultdict(set)
        columns = (file.column(split, name).tolist() for name in ("source", "top", "left"))
        for source, top, left in zip(*columns, strict=True):
            corners[split][digests.get(source, source)].add((top, left))
    tile = file.header.columns["clean"].shape[-1]
    for one, other in itertools.combinations(SPLITS, 2):
        shared = [
            names.get(scene, scene)
            for scene in corners[one].keys() & corners[other].keys()
            if file.header.split_by == "scene"
            or _overlap(corners[one][scene], corners[other][scene], tile)
        ]
        if shared:
            yield f"{one} and {other} share ground, from {listed(sorted(shared))}."


def _overlap(one: set[tuple[int, int]], other: set[tuple[int, int]], tile: int) -> bool:
    return bool(KDTree(list(one)).query(list(other), p=np.inf)[0].min() < tile)
