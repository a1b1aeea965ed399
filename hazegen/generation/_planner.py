"""From sources and a recipe to a plan."""

import hashlib
import json
import os
import warnings
from collections.abc import Sequence
from typing import Any

import torch

import hazegen
from hazegen import io
from hazegen._core.checks import listed
from hazegen._core.seeds import one_thread
from hazegen.degradations.kind import Kind, Levels, View
from hazegen.degradations.kinds import kind_of
from hazegen.degradations.recipe import Recipe
from hazegen.errors import HazegenWarning, InputError
from hazegen.io import collection
from hazegen.store.format import FORMAT_VERSION, SPLITS, Header, Source

from ._inputs import pair_with_masks, reading_options
from ._plan import Plan, Region, Scene
from ._splits import deal, split_counts
from ._survey import Survey, Surveyor
from .runners import Runner

_SHARD_BYTES = 64 << 20
_MAX_SHARD_SAMPLES = 1000
_LEAST_SHARDS = 64


def make_plan(
    source: str | os.PathLike[str], found: io.ImageFiles, kind: Kind, runner: Runner
) -> Plan:
    recipe, levels = kind.recipe, kind.levels
    ceilings = [kind.ceiling(level) for level in levels.balanced or [None]]
    masks = pair_with_masks(found, recipe.masks)
    read, notes = reading_options(kind, list(masks))
    surveyor = Surveyor(kind_of(recipe), read, ceilings[0])
    surveys = runner.map("Reading sources", surveyor.survey, list(masks.items()))
    surveys = _usable(source, surveys, notes)
    infos = [survey.info for survey in surveys if survey.info]
    names = [survey.path.relative_to(found.root).as_posix() for survey in surveys]
    with one_thread():
        other_inputs, remarks = kind.prepare(infos, _first_tile(surveys[0], read, recipe.tile))
    notes += remarks

    counts = split_counts(recipe.samples, recipe.splits)
    shares = {
        split: share for split, share in zip(SPLITS, recipe.splits, strict=True) if counts[split]
    }
    regions = [s.region._replace(scene=i) for i, s in enumerate(surveys) if s.region]
    notes += _too_hazy(regions, names, levels, ceilings)
    split_by, dealt = "scene", deal(regions, shares, ceilings, recipe.seed)
    if dealt is None:
        tasks = [(index, survey.path) for index, survey in enumerate(surveys)]
        blocks = [
            b for found in runner.map("Cutting blocks", surveyor.blocks, tasks) for b in found
        ]
        split_by, dealt = "block", deal(blocks, shares, ceilings, recipe.seed)
        if dealt is None:
            raise _shortage(kind, regions + blocks, len(blocks), ceilings[0], len(shares))
        notes.append(
            f"Too few suitable scenes to split by scene, so the splits are {len(blocks)} blocks "
            "that do not overlap. Neighbouring blocks look alike, which flatters val and test."
        )

    identities = {name: survey.identity for name, survey in zip(names, surveys, strict=True)}
    identities |= other_inputs
    stored_recipe = json.loads(recipe.model_dump_json())
    versions = hazegen.__version__, str(torch.__version__)
    run = json.dumps([stored_recipe, identities, versions], sort_keys=True)
    header = Header(
        format_version=FORMAT_VERSION,
        hazegen_version=versions[0],
        torch_version=versions[1],
        recipe=stored_recipe,
        fingerprint=hashlib.sha256(run.encode()).hexdigest(),
        degradation=kind.name,
        strata=levels.strata,
        limits=levels.limits,
        level_names=levels.names,
        balanced_levels=levels.balanced,
        bands=tuple(index + 1 for index in infos[0].band_indices),
        band_names=infos[0].band_names,
        wavelengths=recipe.wavelengths or infos[0].wavelengths,
        rgb_bands=infos[0].rgb_bands,
        gamma=View.of(infos[0]).gamma,
        split_by=split_by,
        counts=counts,
        sources=[
            Source(name=name, digest=survey.digest, scale=info.scale, offset=info.offset)
            for name, survey, info in zip(names, surveys, infos, strict=True)
        ],
        notes=notes,
    )
    return Plan(
        header=header,
        root=str(found.root),
        read=read,
        scenes=[
            Scene(name, s.stamp, str(masks[s.path]) if masks[s.path] else None, s.surveyed)
            for name, s in zip(names, surveys, strict=True)
        ],
        regions=dealt,
        eight_bit=kind.keeps_eight_bits and all(info.eight_bit for info in infos),
        has_nodata=any(info.has_mask for info in infos),
        shard_size=recipe.shard_size or _shard_size(recipe, infos[0].bands),
        identities=identities,
    )


def _usable(
    source: str | os.PathLike[str], surveys: Sequence[Survey], notes: list[str]
) -> list[Survey]:
    """One survey for each distinct scene; `notes` gains what was left out."""
    readable = [survey for survey in surveys if survey.problem is None]
    problems = [survey.problem for survey in surveys if survey.problem]
    if not readable:
        raise collection.no_source_error(source, problems)
    collection.check_band_counts(survey.info for survey in readable if survey.info)
    distinct: dict[str, Survey] = {}
    for survey in readable:
        if survey.refusal:
            raise survey.refusal
        first = distinct.setdefault(survey.digest, survey)
        if first is not survey:
            notes.append(f"{survey.path} has the same pixels as {first.path}, and counts as it.")
    notes.extend(f"Skipped: {problem}" for problem in problems)
    notes.extend(dict.fromkeys(warning for survey in readable for warning in survey.warnings))
    return list(distinct.values())


def _too_hazy(
    regions: Sequence[Region], names: Sequence[str], levels: Levels, ceilings: Sequence[float]
) -> list[str]:
    notes = []
    for level, ceiling in zip(levels.balanced or [None], ceilings, strict=True):
        if unfit := [names[region.scene] for region in regions if region.haze > ceiling]:
            purpose = "" if level is None else f" for {levels.names[level]}"
            notes.append(
                f"{len(unfit)} of {len(regions)} scenes are too bright or hazy{purpose} "
                f"(HDE above {ceiling:.4f}), so others took their place: {listed(unfit)}."
            )
    return notes


def _shortage(
    kind: Kind, regions: Sequence[Region], blocks: int, ceiling: float, splits: int
) -> InputError:
    clearest = min(region.haze for region in regions)
    if clearest <= ceiling and blocks < splits:
        return InputError(
            f"The sources have room for {blocks} separate tiles of {kind.recipe.tile} pixels, too "
            f"few for {splits} splits. Add images, lower --tile, or use --splits 1,0,0."
        )
    return InputError(kind.shortage(clearest))


def _first_tile(survey: Survey, read: dict[str, Any], tile: int) -> torch.Tensor:
    top, left = survey.region.anchor if survey.region else (0, 0)
    with (
        warnings.catch_warnings(action="ignore", category=HazegenWarning),  # The survey has them.
        io.open_image(survey.path, **read) as reader,
    ):
        return reader.read((top, left, tile, tile))


def _shard_size(recipe: Recipe, bands: int) -> int:
    """Small enough to hold in memory and to share among workers."""
    sample_bytes = 12 * bands * recipe.tile**2
    size = min(_SHARD_BYTES // sample_bytes, _MAX_SHARD_SAMPLES)
    return max(1, min(size, max(8, recipe.samples // _LEAST_SHARDS)))
