"""Reading the stored rows of a dataset file, or of the shards behind it."""

import bisect
import errno
import itertools
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from hazegen._core.files import open_file_limit
from hazegen._core.threads import Lock
from hazegen.errors import DatasetError
from hazegen.sample import Sample, Schema
from hazegen.store.format import SPLITS, TEXT, column_of, damaged, read_header

_MAX_OPEN_SHARDS = 128
# Several splits, and the rest of the program, share a process's descriptors.
_SHARE_OF_DESCRIPTORS = 8
_REMEDIES = {
    errno.EACCES: "Check its rights.",
    errno.EAGAIN: "Another program is writing to it; wait, or set HDF5_USE_FILE_LOCKING=FALSE.",
    errno.EMFILE: "Close other files, or raise the limit with `ulimit -n`.",
    errno.ENFILE: "Close other programs.",
    errno.ENOLCK: "Set HDF5_USE_FILE_LOCKING=FALSE.",
}


def most_open_shards() -> int:
    return min(_MAX_OPEN_SHARDS, open_file_limit() // _SHARE_OF_DESCRIPTORS)


class PairFile:
    """A checked dataset file. Each process opens it when it first reads a row."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        with open_hdf5(self.path) as file, self._reading():
            self.header = read_header(file, self.path)
            self._check_columns(file)
        self.schema = Schema.of(self.header.columns)
        self._check_shards()
        self._starts = {
            split: [0, *itertools.accumulate(shard.rows for shard in shards)]
            for split, shards in self.header.shards.items()
        }
        self._lock = Lock()  # So that no thread closes a shard that another is reading.
        self._pid = os.getpid()
        self._open: OrderedDict[str, tuple[h5py.File, dict[str, Any]]] = OrderedDict()
        self._columns: dict[tuple[str, str], np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_open": OrderedDict(), "_columns": {}}

    def close(self) -> None:
        with self._lock:
            while self._open:
                self._open.popitem()[1][0].close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def column(self, split: str, name: str) -> np.ndarray:
        """Return all rows of a small column, which are then kept in memory."""
        if (split, name) not in self._columns:
            self._columns[split, name] = self.read(split, name, slice(None))
        return self._columns[split, name]

    def read(self, split: str, name: str, rows: slice) -> np.ndarray:
        with self._checked(self.path) as file, self._reading():
            values = file[split][name][rows]
        if self.header.columns[name].dtype != TEXT:
            return values
        texts = {raw: raw.decode(errors="replace") for raw in set(values)}
        return np.array([texts[raw] for raw in values], object)

    def row(self, split: str, index: int, names: Iterable[str]) -> dict[str, Any]:
        """Read the stored values of one sample."""
        shard = ""
        row = index
        if self._starts:
            # HDF5 would fill in zeros for a missing shard, so images are read past the index.
            number = bisect.bisect_right(self._starts[split], index) - 1
            shard = self.header.shards[split][number].path
            row = index - self._starts[split][number]
        values = {}
        for name in names:
            if not self.schema[name].is_large:
                values[name] = self.column(split, name)[index]
                continue
            with self._lock, self._reading(f"{name} of {split} sample {index} cannot be read: "):
                values[name] = self._dataset(shard, name if shard else f"{split}/{name}")(row)
        return values

    def _dataset(self, shard: str, name: str) -> Callable[[int], np.ndarray]:
        if self._pid != os.getpid():
            self._pid = os.getpid()
            self._open = OrderedDict()
        if shard not in self._open:
            if len(self._open) >= most_open_shards():
                self._open.popitem(last=False)[1][0].close()
            self._open[shard] = self._checked(self._beside(shard) if shard else self.path), {}
        self._open.move_to_end(shard)
        file, datasets = self._open[shard]
        if name not in datasets:
            datasets[name] = _row_reader(file[name])
        return datasets[name]

    def _beside(self, shard: str) -> Path:
        return self.path.resolve().parent / shard

    def _checked(self, path: Path) -> h5py.File:
        file = open_hdf5(path)
        if file.attrs.get("fingerprint") != self.header.fingerprint:
            file.close()
            raise DatasetError(f"{path} was replaced by the file of another run; open it again.")
        return file

    @contextmanager
    def _reading(self, context: str = "") -> Iterator[None]:
        try:
            yield
        except DatasetError:
            raise
        except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
            raise _refusal(self.path, error) or damaged(self.path, f"{context}{error}") from error

    def _check_columns(self, file: h5py.File) -> None:
        for split, (name, column) in itertools.product(SPLITS, self.header.columns.items()):
            if f"{split}/{name}" not in file:
                raise damaged(self.path, f"{split}/{name} is missing")
            dataset = file[split][name]
            shape = (self.header.counts[split], *column.shape)
            if (dataset.shape, column_of(dataset).dtype) != (shape, column.dtype):
                raise damaged(
                    self.path,
                    f"{split}/{name} is {dataset.dtype} of shape {dataset.shape}, "
                    f"and should be {column.dtype} of shape {shape}",
                )

    def _check_shards(self) -> None:
        for shard in itertools.chain(*self.header.shards.values()):
            path = self._beside(shard.path)
            if not path.is_file():
                raise DatasetError(
                    f"The shard {path} is missing. {self.path.name} is only an index; "
                    f"keep the folder {path.parent.name} beside it."
                )
            if path.stat().st_size != shard.size:
                raise damaged(path, f"it has {path.stat().st_size} bytes of {shard.size}")


def _row_reader(dataset: h5py.Dataset) -> Callable[[int], np.ndarray]:
    """Return a function that reads one row of a dataset.

    An uncompressed sample is one chunk, which is read faster without a selection.
    """
    shape = dataset.shape[1:]
    dtype = dataset.dtype
    if dataset.chunks != (1, *shape) or dataset.id.get_create_plist().get_nfilters():
        return dataset.__getitem__

    def read(row: int) -> np.ndarray:
        image = np.empty(shape, dtype)
        dataset.id.read_direct_chunk((row, *[0] * len(shape)), out=image.reshape(-1).view(np.uint8))
        return image

    return read


def open_hdf5(path: Path) -> h5py.File:
    if not path.is_file():
        raise DatasetError(f"{path} is missing, or is not a file; give the .h5 of a dataset.")
    try:
        return open_unchecked(path)
    except OSError as error:
        if refusal := _refusal(path, error):
            raise refusal from error
        if not h5py.is_hdf5(path):
            raise DatasetError(
                f"{path} is not an HDF5 file; give a dataset made by `hazegen generate`."
            ) from None
        raise damaged(path, "it is truncated" if "truncated" in str(error) else error) from error


def open_unchecked(path: Path) -> h5py.File:
    # A sample is one chunk and is read once, so a chunk cache would only add a copy.
    try:
        return h5py.File(path, "r", rdcc_nbytes=0)
    except OSError as error:
        if isinstance(error, BlockingIOError) or "unable to lock" not in str(error).lower():
            raise
    # Some network mounts have no locks. A dataset is never changed in place, so it needs none.
    return h5py.File(path, "r", rdcc_nbytes=0, locking=False)


def _refusal(path: Path, error: Exception) -> DatasetError | None:
    """Return the error for a fault of the system, which says nothing about the file."""
    if not isinstance(error, OSError) or error.errno is None:
        return None
    remedy = _REMEDIES.get(error.errno, "Check the disk or mount that holds it.")
    return DatasetError(f"Cannot read {path}: {os.strerror(error.errno)}. {remedy}")


def as_tensors(row: Sample) -> Sample:
    """Return a stored row with tensors for its arrays. They share memory with the row."""
    import torch  # Late, since a header is read without it.

    return {
        name: value if isinstance(value, str) else torch.from_numpy(np.asarray(value))
        for name, value in row.items()
    }
