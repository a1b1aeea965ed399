"""The options of band selection."""

from typing import Annotated, Literal

from ._base import Option, Options


class BandOptions(Options):
    """Texture"""

    direction: Annotated[
        Literal["all", "horizontal", "vertical", "diagonal"], Option("The details that count.")
    ] = "all"
    wavelet: Annotated[str, Option("A PyWavelets name.")] = "haar"
    levels: Annotated[int, Option("The number of wavelet levels.", minimum=1, maximum=32)] = 2
