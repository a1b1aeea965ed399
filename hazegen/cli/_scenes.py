"""Commands that turn image files into other image files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hazegen
from hazegen._core.paths import expand
from hazegen.degradations.recipe import recipe_of
from hazegen.options import (
    DespeckleOptions,
    HazeAim,
    HazeOptions,
    ReadOptions,
    SpeckleOptions,
    WaterOptions,
)

from . import _flags as flag
from ._console import print_once, progress_bars

if TYPE_CHECKING:
    from hazegen.scenes import Result


def _run(name: str, source: str, output: Path, **arguments: Any) -> None:
    said: set[str] = set()

    def report(result: "Result") -> None:
        print(f"{result.name}: {', '.join(result.remarks)}", flush=True)
        print_once(result.assumptions, said)

    expand(source)
    getattr(hazegen.scenes, name)(source, output, report=report, **arguments)
    print(f"Wrote {output}.")


def _degrade(kind: str, source: str, output: Path, recipe: str | None, **arguments: Any) -> None:
    from hazegen.store.recipes import recipe_values

    recipe_of(kind, recipe_values(recipe) | arguments)
    _run(kind, source, output, recipe=recipe, **arguments)


@flag.with_flags(HazeAim, HazeOptions, ReadOptions)
def haze(
    source: flag.Source,
    output: flag.Output,
    seed: flag.Seed = 0,
    recipe: flag.RecipeName = None,
    overwrite: flag.Overwrite = False,
    **flags: Any,
) -> None:
    """Add haze to images, keeping their type, nodata and georeferencing."""
    _degrade(
        "haze", source, output, recipe, seed=seed, overwrite=overwrite, **flag.given(flags, HazeAim)
    )


@flag.with_flags(SpeckleOptions, ReadOptions)
def speckle(
    source: flag.Source,
    output: flag.Output,
    seed: flag.Seed = 0,
    recipe: flag.RecipeName = None,
    overwrite: flag.Overwrite = False,
    **flags: Any,
) -> None:
    """Add speckle to images, keeping their type, nodata and georeferencing."""
    _degrade("speckle", source, output, recipe, seed=seed, overwrite=overwrite, **flag.given(flags))


@flag.with_flags(DespeckleOptions, ReadOptions)
def despeckle(
    source: flag.Source, output: flag.Output, overwrite: flag.Overwrite = False, **flags: Any
) -> None:
    """Remove speckle from images, keeping their type, nodata and georeferencing."""
    options = flag.given(flags, DespeckleOptions, ReadOptions)
    _run("despeckle", source, output, overwrite=overwrite, **options)


@flag.with_flags(WaterOptions, ReadOptions)
def waterline(
    source: flag.Source,
    output: Annotated[Path, typer.Argument(metavar="OUT", help="A folder, or the mask's name.")],
    overwrite: flag.Overwrite = False,
    **flags: Any,
) -> None:
    """Find water in SAR: a mask, a GeoJSON line, an overlay and each body's area."""
    options = flag.given(flags, WaterOptions, ReadOptions)
    with progress_bars() as progress:
        _run("waterline", source, output, overwrite=overwrite, progress=progress, **options)
