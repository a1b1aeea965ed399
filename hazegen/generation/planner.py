"""From sources and a recipe to a plan."""

import hashlib
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

import hazegen
from hazegen import io
from hazegen._core.randomness import one_thread
from hazegen._core.warning import silenced_warnings
from hazegen.generation.inputs import pair_with_masks, reading_options
from hazegen.generation.plan import Plan, Scene
from hazegen.generation.runners import Runner
from hazegen.generation.split_regions import Division, divide_ground, level_ceilings, too_hazy_notes
from hazegen.generation.splits import split_counts
from hazegen.generation.survey import Survey, Surveyor
from hazegen.io.request import ReadRequest
from hazegen.io.sources.cache import Cache
from hazegen.io.sources.screen import Cloudiness, Screen, screened
from hazegen.options.recipe import RecipeOptions
from hazegen.recipes.kinds.base import Kind
from hazegen.recipes.kinds.registry import kind_of
from hazegen.recipes.measured import with_target
from hazegen.spec import Origin, display_gamma
from hazegen.store.format import FORMAT_VERSION, Header, StoredSource
from hazegen.targets.measure import with_guessed_domain
from hazegen.targets.readers import Target, open_target

# A worker builds a shard in memory.
_SHARD_BYTES = 64 << 20
# About three float32 images for each band: the pair, and its maps.
_BYTES_PER_VALUE = 12
# Many shards keep the workers evenly busy, but each costs a file, and is lost whole on a stop.
_LEAST_SHARDS = 64
_LEAST_SHARD_SAMPLES = 24
_MAX_SHARD_SAMPLES = 1000
# Decoded sources may not crowd the dataset itself off the disk.
_DISK_KEPT_FREE = 0.75


class _Inputs(NamedTuple):
    masks: dict[Path, Path | None]
    """Each source, with its mask."""
    read: ReadRequest
    target: Target
    notes: list[str]


def make_plan(
    source: str | os.PathLike[str],
    found: io.ImageFiles,
    left_out: list[str],
    kind: Kind,
    runner: Runner,
    scratch: Path,
) -> Plan:
    inputs = _settle_inputs(found, kind)
    recipe = kind.recipe
    reserve = int(_DISK_KEPT_FREE * shutil.disk_usage(scratch.parent).free)
    cache = Cache(scratch, is_scratch=True, reserve=reserve)

    def divide(screen: Screen, cloudiness: list[Cloudiness]) -> Division:
        read = replace(inputs.read, cache=cache)
        surveyor = Surveyor(kind_of(recipe), read, inputs.target, screen, level_ceilings(kind)[0])
        return divide_ground(source, inputs.masks, surveyor, runner, cloudiness)

    division = screened(recipe.max_nodata, recipe.max_cloud, divide, recipe.detect_cloud)
    surveys = division.surveys
    screen = division.surveyor.screen
    infos = [survey.info for survey in surveys if survey.info]
    names = [survey.path.relative_to(found.root).as_posix() for survey in surveys]
    with one_thread():
        other_identities, remarks = kind.prepare(infos, _first_tile(surveys[0], division.surveyor))
    notes = [*left_out, *inputs.notes, *division.notes, *too_hazy_notes(division, names), *remarks]

    identities = {}
    scenes = []
    sources = []
    for name, survey, info in zip(names, surveys, infos, strict=True):
        mask = inputs.masks[survey.path]
        identities[name] = survey.identity
        scenes.append(Scene(name, survey.stamp, str(mask) if mask else None, survey.surveyed))
        sources.append(_source(name, survey.digest, info))
    identities |= other_identities
    return Plan(
        header=_header(recipe, kind, infos[0], division.split_by, sources, identities, notes),
        root=str(found.root),
        read=inputs.read,
        target=inputs.target,
        scenes=scenes,
        regions=division.regions,
        screen=screen,
        cache=cache,
        eight_bit=kind.keeps_eight_bits and all(info.eight_bit for info in infos),
        has_nodata=any(_may_have_nodata(info, screen) for info in infos),
        shard_size=recipe.shard_size or _shard_size(recipe, infos[0].bands),
        identities=identities,
    )


def _settle_inputs(found: io.ImageFiles, kind: Kind) -> _Inputs:
    """What is read, and how. For SAR, the kind's recipe gains what is measured on the sources."""
    masks = pair_with_masks(found, kind.recipe.masks)
    read, notes = reading_options(kind, list(masks))
    if not kind.domain.value:
        return _Inputs(masks, read, Target(), notes)
    with one_thread():
        if kind.recipe.measure_speckle and kind.domain.origin is Origin.NONE:
            read, guessed = with_guessed_domain(list(masks), read)
            notes += guessed
        kind.recipe, choice = with_target(kind.recipe, list(masks), read)
    masks = {path: masks[path] for path in choice.files}
    return _Inputs(masks, read, choice.target, notes + choice.notes)


def _header(
    recipe: RecipeOptions,
    kind: Kind,
    info: io.ImageInfo,
    split_by: str,
    sources: list[StoredSource],
    identities: dict[str, str],
    notes: list[str],
) -> Header:
    if info.domain:  # A product may have stated it.
        recipe = recipe.model_copy(update={"domain": info.domain})
    stored_recipe = json.loads(recipe.model_dump_json())
    torch_version = str(torch.__version__)
    run = [stored_recipe, identities, [hazegen.__version__, torch_version]]
    return Header(
        format_version=FORMAT_VERSION,
        hazegen_version=hazegen.__version__,
        torch_version=torch_version,
        recipe=stored_recipe,
        fingerprint=hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest(),
        degradation=kind.name,
        strata=kind.levels.strata,
        limits=kind.levels.limits,
        level_names=kind.levels.names,
        balanced_levels=kind.levels.balanced,
        bands=tuple(index + 1 for index in info.band_indices),
        band_names=info.band_names,
        wavelengths=recipe.wavelengths or info.wavelengths,
        rgb_bands=info.rgb_bands,
        gamma=display_gamma(info.linear),
        split_by=split_by,
        counts=split_counts(recipe.samples, recipe.splits),
        sources=sources,
        notes=notes,
    )


def _source(name: str, digest: str, info: io.ImageInfo) -> StoredSource:
    origins = {key: origin.name.lower() for key, origin in info.origins._asdict().items()}
    return StoredSource(
        name=name,
        digest=digest,
        scale=info.scale,
        offset=info.offset,
        pixel_size=info.pixel_size,
        origins=origins,
    )


def _may_have_nodata(info: io.ImageInfo, screen: Screen) -> bool:
    return info.has_mask or info.has_cloud_layer or screen.masks(info)


def _first_tile(survey: Survey, surveyor: Surveyor) -> torch.Tensor:
    tile = surveyor.kind.recipe.tile
    top, left = survey.region.anchor if survey.region else (0, 0)
    with (
        silenced_warnings(),  # The survey has them.
        open_target(survey.path, surveyor.read, surveyor.target) as reader,
    ):
        return reader.read((top, left, tile, tile))


def _shard_size(recipe: RecipeOptions, bands: int) -> int:
    """Small enough to hold in memory and to share among workers."""
    sample_bytes = _BYTES_PER_VALUE * bands * recipe.tile**2
    most = min(_SHARD_BYTES // sample_bytes, _MAX_SHARD_SAMPLES)
    wanted = max(_LEAST_SHARD_SAMPLES, recipe.samples // _LEAST_SHARDS)
    return max(1, min(most, wanted))
