"""Time the steps of making a dataset: scoring, solving for a level, and reading large scenes."""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import PIL.Image
import rasterio
import torch
from timing import measured_in_each, median_seconds, print_heading, print_row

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
    tiles = D.ImageTiles(folder, cache=folder.with_name("cache"), **options)
    for index in range(len(tiles)):
        tiles[index]
    order = torch.randperm(len(tiles))[:80].tolist()
    return seconds(lambda: [tiles[index] for index in order]) / len(order)


def measure(clear: Path, large: Path) -> dict[str, float]:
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clear", type=Path, help="RGB scenes of at least 256 pixels")
    parser.add_argument("--against", type=Path, help="a checkout to compare with")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    if given.measure:
        print(json.dumps(measure(given.clear, given.measure)))
        return
    with tempfile.TemporaryDirectory() as large:
        write_large_scenes(given.clear, Path(large))
        ours, *others = measured_in_each(given.against, "--measure", large)
    print_heading("Work", "ms", *["Against the checkout"] * len(others))
    for name, taken in ours.items():
        print_row(name, f"{1e3 * taken:.1f}", *(f"{other[name] / taken:.1f}×" for other in others))


if __name__ == "__main__":
    main()
