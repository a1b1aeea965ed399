"""Finding ground that lies in two splits of a dataset file."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hazegen._core.checks import format_list
from hazegen.io.geo import longitude_latitude
from hazegen.io.ground import in_space, touching
from hazegen.sample import INPUT
from hazegen.store.file import PairFile
from hazegen.store.format import SPLITS

# Of a tile's side. The stored map of a scene with control points is only approximate.
_SLACK = 0.005
_SLACK_IN_DEGREES = 0.04

Corners = dict[str, set[tuple[int, int]]]
"""The (top, left) of each tile, by the digest of its scene."""


class _Placed(NamedTuple):
    """The tiles that have a place on Earth."""

    footprints: np.ndarray
    sources: np.ndarray


def leaks(file: PairFile) -> Iterator[str]:
    names = {source.digest: source.name for source in file.header.sources}
    tile = file.header.columns[INPUT].shape[-1]
    corners = {split: _corners(file, split) for split in SPLITS}
    placed = {split: _placed(file, split, tile) for split in SPLITS}
    in_degrees = any("EPSG:4326" in file.column(split, "crs") for split in SPLITS)
    slack = _SLACK_IN_DEGREES if in_degrees else _SLACK
    for one, other in itertools.combinations(SPLITS, 2):
        ours, theirs = corners[one], corners[other]
        scenes = ours.keys() & theirs.keys()
        if file.header.split_by != "scene":  # Blocks of one scene may lie in different splits.
            scenes = {scene for scene in scenes if _overlap(ours[scene], theirs[scene], tile)}
        shared = {names.get(scene, scene) for scene in scenes}
        shared |= _touching_sources(placed[one], placed[other], slack)
        shared |= _touching_sources(placed[other], placed[one], slack)
        if shared:
            yield f"{one} and {other} share ground, from {format_list(sorted(shared))}."


def _corners(file: PairFile, split: str) -> Corners:
    digests = {source.name: source.digest for source in file.header.sources}
    corners = defaultdict(set)
    columns = (file.column(split, name).tolist() for name in ("source", "top", "left"))
    for source, top, left in zip(*columns, strict=True):
        corners[digests.get(source, source)].add((top, left))
    return corners


def _touching_sources(one: _Placed, other: _Placed, slack: float) -> set[str]:
    """Find the different sources whose tiles show the same ground."""
    found: set[str] = set()
    if len(one.footprints) and len(other.footprints):
        for row, partner in touching(one.footprints, other.footprints, slack):
            if one.sources[row] != other.sources[partner]:
                found |= {one.sources[row], other.sources[partner]}
    return found


def _overlap(one: set[tuple[int, int]], other: set[tuple[int, int]], tile: int) -> bool:
    return bool(KDTree(list(one)).query(list(other), p=np.inf)[0].min() < tile)


def _placed(file: PairFile, split: str, tile: int) -> _Placed:
    systems = file.column(split, "crs")
    transforms = file.column(split, "transform")
    corners = np.array([[0, 0, 1], [tile, 0, 1], [tile, tile, 1], [0, tile, 1]])
    footprints = np.full((len(systems), 4, 3), np.nan)
    for crs in set(systems) - {""}:
        rows = systems == crs
        places = corners @ transforms[rows].reshape(-1, 2, 3).swapaxes(1, 2)
        if (degrees := longitude_latitude(crs, places.reshape(-1, 2))) is not None:
            footprints[rows] = in_space(degrees.reshape(-1, 4, 2))
    known = np.isfinite(footprints).all((1, 2))
    return _Placed(footprints[known], file.column(split, "source")[known])
