"""Checking a dataset file against everything that it claims."""

import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from hazegen import metrics
from hazegen.errors import DatasetError
from hazegen.transforms._haze import mean_opacity
from hazegen.transforms._targets import Strata

from .._sources import listed
from ._file import PairFile, pixels_with_nan
from ._format import SPLITS, checksum

_TOLERANCE = 5e-5


def verify(
    path: str | os.PathLike[str], *, progress: Callable[[str, int, int], None] | None = None
) -> list[str]:
    """Return what is wrong with a dataset file; an empty list if nothing is.

    Checks every sample's checksum, HDE and level, the balance of the levels, and that no ground
    is in two splits.

    Raises:
        DatasetError: If the file is truncated, foreign or too new, has columns of the wrong
            shape, or lacks a shard.
    """
    with PairFile(path) as file:
        counts = file.header.counts
        faults: dict[str, list[str]] = defaultdict(list)
        rows = ((split, row) for split in SPLITS for row in range(counts[split]))
        for done, (split, row) in enumerate(rows, 1):
            for fault in _faults_of_sample(file, split, row):
                faults[fault].append(f"{split} sample {row}")
            if progress:
                progress("Checking samples", done, sum(counts.values()))
        problems = [f"{fault}: {listed(samples)}." for fault, samples in faults.items()]
        return [*problems, *_imbalances(file), *_leaks(file)]


def _faults_of_sample(file: PairFile, split: str, row: int) -> Iterator[str]:
    header = file.header
    try:
        sample = file.row(split, row, header.columns)
    except DatasetError:
        yield "The stored data cannot be read"
        return
    if checksum(sample) != sample["checksum"]:
        yield "The checksum does not match, so the data is damaged"
    if header.degradation != "haze":
        level = sample["level"]
        if level >= len(header.limits) or not np.isclose(
            sample[header.strata], header.limits[level]
        ):
            yield f"The level does not match the {header.strata}"
        return
    images = {
        name: torch.from_numpy(pixels_with_nan(sample, name)) for name in ("clean", "degraded")
    }
    scores = metrics.hde(
        torch.stack(list(images.values())), rgb_bands=header.rgb_bands, gamma=header.gamma
    )
    if not np.allclose(scores, [sample["hde_clean"], sample["hde"]], rtol=0, atol=_TOLERANCE):
        yield "The recomputed HDE differs from the stored one"
    measure: Any = header.strata
    score = scores[1]
    if measure == "transmission":
        score = mean_opacity(torch.from_numpy(sample["transmission"]), images["clean"])
    strata = Strata(measure, header.limits)
    if not strata.level(score - 1e-6) <= sample["level"] <= strata.level(score + 1e-6):
        yield f"The recomputed {'HDE' if measure == 'hde' else measure} is outside the stated level"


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
