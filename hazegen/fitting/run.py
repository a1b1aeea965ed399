"""From two folders to a recipe and a picture to judge it by."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import Any

import torch
from torch import Tensor

from hazegen import io
from hazegen._core.batches import map_with_progress
from hazegen._core.checks import check_choice
from hazegen._core.devices import chosen_device
from hazegen._core.files import Progress, all_or_none, check_free, write_text
from hazegen._core.randomness import derive_seed
from hazegen._core.types import PathLike
from hazegen.figures import FIGURE_SUFFIXES, draw_panels, new_figure, preview, save_figure
from hazegen.fitting.base import Fitter, describe_sources, read_tiles
from hazegen.fitting.haze import HazeFitter
from hazegen.fitting.speckle import SpeckleFitter
from hazegen.io.request import ReadRequest
from hazegen.io.sources.collection import check_alike
from hazegen.io.sources.degraded_half import without_degraded_half
from hazegen.io.sources.find import check_not_input, find_scenes
from hazegen.options import FitOptions, ReadOptions, check_names
from hazegen.recipes.kinds.registry import kind_of
from hazegen.recipes.recipe import Recipe
from hazegen.recipes.sources import Sources
from hazegen.recipes.toml import as_toml

_FITTERS: dict[str, type[Fitter]] = {"haze": HazeFitter, "speckle": SpeckleFitter}
_COMPARED_VALUES = 1 << 25
_SHOWN_ROWS = 4
_SHOWN_COLUMNS = 4


@dataclass(frozen=True)
class Fit:
    """The result of `fit`.

    Attributes:
        recipe: For `generate`, or for `recipe.transform()`.
        before: The distance from the real images of samples of the unfitted recipe.
        after: That of samples of this one. Both are measured on the images that were fitted.
        picture: Where real and synthetic samples were drawn, if they were.
        notes: What was assumed and chosen, such as the domain and the target of SAR.
    """

    recipe: Recipe
    before: float
    after: float
    picture: Path | None
    notes: tuple[str, ...] = ()


def fit(
    clean: PathLike,
    real: PathLike,
    output: PathLike | None = None,
    *,
    picture: PathLike | None = None,
    device: torch.device | str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """Find the recipe that makes clean images look like really degraded ones. No pairs are needed.

    Args:
        clean: A folder, file or glob of clear images.
        real: One of really hazy or speckled images, with the same bands, over like ground. For
            speckle it may be `clean` itself, of which the recipe then makes a cleaner target.
        output: The TOML file to write. It holds no pixels.
        picture: Where to draw real beside synthetic samples; by default beside `output`.
        device: By default a GPU if there is one.
        overwrite: Whether existing files may be replaced.
        progress: Called with a stage's name, the work done and its total.
        **options: `degradation`, `domain`, `tile`, `steps`, `seed`, `max_cloud`, and the reading
            options.

    Raises:
        InputError: If the images are too few, differ in their bands, or `real` is no more degraded.
    """
    check_names(options, FitOptions, ReadOptions)
    settings = FitOptions.among(options)
    reading = ReadOptions.among(options)
    drawing = Path(picture) if picture else Path(output).with_suffix(".fit.png") if output else None
    scenes = (file for source in (clean, real) for file in find_scenes(source)[0].files)
    check_not_input([Path(path) for path in (output, drawing) if path], scenes)
    if output:
        check_free(Path(output), overwrite)
    if drawing:
        check_free(drawing, overwrite)
        check_choice("picture format", drawing.suffix.lower(), FIGURE_SUFFIXES)
    common: dict[str, Any] = reading.model_dump(exclude_defaults=True) | (
        {"domain": settings.domain} if settings.domain else {}
    )
    report = progress or (lambda stage, done, total: None)

    start = Recipe(**common | _FITTERS[settings.degradation].unfitted)
    fitter = _load(clean, real, start, settings, report)
    side = fitter.clean.pixels.shape[-1]
    common["tile"] = side
    if fitter.spec.domain not in (None, start.domain):
        start = start.model_copy(update={"domain": fitter.spec.domain})
        common["domain"] = fitter.spec.domain
    if settings.max_cloud is not None:
        common["max_cloud"] = settings.max_cloud
    recipe = Recipe(**common | fitter.solve(chosen_device(device), report))
    before = fitter.distance(_samples(start, fitter))
    made = _samples(recipe, fitter)
    after = fitter.distance(made)
    outcome = f"Distance from the real images: {before:.3g} before the fit, {after:.3g} after."
    with all_or_none():
        if output:
            counts = f"{len(fitter.clean.pixels)} clean and {len(fitter.real.pixels)} real tiles"
            values = recipe.model_dump(exclude_defaults=True)
            comments = [f"Fitted to {counts}, with seed {settings.seed}.", outcome]
            write_text(Path(output), as_toml(values, comments), overwrite=overwrite)
        if drawing:
            _draw(fitter, made, outcome, drawing, overwrite)
    return Fit(recipe, before, after, drawing, fitter.clean_sources.notes)


def _load(
    clean: PathLike, real: PathLike, start: Recipe, settings: FitOptions, progress: Progress
) -> Fitter:
    read = ReadRequest.of(start, kind_of(start).domain).for_tiles()
    found = {path: Sources.find(path, read) for path in dict.fromkeys((clean, real))}
    clean_files = without_degraded_half(io.ImageFiles(found[clean].root, list(found[clean].files)))
    clean_sources = replace(found[clean], files=clean_files)
    fitter = _FITTERS[settings.degradation](clean_sources, found[real], settings)
    clean_infos = describe_sources(fitter.clean_sources)
    real_infos = describe_sources(fitter.real_sources)

    def describe(info: io.ImageInfo) -> str:
        text = f"{info.bands} bands"
        if info.linear:
            text += ", linear"
        if info.wavelengths:
            text += f" at {info.wavelengths} µm"
        return text

    remedy = "Both folders need the same bands; choose them with --bands."
    check_alike(clean_infos + real_infos, describe, remedy)
    clean_side = _typical_side(clean_infos) // fitter.clean_sources.target.step
    side = min(fitter.tile, clean_side, _typical_side(real_infos)) // 2 * 2
    tiles = partial(read_tiles, side=side, least=fitter.least_tiles)
    fitter.clean = tiles(
        fitter.clean_sources,
        clean_infos,
        max_cloud=settings.max_cloud,
        run=partial(map_with_progress, progress, "Reading clean images"),
    )
    fitter.real = tiles(
        fitter.real_sources,
        real_infos,
        max_cloud=1,
        run=partial(map_with_progress, progress, "Reading real images"),
    )
    return fitter


def _typical_side(infos: list[io.ImageInfo]) -> int:
    return median_low(min(info.height, info.width) for info in infos)


def _samples(recipe: Recipe, fitter: Fitter) -> Tensor:
    tiles = fitter.clean.pixels
    # The samples that are left clear imitate none of the real images.
    transform = recipe.model_copy(update={"clear_share": 0.0}).transform(fitter.clean.infos[0])
    generator = torch.Generator().manual_seed(derive_seed(fitter.options.seed, 1))
    rounds = min(max(1, _COMPARED_VALUES // tiles.numel()), -(-128 // len(tiles)))
    return torch.cat(
        [transform(some, generator=generator) for _ in range(rounds) for some in tiles.split(8)]
    )


def _draw(fitter: Fitter, made: Tensor, title: str, path: Path, overwrite: bool) -> None:
    count = _SHOWN_ROWS * _SHOWN_COLUMNS
    figure = new_figure(4 * _SHOWN_COLUMNS, 2 * _SHOWN_ROWS + 0.8)
    figure.suptitle(title)
    halves = zip(
        figure.subfigures(1, 2, wspace=0.04, squeeze=False)[0],
        ("real", "synthetic"),
        (fitter.real.pixels, made),
        strict=True,
    )
    for half, name, tiles in halves:
        shown = tiles[
            torch.randperm(len(tiles), generator=torch.Generator().manual_seed(0))[:count]
        ]
        panels = [("", preview(tile, fitter.spec, tile)) for tile in shown]
        rows = [panels[start : start + _SHOWN_COLUMNS] for start in range(0, count, _SHOWN_COLUMNS)]
        draw_panels(half, rows, _SHOWN_COLUMNS)
        half.suptitle(name)
    save_figure(figure, path, overwrite=overwrite)
