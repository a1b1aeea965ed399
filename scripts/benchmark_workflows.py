"""Time the ways in which hazegen is used, beside an earlier release and other libraries.

python scripts/benchmark_workflows.py CLEAR_FOLDER [--against CHECKOUT]

CHECKOUT holds the earlier release's hazegen/ folder. It needs the `bench` extra.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import peers
import PIL.Image
import rasterio
import torch
from timing import median_seconds, print_heading, print_row
from torch.utils.data import DataLoader, Dataset, RandomSampler

from hazegen import datasets as D
from hazegen import metrics
from hazegen import transforms as T

LARGE = 3072


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def write_large_scenes(clear: Path, folder: Path) -> None:
    tiles = list(D.ImageTiles(clear))
    for kind in ("png", "jp2"):
        (folder / kind).mkdir()
    for index in range(40):
        chosen = torch.stack([tiles[n] for n in torch.randint(len(tiles), (144,))])
        mosaic = chosen.view(12, 12, 3, 256, 256).permute(2, 0, 3, 1, 4).reshape(3, LARGE, LARGE)
        pixels = (255 * mosaic.nan_to_num()).byte()
        PIL.Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(
            folder / f"png/{index}.png", compress_level=1
        )
        if index < 16:
            layout = {"blockxsize": 1024, "blockysize": 1024, "reversible": True, "quality": 100}
            path = folder / f"jp2/{index}.jp2"
            with rasterio.open(
                path, "w", "JP2OpenJPEG", LARGE, LARGE, 1, dtype="uint16", **layout
            ) as file:
                file.write(pixels[:1].numpy().astype("uint16") * 16 + 1)


def shuffled_read(folder: Path, **options: object) -> float:
    if hasattr(D, "FolderPairs"):  # 0.1.0 has no cache.
        options["cache"] = folder.with_name("cache")
    tiles = D.ImageTiles(folder, **options)
    for index in range(len(tiles) if "cache" in options else 0):
        tiles[index]
    order = torch.randperm(len(tiles))[:80].tolist()
    return seconds(lambda: [tiles[index] for index in order]) / len(order)


def measure(clear: Path, large: Path) -> dict[str, float]:
    """With whichever hazegen this process has imported."""
    tiles = list(D.ImageTiles(clear))
    levels = [T.RandomHaze(level=level) for level in ("thin", "moderate", "dense")]
    (hde, solved) = median_seconds(
        lambda: [metrics.hde(tile) for tile in tiles],
        lambda: [haze(tile) for haze, tile in zip(itertools.cycle(levels), tiles)],
    )
    with tempfile.TemporaryDirectory() as folder:
        few, many = (
            seconds(lambda n=n: D.generate(clear, f"{folder}/{n}.h5", D.Recipe(samples=n)))
            for n in (60, 660)
        )
    mistyped = [sys.executable, "-P", "-m", "hazegen", "generate", "nowhere", "out.h5"]
    return {
        "`metrics.hde`": hde / len(tiles),
        "A level-solved pair": solved / len(tiles),
        "`generate`, a sample": (many - few) / 600,
        "A shuffled tile, 40 PNG files": shuffled_read(large / "png"),
        "A shuffled tile, 16 JPEG 2000 files": shuffled_read(large / "jp2", sensor="sentinel2"),
        "Opening those 16": seconds(lambda: D.ImageTiles(large / "jp2", sensor="sentinel2")),
        "Reporting a mistyped path": seconds(lambda: subprocess.run(mistyped, capture_output=True)),
    }


def against_release(clear: Path, checkout: Path) -> None:
    with tempfile.TemporaryDirectory() as large:
        write_large_scenes(clear, Path(large))
        command = [sys.executable, __file__, str(clear), "--measure", large]
        now, before = (
            json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(root)}))
            for root in (Path(__file__).resolve().parents[1], checkout)
        )
    print_heading("Work", "ms", "Earlier release, ms", "Ratio")
    for name, ours in now.items():
        print_row(
            name, f"{1e3 * ours:.1f}", f"{1e3 * before[name]:.1f}", f"{before[name] / ours:.1f}×"
        )


def pairs_a_second(pairs: Dataset) -> float:
    sampler = RandomSampler(pairs, replacement=True, num_samples=10**5)
    batches = iter(DataLoader(pairs, 8, sampler=sampler, num_workers=2))
    for _ in range(6):
        next(batches)
    start, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < 6:
        count += len(next(batches)["clean"])
    return count / elapsed


def loaders(clear: Path) -> None:
    tiles = D.ImageTiles(clear)
    haze, cloud = T.RandomHaze(), T.RandomCloud()
    times = median_seconds(*(lambda each=each, tile=tiles[0]: each(tile) for each in (haze, cloud)))
    print(f"\nRandomCloud takes {times[1] / times[0]:.1f} times as long as RandomHaze.")
    print_heading("Through a DataLoader of 2 workers", "Pairs a second")
    with tempfile.TemporaryDirectory() as folder:
        path = D.generate(clear, f"{folder}/a.h5", D.Recipe(samples=200), workers=2).path
        D.export(path, folder)
        print_row("`HDF5Pairs`", round(pairs_a_second(D.HDF5Pairs(path))))
        exported = D.FolderPairs(f"{folder}/train/hazy", f"{folder}/train/GT")
        print_row("`FolderPairs` on PNG", round(pairs_a_second(exported)))
    for name, degradation in {
        "`RandomHaze()`": haze,
        "`RandomCloud()`": cloud,
        '`RandomHaze(level="moderate")`': T.RandomHaze(level="moderate"),
        "albumentations RandomFog": peers.random_fog(),
        "SatelliteCloudGenerator": peers.satellite_clouds(),
    }.items():
        print_row(name, round(pairs_a_second(D.PairedDataset(tiles, degradation, fresh=True))))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clear", type=Path, help="RGB scenes of at least 256 pixels")
    parser.add_argument("--against", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    if arguments.measure:
        print(json.dumps(measure(arguments.clear, arguments.measure)))
    else:
        loaders(arguments.clear)
        if arguments.against:
            against_release(arguments.clear, arguments.against)
