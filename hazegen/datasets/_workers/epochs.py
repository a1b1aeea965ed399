"""The epoch of a Dataset, and noticing that it is never set."""

from hazegen._core.warning import warn
from hazegen.datasets._workers.shared_integers import SharedIntegers

# Places in the shared state. It is settled once an epoch was set, or the warning was given.
_EPOCH, _SETTLED, _SEEN, _REPEATED, _FIRST_SLOT = range(5)
# Only the first item that falls on each slot is followed, which is sample enough.
_SLOTS = 127


class Epochs:
    def __init__(self) -> None:
        self._state = SharedIntegers(_FIRST_SLOT + _SLOTS)

    @property
    def current(self) -> int:
        return int(self._state.values[_EPOCH])

    def set(self, epoch: int) -> None:
        self._state.values[_EPOCH] = epoch
        self._state.values[_SETTLED] = 1

    def watch(self, key: int, items: int) -> None:
        """Warn, once, when half of the items read so far have been read twice."""
        state = self._state.values
        # A slot holds 0, then the mark of its item, and the negative once that is read again.
        slot = _FIRST_SLOT + key % _SLOTS
        mark = key % 2**62 + 1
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
            warn(
                "This PairedDataset is giving the same samples again, as its epoch was never set. "
                "For training, pass fresh=True, or call set_epoch before each epoch. For "
                "validation, pass fixed=True."
            )
