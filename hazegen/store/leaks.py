"""Ground that lies in two splits, found from the stored positions."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from hazegen._core.checks import listed
from hazegen.io.internal import longitude_latitude

from .file import PairFile
from .format import SPLITS
from .ground import in_space, touching

# Of a tile's side. The stored map of a scene with control points is only approximate.
_SLACK, _SLACK_IN_DEGREES = 0.005, 0.04


def leaks(file: PairFile) -> Iterator[str]:
    digests = {source.name: source.digest for source in file.header.sources}
    names = {digest: name for name, digest in digests.items()}
    tile = file.header.columns["clean"].shape[-1]
    corners: dict[str, dict[str, set[tuple[int, int]]]] = {}
    for split in SPLITS:
        corners[split] = defaultdict(set)
        columns = (file.column(split, name).tolist() for name in ("source", "top", "left"))
        for source, top, left in zip(*columns, strict=True):
            corners[split][digests.get(source, source)].add((top, left))
    placed = {split: _footprints(file, split, tile) for split in SPLITS}
    in_degrees = any("EPSG:4326" in file.column(split, "crs") for split in SPLITS)
    for one, other in itertools.combinations(SPLITS, 2):
        shared = {
            names.get(scene, scene)
            for scene in corners[one].keys() & corners[other].keys()
            if file.header.split_by == "scene"
            or _overlap(corners[one][scene], corners[other][scene], tile)
        }
        for (footprints, sources), (others, other_sources) in itertools.permutations(
            [placed[one], placed[other]]
        ):
            if len(footprints) and len(others):
                for row, partner in touching(
                    footprints, others, _SLACK_IN_DEGREES if in_degrees else _SLACK
                ):
                    pair = {sources[row], other_sources[partner]}
                    shared |= pair if len(pair) == 2 else set()
        if shared:
            yield f"{one} and {other} share ground, from {listed(sorted(shared))}."


def _overlap(one: set[tuple[int, int]], other: set[tuple[int, int]], tile: int) -> bool:
    return bool(KDTree(list(one)).query(list(other), p=np.inf)[0].min() < tile)


def _footprints(file: PairFile, split: str, tile: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of the tiles that have a place, with their sources."""
    systems, transforms = file.column(split, "crs"), file.column(split, "transform")
    corners = np.array([[0, 0, 1], [tile, 0, 1], [tile, tile, 1], [0, tile, 1]])
    footprints = np.full((len(systems), 4, 3), np.nan)
    for crs in set(systems) - {""}:
        rows = systems == crs
        places = corners @ transforms[rows].reshape(-1, 2, 3).swapaxes(1, 2)
        if (degrees := longitude_latitude(crs, places.reshape(-1, 2))) is not None:
            footprints[rows] = in_space(degrees.reshape(-1, 4, 2))
    known = np.isfinite(footprints).all((1, 2))
    return footprints[known], file.column(split, "source")[known]
