"""Surveying the sources, and dividing their usable ground between the splits."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hazegen._core.checks import format_list
from hazegen._core.warning import group_messages, warn
from hazegen.errors import InputError
from hazegen.generation.plan import Region
from hazegen.generation.runners import Runner
from hazegen.generation.splits import Ground, assign_splits, split_counts
from hazegen.generation.survey import Survey, Surveyor
from hazegen.io.sources import collection
from hazegen.io.sources.screen import Cloudiness, cloud_note, cloud_warning
from hazegen.recipes.kinds.base import Kind
from hazegen.store.format import SPLITS


class Division(NamedTuple):
    surveyor: Surveyor
    surveys: list[Survey]
    """One for each distinct, usable scene."""
    split_by: str
    regions: dict[str, list[Region]]
    notes: list[str]


def level_ceilings(kind: Kind) -> list[float]:
    """For each level that is balanced, the highest clean score of a tile that can give it."""
    return [kind.max_clean_score(level) for level in kind.levels.balanced or [None]]


def divide_ground(
    source: str | os.PathLike[str],
    masks: Mapping[Path, Path | None],
    surveyor: Surveyor,
    runner: Runner,
    cloudiness: list[Cloudiness],
) -> Division:
    """`cloudiness` gains that of each scene, even if they then prove too few."""
    surveyed = runner.map("Reading sources", surveyor.survey, list(masks.items()))
    cloudiness += [each.cloudiness for each in surveyed]
    notes = cloud_note(cloudiness, surveyor.screen)
    surveys = _usable(source, surveyed, notes)
    split_by = "scene"
    regions = _by_scene(surveys, surveyor.kind, notes)
    if regions is None:
        split_by = "block"
        regions = _by_block(surveys, surveyor, runner, notes)
    for warning in cloud_warning(cloudiness):
        warn(warning)
    return Division(surveyor, surveys, split_by, regions, notes)


def _usable(
    source: str | os.PathLike[str], surveys: Sequence[Survey], notes: list[str]
) -> list[Survey]:
    """One survey for each distinct scene; `notes` gains what was left out."""
    readable = [survey for survey in surveys if survey.problem is None]
    problems = group_messages((survey.path, survey.problem) for survey in surveys if survey.problem)
    if not readable:
        raise collection.no_source_error(source, problems)
    infos = [survey.info for survey in readable if survey.info]
    collection.check_bands(infos)
    distinct: dict[str, Survey] = {}
    copies = []
    for survey in readable:
        if survey.refusal:
            raise survey.refusal
        first = distinct.setdefault(survey.digest, survey)
        if first is not survey:
            note = f"{survey.path} has the same pixels as {first.path}, and counts as it."
            copies.append((survey.path, note))
    notes.extend(group_messages(copies))
    notes.extend(collection.assumption_notes(infos))
    notes.extend(f"Skipped: {problem}" for problem in problems)
    notes.extend(
        group_messages((survey.path, each) for survey in readable for each in survey.warnings)
    )
    notes.extend(collection.order_doubts(infos))
    return list(distinct.values())


def _by_scene(
    surveys: Sequence[Survey], kind: Kind, notes: list[str]
) -> dict[str, list[Region]] | None:
    """None if there are too few suitable scenes."""
    footprints = [survey.footprint for survey in surveys]
    ground = Ground.of(footprints, _pixel_sizes(surveys)).joined()
    places = len(set(ground.places))
    if places < len(surveys):
        notes.append(f"Some scenes overlap: the {len(surveys)} show {places} separate places.")
    return _assign(_whole_scenes(surveys), ground, kind)


def _by_block(
    surveys: Sequence[Survey], surveyor: Surveyor, runner: Runner, notes: list[str]
) -> dict[str, list[Region]]:
    kind = surveyor.kind
    tasks = [(index, survey.path) for index, survey in enumerate(surveys)]
    blocks = []
    footprints = []
    for of_scene in runner.map("Cutting blocks", surveyor.blocks, tasks):
        for block, footprint in of_scene:
            blocks.append(block)
            footprints.append(footprint)
    sizes = _pixel_sizes(surveys)
    ground = Ground.of(footprints, [sizes[block.scene] for block in blocks])
    assigned = _assign(blocks, ground, kind)
    if assigned is None:
        raise _shortage(kind, _whole_scenes(surveys) + blocks, len(set(ground.places)))
    count = sum(map(len, assigned.values()))
    notes.append(
        f"Too few suitable scenes to split by scene, so the splits are {count} blocks that do not "
        "overlap. Neighbouring blocks look alike, so val and test scores will be optimistic."
    )
    return assigned


def _assign(
    regions: Sequence[Region], ground: Ground, kind: Kind
) -> dict[str, list[Region]] | None:
    return assign_splits(regions, ground, _shares(kind), level_ceilings(kind), kind.recipe.seed)


def _shares(kind: Kind) -> dict[str, float]:
    """Of the splits that get any samples."""
    recipe = kind.recipe
    counts = split_counts(recipe.samples, recipe.splits)
    shares = zip(SPLITS, recipe.splits, strict=True)
    return {split: share for split, share in shares if counts[split]}


def _whole_scenes(surveys: Sequence[Survey]) -> list[Region]:
    numbered = enumerate(surveys)
    return [survey.region._replace(scene=index) for index, survey in numbered if survey.region]


def _pixel_sizes(surveys: Sequence[Survey]) -> list[float]:
    return [(survey.info and survey.info.pixel_size) or 0.0 for survey in surveys]


def _shortage(kind: Kind, regions: Sequence[Region], blocks: int) -> InputError:
    ceiling = level_ceilings(kind)[0]
    splits = len(_shares(kind))
    clearest = min(region.clean_score for region in regions)
    if clearest <= ceiling and (blocks < splits or ceiling == 1):
        return InputError(
            f"The sources have room for {blocks} separate tiles of {kind.recipe.tile} pixels, too "
            f"few for {splits} splits. Add images, lower --tile, or use --splits 1,0,0."
        )
    return InputError(kind.too_few_tiles_message(clearest))


def too_hazy_notes(division: Division, names: Sequence[str]) -> list[str]:
    """Which scenes cannot give each level."""
    kind = division.surveyor.kind
    regions = _whole_scenes(division.surveys)
    notes = []
    for level, ceiling in zip(kind.levels.balanced or [None], level_ceilings(kind), strict=True):
        if unfit := [names[region.scene] for region in regions if region.clean_score > ceiling]:
            purpose = "" if level is None else f" for {kind.levels.names[level]}"
            notes.append(
                f"{len(unfit)} of {len(regions)} scenes are too bright or hazy{purpose} "
                f"(HDE above {ceiling:.4f}), so others took their place: {format_list(unfit)}."
            )
    return notes
