"""The epoch of a dataset, and a watch on whether its samples repeat. Workers share both."""

import warnings
from typing import Any

import torch

from hazegen.errors import HazegenWarning

_EPOCH, _SETTLED, _SEEN, _REPEATED, _FIRST_SLOT = range(5)
_SLOTS = 4096


class Epochs:
    def __init__(self) -> None:
        # Shared memory reaches workers that are already running, and outlives those that end.
        self._state = torch.zeros(_FIRST_SLOT + _SLOTS, dtype=torch.int64).share_memory_()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._state.share_memory_()

    @property
    def current(self) -> int:
        return int(self._state[_EPOCH])

    def set(self, epoch: int) -> None:
        self._state[_EPOCH], self._state[_SETTLED] = epoch, 1

    def watch(self, key: int, items: int) -> None:
        """Warn, once, when half of the items read so far have been read twice."""
        state, slot, mark = self._state.numpy(), _FIRST_SLOT + key % _SLOTS, key % 2**62 + 1
        if state[_SETTLED]:
            return
        if state[slot] == 0:
            state[slot] = mark
            state[_SEEN] += 1
        elif state[slot] == mark:
            state[slot] = -mark
            state[_REPEATED] += 1
        if state[_REPEATED] >= max(min(items, 2), state[_SEEN] / 2, 1):
            state[_SETTLED] = 1
            warnings.warn(
                "This PairedDataset is giving the same samples again, as its epoch was never set. "
                "For training, pass fresh=True, or call set_epoch before each epoch. For "
                "validation, pass fixed=True.",
                HazegenWarning,
                stacklevel=1,
            )
