"""A file for HDF5 to write through."""

import io
from pathlib import Path
from typing import Any


class DeferredErrorFile(io.FileIO):
    """A new file that keeps a failed write from its writer, and raises it on closing.

    HDF5 cannot close a file after a failed write, and then crashes the process at exit.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
        self._error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def raise_error(self) -> None:
        if self._error is not None:
            raise self._error

    def __exit__(self, *exception: object) -> None:
        self.close()
        self.raise_error()
