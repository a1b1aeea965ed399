"""The whole job on synthetic scenes, with no input and no network."""

from pathlib import Path

import torch

from hazegen import functional as F
from hazegen import io, metrics
from hazegen import transforms as T
from hazegen._core.files import Progress, all_or_none
from hazegen._core.randomness import derive_seed
from hazegen.errors import InputError
from hazegen.figures import draw_panels, new_figure, sar_preview, save_figure
from hazegen.generation.run import generate
from hazegen.recipes.recipe import Recipe
from hazegen.store.summary import Summary
from hazegen.synthetic import Landscape, synthetic_landscape

_SCENES = 10
_SCENE_SIDE = 384
_PREVIEWED = 3


def run_demo(
    folder: Path, recipe: Recipe, *, workers: int, overwrite: bool, progress: Progress
) -> tuple[Summary, Path]:
    """Write scenes/, demo.h5 and preview.png; return the dataset's summary and the preview."""
    dataset = folder / "demo.h5"
    preview = folder / "preview.png"
    scenes = []
    for path in (dataset, preview):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists already; choose another folder, or use --overwrite.")
    for index in range(_SCENES):
        scenes.append(synthetic_landscape(_SCENE_SIDE, seed=_SCENES * recipe.seed + index))
        io.write_image(folder / f"scenes/synthetic-{index}.png", scenes[-1].rgb, overwrite=True)
        progress("Drawing scenes", index + 1, _SCENES)
    with all_or_none():
        progress("Drawing the preview", 0, 1)
        draw_preview(scenes[:_PREVIEWED], preview, recipe.seed, overwrite=overwrite)
        progress("Drawing the preview", 1, 1)
        summary = generate(
            folder / "scenes",
            dataset,
            recipe,
            workers=workers,
            resume=not overwrite,
            overwrite=overwrite,
            progress=progress,
        )
    return summary, preview


def draw_preview(scenes: list[Landscape], path: Path, seed: int, *, overwrite: bool) -> None:
    generator = torch.Generator().manual_seed(derive_seed(seed))
    rows = []
    for scene in scenes:
        row = [(f"clean (synthetic), HDE {metrics.hde(scene.rgb):.3f}", scene.rgb)]
        for level in metrics.HAZE_LEVELS[1:]:
            hazy, record = T.RandomHaze(level=level).degrade(scene.rgb, generator=generator)
            row.append((f"{metrics.HAZE_LEVELS[record['level']]}, HDE {record['hde']:.3f}", hazy))
        speckled = F.add_speckle(scene.reflectivity, looks=1, generator=generator)
        for title, image in (("speckled, 1 look", speckled), ("despeckled", F.despeckle(speckled))):
            row.append((title, sar_preview(image, "intensity", scene.reflectivity)))
        rows.append(row)
    figure = new_figure(15, 2.7 * len(rows))
    draw_panels(figure, rows, len(rows[0]))
    save_figure(figure, path, overwrite=overwrite)
