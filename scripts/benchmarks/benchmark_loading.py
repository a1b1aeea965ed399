"""Time the recommended recipes and loaders, beside plain h5py and other libraries.

python scripts/benchmarks/benchmark_loading.py CLEAR_FOLDER [--peers]
    [--against CHECKOUT] [--recipe FITTED]

--peers needs the `bench` extra. CHECKOUT holds another version's hazegen/ and datasets/ folders.
"""

import argparse
import inspect
import json
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import h5py
import torch
from timing import measured_in_each, median_seconds, print_heading, print_row
from torch.utils.data import DataLoader, Dataset, RandomSampler

from hazegen import datasets as D

BATCH = 16
SECONDS = 4


class PlainPairs(Dataset):
    """The least that reads a file: its two images as stored, with no check and no mask."""

    def __init__(self, path: Path) -> None:
        self.path, self.columns = path, {}

    def __len__(self) -> int:
        with h5py.File(self.path) as file:
            return len(file["train/clean"])

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        if not self.columns:
            split = h5py.File(self.path)["train"]
            self.columns = {name: split[name] for name in ("clean", "degraded")}
        return {name: torch.from_numpy(column[index]) for name, column in self.columns.items()}


def pairs_a_second(pairs: Dataset) -> float:
    sampler = RandomSampler(range(len(pairs)), replacement=True, num_samples=10**6)
    batches = iter(DataLoader(pairs, BATCH, sampler=sampler, num_workers=2))
    for _ in range(6):
        next(batches)
    start, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < SECONDS:
        count += len(next(batches)["clean"])
    return count / elapsed


def tiles_a_second(degrade: Callable, inputs: Sequence[torch.Tensor]) -> float:
    """Each turn covers a batch's worth of tiles, as skies differ in cost."""

    def turn() -> None:
        for images in inputs:
            degrade(images)

    return BATCH / median_seconds(turn)[0]


def measure(clear: Path, file: Path, fitted: Path | None) -> dict[str, float]:
    """Pairs a second, with whichever hazegen this process has imported."""
    tiles, natural = D.ImageTiles(clear), D.load_recipe("natural").transform()
    batch = torch.stack([tiles[index % len(tiles)] for index in range(BATCH)]).nan_to_num()
    calls = {
        "`natural`, one tile": (natural, batch.split(1)),
        f"`natural`, a batch of {BATCH}": (natural, [batch]),
        "`natural-sentinel2`, one tile of 13 bands": (
            D.load_recipe("natural-sentinel2").transform(),
            (torch.rand(BATCH, 13, 256, 256) / 3).split(1),
        ),
    }
    if fitted:
        calls["A fitted recipe, one tile"] = (D.load_recipe(fitted).transform(), batch.split(1))
    rates = {name: tiles_a_second(*call) for name, call in calls.items()}
    is_offered = "dtype" in inspect.signature(D.HDF5Pairs).parameters
    lean = {"fields": [], "dtype": torch.uint8} if is_offered else {}
    loaders = {
        "`PairedDataset`": D.PairedDataset(tiles, natural, fresh=True),
        "`PairedDataset`, lean": D.PairedDataset(tiles, natural, fresh=True, **lean),
        "`HDF5Pairs`": D.HDF5Pairs(file),
        "`HDF5Pairs`, lean": D.HDF5Pairs(file, **{"fields": [], **lean}),
        "Plain h5py": PlainPairs(file),
    }
    return rates | {name: pairs_a_second(pairs) for name, pairs in loaders.items()}


def measure_peers(clear: Path) -> None:
    import peers

    for name, degradation in {
        "albumentations RandomFog": peers.random_fog(),
        "SatelliteCloudGenerator": peers.satellite_clouds(),
    }.items():
        pairs = D.PairedDataset(D.ImageTiles(clear), degradation, fresh=True, fields=[])
        print_row(name, round(pairs_a_second(pairs)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clear", type=Path, help="8-bit RGB scenes of at least 256 pixels")
    parser.add_argument("--peers", action="store_true", help="time other libraries' haze too")
    parser.add_argument("--against", type=Path, help="a checkout to compare with")
    parser.add_argument("--recipe", type=Path, help="a fitted recipe to time too")
    parser.add_argument("--file", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    if given.file:
        print(json.dumps(measure(given.clear, given.file, given.recipe)))
        return
    with tempfile.TemporaryDirectory() as folder:
        # With the options of 0.2.0, so that a checkout of that release reads the file too.
        recipe = D.Recipe(haze_model="cloud", density=1, samples=200)
        file = D.generate(given.clear, f"{folder}/pairs.h5", recipe).path
        ours, *others = measured_in_each(given.against, "--file", file)
    print_heading("Work", "Pairs a second", *["Against the checkout"] * len(others))
    for name, rate in ours.items():
        print_row(name, round(rate), *(f"{rate / other[name]:.2f}×" for other in others))
    if given.peers:
        measure_peers(given.clear)


if __name__ == "__main__":
    main()
