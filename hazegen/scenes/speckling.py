"""Speckling image files."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scipy import special
from torch import Tensor

from hazegen import io
from hazegen._core.types import PathLike, Window
from hazegen.io.overview import read_overview
from hazegen.io.request import ReadRequest
from hazegen.options import ReadOptions, SpeckleOptions, check_names
from hazegen.recipes.kinds.speckle import SpeckleKind
from hazegen.recipes.recipe import Recipe, recipe_of
from hazegen.scenes.blocks import blended_blocks, keep_later, write_blocks
from hazegen.scenes.jobs import Job, Report, Result, check_has_data, domain_remark, run_jobs
from hazegen.store.recipes import overridden, recipe_values
from hazegen.transforms.inputs.containers import with_bands_first
from hazegen.transforms.parameters import draw
from hazegen.transforms.speckle import is_grey_as_rgb

_DEFAULT_LOOKS = (1.0,)


def speckle(
    source: PathLike,
    output: PathLike,
    *,
    recipe: Recipe | PathLike | None = None,
    seed: int = 0,
    overwrite: bool = False,
    report: Report = None,
    **options: Any,
) -> list[Result]:
    """Add speckle to images, by default of one look. Each draws one of several strengths.

    The arguments are those of `haze`, with the speckle options and the reading options.
    """
    check_names(options, SpeckleOptions, ReadOptions)
    settings = recipe_of(SpeckleKind.name, overridden(recipe_values(recipe), options))
    read = ReadRequest.of(settings, SpeckleKind(settings).domain)
    return run_jobs(source, output, overwrite, report, read, partial(_speckle, settings, seed))


def _speckle(recipe: Recipe, seed: int, job: Job, reader: io.ImageReader) -> list[str]:
    generator = job.generator(seed)
    name, values = SpeckleKind(recipe).strengths(_DEFAULT_LOOKS)
    strength = values[int(torch.randint(len(values), (), generator=generator))]
    correlations = {}
    for option in ("correlation", "vertical_correlation"):
        if span := getattr(recipe, option):
            low, high = span
            value = low + (high - low) * torch.rand((), generator=generator).item()
            correlations[option] = (value, value)  # A range that holds one value.
    noise = {}
    if recipe.removed_noise:  # One value for the whole scene.
        drawn = draw("removed_noise", recipe.removed_noise, torch.empty(1), generator)
        noise["removed_noise"] = drawn[0]
    fixed = recipe.model_copy(update=correlations)
    info = reader.info
    speckle = SpeckleKind(fixed).of_strength(strength).for_pixels(info)
    check_has_data(reader)
    bands = _independent_bands(reader)

    def field(window: Window) -> Tensor:
        shape = torch.ones(()).expand(1, bands, *window[2:])
        return speckle.draw(shape, generator)["speckle"][0]

    def speckled(top: int, left: int, factor: Tensor) -> tuple[int, int, Tensor]:
        clean = reader.read((top, left, factor.shape[1], factor.shape[2]))
        return top, left, speckle.replay(with_bands_first(clean), {"speckle": factor, **noise})

    is_correlated = any(value for value, _ in correlations.values())
    mix = _gamma_blend(strength) if is_correlated else keep_later
    blocks = (speckled(*block) for block in blended_blocks(info, field, mix))
    return [
        f"{name} {strength:g}",
        domain_remark(reader.info, recipe.claim("domain")),
        *write_blocks(job, reader, info, blocks),
    ]


def _independent_bands(reader: io.ImageReader) -> int:
    """Count the bands that need a speckle of their own. One answer holds for all the blocks."""
    bands = reader.info.bands
    if bands == 3 and is_grey_as_rgb(read_overview(reader)[None]):
        return 1
    return bands


def _gamma_blend(looks: float) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """Blend two correlated fields as Gaussians; a plain average would have more looks."""

    def gaussian(field: Tensor) -> Tensor:
        rank = torch.special.gammainc(torch.tensor(looks).double(), looks * field.double())
        return torch.special.ndtri(rank.clamp(1e-12, 1 - 1e-12))  # It is infinite at 0 and 1.

    def mix(earlier: Tensor, later: Tensor, weight: Tensor) -> Tensor:
        blend = (1 - weight).sqrt() * gaussian(earlier) + weight.sqrt() * gaussian(later)
        return torch.from_numpy(special.gammaincinv(looks, special.ndtr(blend.numpy())) / looks)

    return mix
