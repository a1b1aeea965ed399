"""From sources and a recipe to a plan."""

import hashlib
import json
import os
from collections.abc import Sequence

import torch

import hazegen
from hazegen import io
from hazegen._recipe import Recipe
from hazegen.errors import InputError
from hazegen.metrics import HAZE_LEVELS

from .. import _sources
from .._degradations import display_gamma, make_haze
from .._store._format import FORMAT_VERSION, SPLITS, Header, Source
from ._inputs import pair_with_masks, reading_options
from ._levels import Levels
from ._plan import Plan, Region, Scene, haze_ceiling
from ._runners import Runner
from ._splits import deal, split_counts
from ._survey import Survey, Surveyor

_SHARD_BYTES = 64 << 20
_MAX_SHARD_SAMPLES = 1000
_LEAST_SHARDS = 64


def make_plan(
    source: str | os.PathLike[str], found: io.ImageFiles, recipe: Recipe, runner: Runner
) -> Plan:
    levels = Levels.of(recipe)
    ceilings = [haze_ceiling(recipe, level) for level in levels.balanced or [None]]
    masks = pair_with_masks(found, recipe.masks)
    read, notes = reading_options(recipe, list(masks))
    surveyor = Surveyor(recipe, read, ceilings[0])
    surveys = runner.map("Reading sources", surveyor.survey, list(masks.items()))
    surveys = _usable(source, surveys, notes)
    infos = [survey.info for survey in surveys if survey.info]
    names = [survey.path.relative_to(found.root).as_posix() for survey in surveys]
    if recipe.degradation == "haze":
        _check_haze(recipe, infos)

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
            raise _shortage(recipe, regions + blocks, len(blocks), levels, ceilings[0], len(shares))
        notes.append(
            f"Too few suitable scenes to split by scene, so the splits are {len(blocks)} blocks "
            "that do not overlap. Neighbouring blocks look alike, which flatters val and test."
        )

    identities = {name: survey.identity for name, survey in zip(names, surveys, strict=True)}
    if recipe.cirrus:
        with io.open_image(recipe.cirrus, scale=1) as reader:
            identities[recipe.cirrus] = reader.digest()
    stored_recipe = json.loads(recipe.model_dump_json())
    versions = hazegen.__version__, str(torch.__version__)
    run = json.dumps([stored_recipe, identities, versions], sort_keys=True)
    header = Header(
        format_version=FORMAT_VERSION,
        hazegen_version=versions[0],
        torch_version=versions[1],
        recipe=stored_recipe,
        fingerprint=hashlib.sha256(run.encode()).hexdigest(),
        degradation=recipe.degradation,
        strata=levels.strata,
        limits=levels.limits,
        level_names=levels.names,
        balanced_levels=levels.balanced,
        bands=tuple(index + 1 for index in infos[0].band_indices),
        band_names=infos[0].band_names,
        wavelengths=recipe.wavelengths or infos[0].wavelengths,
        rgb_bands=infos[0].rgb_bands,
        gamma=display_gamma(infos[0]),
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
            Scene(name, s.stamp, str(masks[s.path]) if masks[s.path] else None, s.water_threshold)
            for name, s in zip(names, surveys, strict=True)
        ],
        regions=dealt,
        eight_bit=recipe.degradation == "haze" and all(info.eight_bit for info in infos),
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
        raise _sources.no_source_error(source, problems)
    _sources.check_band_counts(survey.info for survey in readable if survey.info)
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


def _check_haze(recipe: Recipe, infos: Sequence[io.ImageInfo]) -> None:
    def describe(info: io.ImageInfo) -> str:
        rgb = [band + 1 for band in info.rgb_bands or range(info.bands)]
        return f"{'linear' if info.linear else 'display-encoded'}, red, green and blue at {rgb}"

    remedy = "Name the bands with --bands and --rgb-bands, or keep one kind in the folder."
    _sources.check_alike(infos, describe, remedy)
    for info in {(info.pixel_size is None, info.wavelengths): info for info in infos}.values():
        make_haze(recipe, info)(torch.ones(info.bands, 2, 2), generator=torch.Generator())


def _too_hazy(
    regions: Sequence[Region], names: Sequence[str], levels: Levels, ceilings: Sequence[float]
) -> list[str]:
    notes = []
    for level, ceiling in zip(levels.balanced or [None], ceilings, strict=True):
        if unfit := [names[region.scene] for region in regions if region.haze > ceiling]:
            purpose = "" if level is None else f" for {HAZE_LEVELS[level]}"
            notes.append(
                f"{len(unfit)} of {len(regions)} scenes are too bright or hazy{purpose} "
                f"(HDE above {ceiling:.4f}), so others took their place: {_sources.listed(unfit)}."
            )
    return notes


def _shortage(
    recipe: Recipe,
    regions: Sequence[Region],
    blocks: int,
    levels: Levels,
    ceiling: float,
    splits: int,
) -> InputError:
    clearest = min(region.haze for region in regions)
    if clearest <= ceiling and blocks < splits:
        return InputError(
            f"The sources have room for {blocks} separate tiles of {recipe.tile} pixels, too few "
            f"for {splits} splits. Add images, lower --tile, or use --splits 1,0,0."
        )
    if ceiling == recipe.max_hde_clean:
        return InputError(
            f"Too few tiles have an HDE under --max-hde-clean {ceiling:g}; the clearest scores "
            f"{clearest:.4f}. Raise the limit, or add clearer images."
        )
    return InputError(
        f"{'No source' if clearest > ceiling else 'Too little ground'} can give the level "
        f"{HAZE_LEVELS[levels.balanced[0]]} to each split: it needs clean tiles with an HDE under "
        f"{ceiling:.4f}, and the clearest scores {clearest:.4f}. Leave it out of --levels, set "
        "other --limits, or use --strata transmission."
    )


def _shard_size(recipe: Recipe, bands: int) -> int:
    """Small enough to hold in memory and to share among workers."""
    sample_bytes = 12 * bands * recipe.tile**2
    size = min(_SHARD_BYTES // sample_bytes, _MAX_SHARD_SAMPLES)
    return max(1, min(size, max(8, recipe.samples // _LEAST_SHARDS)))
