"""What a run will ask of the machine, known before it starts."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np

from hazegen._core.files import open_file_limit
from hazegen._core.randomness import one_thread
from hazegen._core.warning import silenced_warnings
from hazegen.errors import InputError
from hazegen.generation.plan import Plan
from hazegen.generation.rows import RowMaker
from hazegen.recipes.kinds.base import Kind

# Compressed pixels seldom take a smaller share than this.
_BEST_COMPRESSION = 0.3
# The file may be read on macOS, which allows this many open files by default.
_LOWEST_FILE_LIMIT = 256
# Room for what the reading program itself has open.
_OTHER_OPEN_FILES = 32


def check_disk(plan: Plan, kind: Kind, shard_folder: Path) -> str:
    """Refuse a run that cannot fit, and otherwise say what it needs."""
    counts = plan.header.counts
    recipe = plan.header.recipe
    with (
        closing(RowMaker(plan, kind, max(counts, key=counts.__getitem__))) as maker,
        one_thread(),
        silenced_warnings(),  # The survey has them.
    ):
        sample = maker.make(0)
    size = sum(counts.values()) * sum(np.asarray(each).nbytes for each in sample.values())
    peak = size if recipe["keep_shards"] else 2 * size
    is_compressed = recipe["compression"] != "none"
    needs = f"The dataset takes {'up to' if is_compressed else 'about'} {_readable(size)}"
    if peak != size:
        needs += f", and {_readable(peak)} while its shards are joined"

    least = peak * _BEST_COMPRESSION if is_compressed else peak
    written = sum(path.stat().st_size for path in shard_folder.glob("*.h5"))
    free = shutil.disk_usage(shard_folder.parent).free
    if least > free + written:
        raise InputError(
            f"{needs}, but {shard_folder.parent} has {_readable(free)} free. Choose another disk, "
            "or use fewer --samples, --keep-shards or --compression gzip."
        )
    return f"{needs}; {_readable(free)} is free."


def index_notes(plan: Plan) -> list[str]:
    """Return a note if the index may have more shards than a process can keep open.

    HDF5 keeps each source of an index open, and reads one that it cannot open as zeros.
    """
    shards = len(list(plan.shards()))
    needed = shards + _OTHER_OPEN_FILES
    limit = min(open_file_limit(), _LOWEST_FILE_LIMIT)
    if not plan.header.recipe["keep_shards"] or needed <= limit:
        return []
    return [
        f"The index has {shards} shards. Past its limit of open files, plain h5py reads them as "
        f"zeros with no error: use HDF5Pairs, or `ulimit -n {needed}`, or a larger --shard-size."
    ]


def _readable(size: float) -> str:
    units = ["bytes", "kB", "MB", "GB", "TB"]
    while size >= 1000 and len(units) > 1:
        size /= 1000
        del units[0]
    decimals = 1 if size < 10 else 0
    return f"{size:.{decimals}f} {units[0]}"
