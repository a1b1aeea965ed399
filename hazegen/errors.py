"""The exceptions and warnings that hazegen raises on purpose."""

import difflib
from collections.abc import Iterable

__all__ = [
    "DatasetError",
    "HazegenError",
    "HazegenWarning",
    "ImageFileError",
    "InputError",
    "RunError",
    "ScaleError",
]


class HazegenError(Exception):
    """Base class. The message names the cause and the remedy."""


class InputError(HazegenError, ValueError):
    """An argument, option or source cannot be used."""


class ImageFileError(InputError):
    """An image file is missing, unreadable or cannot be written."""


class ScaleError(InputError):
    """The units of a file's values are ambiguous, or are not the stated ones."""


class DatasetError(InputError):
    """An HDF5 file is damaged, incomplete, foreign or too new."""


class RunError(HazegenError):
    """Generation stopped part way. The finished shards are kept for a resumed run."""


class HazegenWarning(UserWarning):
    """hazegen made an assumption, or skipped something, that the caller should know of."""


def _suggestion(value: object, choices: Iterable[object]) -> str:
    close = difflib.get_close_matches(str(value), [str(choice) for choice in choices], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    known = list(choices)
    if value not in known:
        listed = ", ".join(map(str, known))
        raise InputError(
            f"Unknown {name} {value!r}; use one of {listed}.{_suggestion(value, known)}"
        )
