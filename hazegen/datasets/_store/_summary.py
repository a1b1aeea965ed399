"""What a dataset file holds, in counts."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ._file import PairFile
from ._format import SPLITS


@dataclass
class Summary:
    """The outline of a dataset file.

    Attributes:
        path: The file.
        samples: How many samples each split has at each level: `samples["train"]["thin"]`.
        scenes: How many distinct scenes those come from, laid out alike.
        notes: Skipped files, replaced tiles, and other things that its user should know.
    """

    path: Path
    samples: dict[str, dict[str, int]]
    scenes: dict[str, dict[str, int]]
    notes: list[str]


def levels_in_use(file: PairFile) -> dict[str, int]:
    header = file.header
    used = header.balanced_levels or range(len(header.level_names))
    return {header.level_names[level]: level for level in used}


def summarize(path: str | os.PathLike[str]) -> Summary:
    """Count the samples and scenes of a dataset file, without reading its images."""
    file = PairFile(path)
    summary, rejected = Summary(file.path, {}, {}, list(file.header.notes)), 0
    for split in SPLITS:
        levels, sources = file.column(split, "level"), file.column(split, "source")
        rows = {name: sources[levels == level] for name, level in levels_in_use(file).items()}
        summary.samples[split] = {name: len(names) for name, names in rows.items()}
        summary.scenes[split] = {name: len(set(names)) for name, names in rows.items()}
        rejected += int(np.count_nonzero(file.column(split, "rejected")))
    if rejected:
        summary.notes.append(
            f"{rejected} samples took another tile, because the first had too much nodata or "
            "could not give the level."
        )
    return summary
