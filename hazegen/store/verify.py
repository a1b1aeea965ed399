"""Checking a dataset file against everything that it claims."""

import os
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from hazegen._core.checks import format_list
from hazegen._core.files import Progress
from hazegen._core.warning import warn
from hazegen.errors import DatasetError
from hazegen.recipes.base import Kind, Levels, Tolerated
from hazegen.store.file import PairFile, pixels_with_nan
from hazegen.store.format import SPLITS, checksum
from hazegen.store.leaks import leaks
from hazegen.store.ordering import disorder_notes


def verify(path: str | os.PathLike[str], *, progress: Progress | None = None) -> list[str]:
    """Return what is wrong with a dataset file; an empty list if nothing is.

    Checks every sample's checksum, HDE and level, the balance of the levels, and that no ground
    is in two splits. A hazy pair without haze is a fault, or a warning if its recipe allows it.
    Levels that do not order the samples by their change give a warning.

    Raises:
        DatasetError: If the file is truncated, foreign or too new, has columns of the wrong
            shape, or lacks a shard.
    """
    with PairFile(path) as file:
        counts = file.header.counts
        kind = file.header.kind
        faults: dict[str, list[str]] = defaultdict(list)
        rows = ((split, row) for split in SPLITS for row in range(counts[split]))
        for done, (split, row) in enumerate(rows, 1):
            for fault in _faults_of_sample(file, kind, split, row):
                faults[fault].append(f"{split} sample {row}")
            if progress:
                progress("Checking samples", done, sum(counts.values()))
        problems = []
        for fault, samples in faults.items():
            if isinstance(fault, Tolerated):
                message = (
                    f"{fault}, in {len(samples)} samples: {format_list(samples)}. Generate the "
                    "file again with --no-allow-unhazed."
                )
                warn(message, stacklevel=2)
            else:
                problems.append(f"{fault}: {format_list(samples)}.")
        if not problems:
            for note in disorder_notes(file):
                warn(note, stacklevel=2)
        return [*problems, *_imbalances(file), *leaks(file)]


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
    yield from kind.faults(as_tensors(sample, kind), levels, header.spec)


def as_tensors(sample: dict[str, Any], kind: Kind) -> dict[str, Any]:
    """A stored row, with its pictures as floats that are NaN on nodata."""
    pictures = {name: pixels_with_nan(sample, name) for name in kind.pictures if name in sample}
    return {
        name: value if isinstance(value, str) else torch.from_numpy(np.asarray(value))
        for name, value in (sample | pictures).items()
    }


def _imbalances(file: PairFile) -> Iterator[str]:
    header = file.header
    if not header.balanced_levels:
        return
    for split in SPLITS:
        levels = file.column(split, "level")
        counts = {header.level_names[i]: int((levels == i).sum()) for i in header.balanced_levels}
        if max(counts.values()) - min(counts.values()) > 1 or sum(counts.values()) != len(levels):
            yield f"The levels of the {len(levels)} samples of {split} are not balanced: {counts}."
