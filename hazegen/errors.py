"""The exceptions and warnings that hazegen raises on purpose."""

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
