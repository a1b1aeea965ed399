"""Noticing that shuffled reads decode the same large blocks again and again."""

from collections import OrderedDict

from hazegen import io
from hazegen._core.threads import Lock
from hazegen.datasets._workers.warning_log import Advice, WarningLog
from hazegen.io.sources.open_readers import MAX_CACHED_BYTES

# The warning waits until this many blocks were decoded again, so that a stray read gives none.
_REPEATS = 8
# In tiles. Decoding a smaller block again wastes little.
_SMALLEST_BLOCK = 4

_BlockKey = tuple[int, int, int]
"""The number of a file, and the row and the column of a block in it."""


class RereadCounter:
    """Follows which blocks the readers can still hold."""

    def __init__(self, log: WarningLog) -> None:
        self._log = log
        self._held: OrderedDict[_BlockKey, int] = OrderedDict()  # Their bytes, the oldest first.
        self._held_bytes = 0
        self._reads: dict[_BlockKey, int] = {}  # Since each block was last decoded.
        self._repeats = 0
        self._lock = Lock()

    def note(self, reader: io.ImageReader, file: int, top: int, left: int, tile: int) -> None:
        """Count the read of one tile, and warn if blocks keep being decoded again."""
        block = reader.costly_block
        if block is None or self._log.has_advised(Advice.REPEATED_DECODING):
            return
        height, width = block
        if height * width < _SMALLEST_BLOCK * tile**2:
            return
        with self._lock:
            self._count((file, top // height, left // width), block, reader.info, tile)
        if self._repeats >= _REPEATS:
            self._log.advise_once(
                Advice.REPEATED_DECODING,
                f"Each shuffled read decodes {height} x {width} pixels for a tile of {tile}. "
                "Give ImageTiles a folder as cache=, and each is decoded once.",
            )

    def _count(self, key: _BlockKey, block: tuple[int, int], info: io.ImageInfo, tile: int) -> None:
        height, width = block
        if key not in self._held:
            tiles = height * width // tile**2
            # A block that gave most of its tiles before it was dropped was read in order.
            if 0 < self._reads.get(key, 0) < tiles / 2:
                self._repeats += 1
            self._reads[key] = 0
            bytes_per_value = 1 if info.dtype == "uint8" else 2
            self._held[key] = height * width * info.bands * bytes_per_value
            self._held_bytes += self._held[key]
        self._reads[key] += 1
        self._held.move_to_end(key)
        self._drop_oldest()

    def _drop_oldest(self) -> None:
        while self._held_bytes > MAX_CACHED_BYTES and len(self._held) > 1:
            _, size = self._held.popitem(last=False)
            self._held_bytes -= size
