"""Commands that measure image files and print the result."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hazegen
from hazegen._core.paths import expand
from hazegen.options import BandOptions, ReadOptions

from . import _flags as flag
from ._console import print_once, print_table

if TYPE_CHECKING:
    from hazegen.scenes import Score


@flag.with_flags(ReadOptions)
def hde(source: flag.Source, **flags: Any) -> None:
    """Print the haze score (HDE) and level of each image."""

    said: set[str] = set()

    def report(score: "Score") -> None:
        remark = "  (estimated from patches)" * score.estimated
        print(f"{score.hde:.4f}  {score.level:9}  {score.name}{remark}", flush=True)
        print_once(score.assumptions, said)

    options = flag.given(flags, ReadOptions)
    expand(source)
    hazegen.scenes.hde(source, report=report, **options)


@flag.with_flags(BandOptions, ReadOptions)
def bands(
    source: Annotated[str, typer.Argument(metavar="IN", help="A multi-band image.")],
    count: Annotated[
        int | None,
        typer.Option("--count", "-k", help="How many to choose; by default half, and at most 10."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the energies in this file.")] = None,
    overwrite: flag.Overwrite = False,
    **flags: Any,
) -> None:
    """Print each band's wavelet texture energies, and choose the most informative bands."""
    options = flag.given(flags, BandOptions, ReadOptions)
    expand(source)
    choice = hazegen.scenes.bands(source, count, plot=plot, overwrite=overwrite, **options)
    rows = [
        [
            number,
            name,
            *(f"{each[band]:.3g}" for each in choice.energies.values()),
            "*" * (number in choice.chosen),
        ]
        for band, (number, name) in enumerate(zip(choice.numbers, choice.names, strict=True))
    ]
    print_table(["band", "name", *choice.energies, "chosen"], rows)
    print(f"Chosen: --bands {','.join(map(str, choice.chosen))}")
    if plot:
        print(f"Wrote {plot}.")
