"""The commands, and how their errors reach the user."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import hazegen
from hazegen.errors import HazegenError, HazegenWarning, InputError

from . import _analyses, _datasets, _scenes, _training
from ._console import warn

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (_datasets.demo, _datasets.generate, _datasets.inspect, _datasets.verify):
    app.command(rich_help_panel="Datasets")(command)
app.command(rich_help_panel="Datasets")(_datasets.export)
for command in (_training.fit, _training.evaluate):
    app.command(rich_help_panel="Training")(command)
for command in (_scenes.haze, _scenes.speckle, _scenes.despeckle, _scenes.waterline):
    app.command(rich_help_panel="Images")(command)
app.command(rich_help_panel="Images")(_analyses.hde)
app.command(rich_help_panel="Images")(_analyses.bands)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hazegen {hazegen.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Make hazy/clear and speckled/clean training pairs for remote-sensing image restoration."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Exits with 0, with 2 for bad input, or with 1 for a failure."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A file name must not crash a narrow console.
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", HazegenWarning)
        warnings.showwarning = lambda message, *where, **more: warn(f"Warning: {message}")
        try:
            app(arguments, prog_name="hazegen")
        except (HazegenError, OSError) as error:
            warn(f"Error: {error}")
            sys.exit(2 if isinstance(error, InputError) else 1)
