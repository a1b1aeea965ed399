"""Commands that measure image files and print the result."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hazegen._recipe import ReadOptions
from hazegen.errors import InputError

from . import _flags as flag
from ._console import for_each, print_table


@flag.with_flags(ReadOptions)
def hde(source: flag.Source, **flags: Any) -> None:
    """Print the haze score (HDE) and level of each image."""
    from hazegen import io
    from hazegen.datasets._scenes._haze import score_scene

    (root, files), read = io.find_images(source), flag.reading(flag.given(flags))

    def print_score(path: Path) -> None:
        score = score_scene(path, read)
        remark = "  (estimated from patches)" * score.estimated
        print(f"{score.hde:.4f}  {score.level:9}  {path.relative_to(root)}{remark}", flush=True)

    for_each(files, print_score)


@flag.with_flags(ReadOptions)
def bands(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A multi-band image.")],
    count: Annotated[
        int | None,
        typer.Option("--count", "-k", help="How many to choose; by default half, and at most 10."),
    ] = None,
    direction: Annotated[str, typer.Option(help="all, horizontal, vertical or diagonal.")] = "all",
    wavelet: Annotated[str, typer.Option(help="A PyWavelets name.")] = "haar",
    levels: Annotated[int, typer.Option(help="The number of wavelet levels.")] = 2,
    plot: Annotated[Path | None, typer.Option(help="Draw the energies in this file.")] = None,
    overwrite: flag.Overwrite = False,
    **flags: Any,
) -> None:
    """Print each band's wavelet texture energies, and choose the most informative bands."""
    from hazegen import analysis, io
    from hazegen.datasets._figures import plot_textures
    from hazegen.datasets._overview import read_overview
    from hazegen.datasets._scenes._jobs import with_data

    if source.is_dir():
        raise InputError(f"{source} is a folder; give one multi-band image.")
    # Bands are standardised, so an unknown scale does no harm here.
    with io.open_image(source, **flag.reading(flag.given(flags))) as reader:
        info, cube = reader.info, with_data(read_overview(reader), source)
    count = max(1, min(10, info.bands // 2)) if count is None else count
    transform: dict[str, Any] = {"wavelet": wavelet, "levels": levels}
    chosen = analysis.select_bands(cube, count, **transform | {"direction": direction})
    energies, subbands = analysis.band_textures(cube, standardize=True, **transform)
    numbers = [index + 1 for index in info.band_indices]
    rows = [
        [numbers[band], name, *(f"{value:.3g}" for value in energies[band]), "*" * (band in chosen)]
        for band, name in enumerate(info.band_names)
    ]
    print_table(["band", "name", *subbands, "chosen"], rows)
    print(f"Chosen: --bands {','.join(str(numbers[band]) for band in chosen)}")
    if plot:
        by_subband = dict(zip(subbands, energies.T, strict=True))
        plot_textures(numbers, by_subband, chosen, plot, overwrite=overwrite)
        print(f"Wrote {plot}.")
