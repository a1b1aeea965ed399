"""A few integers that a Dataset shares with its workers."""

from functools import cache
from multiprocessing.context import get_spawning_popen
from multiprocessing.sharedctypes import RawArray
from typing import Any

import numpy as np

# Enough for over a thousand Datasets, and under the 4 MiB at which a free arena is given back.
_ARENA_BYTES = 7 << 19


class SharedIntegers:
    """int64 values, at first 0, that workers see and change, and that outlive them.

    They lie in the heap of `multiprocessing`, so all Datasets of a process share one open file.
    A copy that is not for a new worker, as from `pickle` or `deepcopy`, has values of its own.
    """

    def __init__(self, count: int) -> None:
        _reserve_arena()
        self._use(RawArray("q", count))

    def _use(self, memory: Any) -> None:
        self._memory = memory
        self.values = np.frombuffer(memory, np.int64)

    def __getstate__(self) -> dict[str, Any]:
        if get_spawning_popen() is None:
            return {"values": self.values.tolist()}
        return {"memory": self._memory}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "memory" in state:
            self._use(state["memory"])
        else:
            _reserve_arena()
            self._use(RawArray("q", state["values"]))


@cache
def _reserve_arena() -> None:
    """Make the heap of shared memory start with one large arena.

    The heap would otherwise start with one page, and open another file each time it doubles.
    """
    RawArray("b", _ARENA_BYTES)
