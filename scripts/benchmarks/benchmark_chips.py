"""Time a dataset of many small chips, from its path to the end of an epoch.

python scripts/benchmarks/benchmark_chips.py EUROSAT [--chips 1200] [--against CHECKOUT]
    [--patches]

The chips are copies of the 13-band files in EUROSAT. With --patches, each is a folder with one file
for each band, as in BigEarthNet. CHECKOUT holds another version's hazegen/ and datasets/ folders.
"""

import argparse
import inspect
import json
import pickle
import resource
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import rasterio
import torch
from timing import measured_in_each, print_heading, print_row
from torch.utils.data import DataLoader, Dataset

from hazegen import datasets as D

RECIPE = "natural-sentinel2"
SIDE = 64
BATCH = 32
BANDS = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B09", "B10", "B11", "B12", "B8A")
# How many times as coarse as 10 m. BigEarthNet has 60 m too, which 64 pixels do not allow.
COARSE = dict.fromkeys(("B01", "B05", "B06", "B07", "B8A", "B09", "B11", "B12"), 2)
PATCHES_OF_A_PRODUCT = 500


def write_chips(originals: list[Path], folder: Path, count: int) -> None:
    for number in range(count):
        original = originals[number % len(originals)]
        path = folder / original.parent.name / f"{original.stem}_{number}.tif"
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(original, path)


def write_patches(originals: list[Path], folder: Path, count: int) -> None:
    bands = [write_bands(original, folder.with_name("bands")) for original in originals]
    for number in range(count):
        orbit, place = divmod(number, PATCHES_OF_A_PRODUCT)
        product = f"S2A_MSIL2A_20170613T101031_N9999_R{orbit:03}_T33UUP"
        name = f"{product}_{place // 25}_{place % 25}"
        (folder / product / name).mkdir(parents=True)
        for band, path in bands[number % len(bands)].items():
            shutil.copy(path, folder / product / name / f"{name}_{band}.tif")


def write_bands(original: Path, folder: Path) -> dict[str, Path]:
    folder.mkdir(exist_ok=True)
    with rasterio.open(original) as file:
        planes = dict(zip(BANDS, file.read(), strict=True))
        crs, transform = file.crs, file.transform
    paths = {band: folder / f"{original.stem}-{band}.tif" for band in BANDS if band != "B10"}
    for band, path in paths.items():
        step = COARSE.get(band, 1)
        side = SIDE // step
        grid = rasterio.Affine(10 * step, 0, transform.c, 0, -10 * step, transform.f)
        with rasterio.open(path, "w", "GTiff", side, side, 1, crs, grid, "uint16") as file:
            file.write(planes[band][::step, ::step], 1)
    return paths


def pairs_of(folder: Path, cache: Path | None) -> Dataset:
    quiet: dict[str, Any] = {"tile": SIDE, "cache": cache, "progress": lambda *_: None}
    if "recipe" in inspect.signature(D.ImageTiles).parameters:
        return D.PairedDataset(folder, RECIPE, fresh=True, fields=[], **quiet)
    return D.PairedDataset(D.ImageTiles(folder, **quiet), RECIPE, fresh=True, fields=[])


class PlainPairs(Dataset):
    """Finished pairs, read with h5py alone."""

    def __init__(self, path: Path, count: int) -> None:
        self.file = h5py.File(path, "w")
        self.count = count
        chip = np.random.default_rng(0).random((len(BANDS), SIDE, SIDE), np.float32)
        for name in ("clean", "degraded"):
            shape = (count, *chip.shape)
            column = self.file.create_dataset(name, shape, "f4", chunks=(1, *chip.shape))
            for row in range(count):
                column[row] = chip

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, row: int) -> dict[str, torch.Tensor]:
        return {name: torch.from_numpy(column[row]) for name, column in self.file.items()}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def epoch_ms(pairs: Any) -> float:
    seconds = timed(lambda: sum(1 for _ in DataLoader(pairs, BATCH, shuffle=True)))[1]
    return 1000 * seconds / len(pairs)


def measure(folder: Path, chips: int) -> dict[str, float]:
    """Return milliseconds for each chip, and then sizes."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    # Imports and compilation are paid once, however many chips there are.
    D.load_recipe(RECIPE).transform()(torch.rand(2, len(BANDS), SIDE, SIDE))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = {}
    pairs, seconds = timed(lambda: pairs_of(folder, None))
    found["From the path to a ready Dataset, ms"] = 1000 * seconds / chips
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    from_files = epoch_ms(pairs)
    with tempfile.TemporaryDirectory() as cache:
        epoch_ms(pairs_of(folder, Path(cache)))
        cached, seconds = timed(lambda: pairs_of(folder, Path(cache)))
        found["The same again, with `cache=`, ms"] = 1000 * seconds / chips
        found["An epoch from the files, ms"] = from_files
        found["An epoch with `cache=`, ms"] = epoch_ms(cached)
    found["Sent to a spawned worker, bytes"] = len(pickle.dumps(cached)) / chips
    found["Peak memory of listing, kB"] = memory / chips
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("eurosat", type=Path)
    parser.add_argument("--chips", type=int, default=1200)
    parser.add_argument("--patches", action="store_true")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.measure, arguments.chips)))
        return

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "chips"
        write = write_patches if arguments.patches else write_chips
        write(sorted(arguments.eurosat.rglob("*.tif")), folder, arguments.chips)
        ours, *others = measured_in_each(arguments.against, "--measure", folder)
        plain = epoch_ms(PlainPairs(Path(name) / "pairs.h5", min(arguments.chips, 1200)))
    print_heading("For each chip", "This version", *(["The other", "Ratio"] if others else []))
    for row, value in ours.items():
        cells = [f"{cell:.3g}" for other in others for cell in (other[row], other[row] / value)]
        print_row(row, f"{value:.3g}", *cells)
    ratio = ours["An epoch with `cache=`, ms"] / plain
    print(f"\nPlain h5py reads a pair in {plain:.3g} ms; `cache=` takes {ratio:.2g} times that.")


if __name__ == "__main__":
    main()
