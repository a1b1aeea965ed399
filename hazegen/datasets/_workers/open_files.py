"""Keeping the files that all Datasets of a process hold open within its limit."""

import weakref
from collections import OrderedDict
from functools import cache
from typing import Protocol

from hazegen._core.files import open_file_limit
from hazegen._core.threads import Lock


class Reopens(Protocol):
    """It keeps files open, and opens them again when it needs them. Any thread may `close` it."""

    def close(self) -> None: ...


class _Holders:
    def __init__(self) -> None:
        self.files: OrderedDict[weakref.ref[Reopens], int] = OrderedDict()
        self.total = 0
        self.lock = Lock()


_HOLDERS = _Holders()


def note_open_files(holder: Reopens, count: int) -> None:
    """Count a holder's files after a read, and close those read longest ago if there are many."""
    files = _HOLDERS.files
    key = weakref.ref(holder)
    with _HOLDERS.lock:
        _HOLDERS.total += count - files.pop(key, 0)
        files[key] = count
        while _HOLDERS.total > _allowance() and len(files) > 1:
            oldest, held = files.popitem(last=False)
            _HOLDERS.total -= held
            if (living := oldest()) is not None:
                living.close()


@cache
def _allowance() -> int:
    """Return how many files the Datasets of a process may hold open.

    The rest of the program needs descriptors too, and a DataLoader one for each tensor.
    """
    return open_file_limit() // 2
