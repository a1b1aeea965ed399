"""Giving each of a Dataset's warnings once, across its workers and epochs.

Python's own filter cannot: each epoch has new workers, and opening a file makes it forget.
"""

import zlib
from enum import IntEnum

import numpy as np

from hazegen._core.warning import kind_of_remark, warn
from hazegen.datasets._workers.shared_integers import SharedIntegers

# The log has room for this many kinds of warning. A further one replaces one of those.
_KINDS = 32
_SHOWN_OF_A_KIND = 3


class Advice(IntEnum):
    """Warnings about a whole Dataset, of which one is enough, whatever file it names."""

    UNKNOWN_SCALE = 0
    REPEATED_DECODING = 1
    LOST_MEANING = 2


class WarningLog:
    """A sieve that drops repeats, and all but a few warnings that differ only in their file."""

    def __init__(self) -> None:
        self._table = SharedIntegers(_KINDS * (1 + _SHOWN_OF_A_KIND))
        self._advised = SharedIntegers(len(Advice))

    def has_advised(self, advice: Advice) -> bool:
        return bool(self._advised.values[advice])

    def advise_once(self, advice: Advice, message: str) -> None:
        """Warn, unless this process or a worker has given this advice."""
        if not self.has_advised(advice):
            self._advised.values[advice] = 1
            warn(message, stacklevel=2)

    def __call__(self, message: str) -> str | None:
        shown = self._shown_like(message)
        own = _fingerprint(message)
        if own in shown or shown.all():
            return None
        shown[shown.argmin()] = own  # The first free place.
        return f"{message} Further warnings like this are not shown." if shown.all() else message

    def _shown_like(self, message: str) -> np.ndarray:
        """Return a view of the fingerprints of the shown messages of this kind.

        Free places hold 0.
        """
        kind = _fingerprint(kind_of_remark(message))
        table = self._table.values.reshape(_KINDS, -1)  # Each row holds a kind and its messages.
        own_or_free = np.flatnonzero((table[:, 0] == kind) | (table[:, 0] == 0))
        row = table[own_or_free[0] if own_or_free.size else kind % _KINDS]
        if row[0] != kind:
            row[0] = kind
            row[1:] = 0
        return row[1:]


def _fingerprint(text: str) -> int:
    """Hash a text to a number that is the same in every process, and never 0."""
    return 1 + zlib.crc32(text.encode(errors="replace"))
