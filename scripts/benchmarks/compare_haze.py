"""Train the baseline dehazer on several kinds of haze, and score it on real pairs.

python scripts/benchmarks/compare_haze.py PAIRS

PAIRS holds train/ and val/, each with hazy/ and clear/. Synthetic pairs are made from train/clear.
The fit sees every other clear image of train, and the hazy images of the rest.
"""

import argparse
import runpy
import shutil
import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any

import peers
import torch
from timing import print_heading, print_row

from hazegen import datasets as D
from hazegen import models, scenes

PEERS = {"SatelliteCloudGenerator": peers.satellite_clouds, "RandomFog": peers.random_fog}


def fitted_recipe(images: Path, scratch: Path) -> Path:
    for start, side in enumerate(("clear", "hazy")):
        (scratch / side).mkdir()
        for path in sorted((images / side).iterdir())[start::2]:
            shutil.copy(path, scratch / side)
    D.fit(scratch / "clear", scratch / "hazy", scratch / "fitted.toml")
    return scratch / "fitted.toml"


def training_pairs(row: str, images: Path, samples: int, scratch: Path) -> Any:
    if row.endswith(".h5"):
        return row
    if row == "real":
        return D.FolderPairs(images / "hazy", images / "clear")
    if row in PEERS:
        tiles, degrade = D.ImageTiles(images / "clear"), PEERS[row]()
        cleans = (tiles[index % len(tiles)] for index in range(samples))
        return [{"clean": clean, "degraded": degrade(clean)} for clean in cleans]
    name = fitted_recipe(images, scratch) if row == "fitted" else row
    recipe = D.load_recipe(name, samples=samples, splits="1,0,0")
    return D.generate(images / "clear", scratch / "pairs.h5", recipe).path


def trained_on(pairs: Any, seed: int, judge: Path | None) -> Any:
    if judge is None:
        return models.train(pairs, seed=seed).model
    samples = list(D.HDF5Pairs(pairs, fields=[]) if isinstance(pairs, str | Path) else pairs)
    images = (torch.stack([sample[side] for sample in samples]) for side in ("degraded", "clean"))
    return runpy.run_path(str(judge))["train"](*images, seed=seed)


def psnr(model: Any, given: Path, truth: Path) -> float:
    """As `hazegen restore` and `hazegen evaluate` give it."""
    with tempfile.TemporaryDirectory() as restored:
        scenes.restore(model, given, restored)
        return D.evaluate(restored, truth).overall["psnr"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pairs", type=Path)
    parser.add_argument(
        "--rows",
        nargs="+",
        default=["paper-haze", "natural", "fitted", "real"],
        help=f"recipes, dataset files, fitted, real, {' or '.join(PEERS)}",
    )
    parser.add_argument(
        "--judge", type=Path, help="a file with train(hazy, clear, seed), in place of the baseline"
    )
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    hazy, clear = arguments.pairs / "val/hazy", arguments.pairs / "val/clear"
    print_heading("Training data", "Hazy images", "Each seed", "Clear images")
    print_row("none", f"{D.evaluate(hazy, clear).overall['psnr']:.2f}", "", "")
    for row in arguments.rows:
        with tempfile.TemporaryDirectory() as scratch:
            pairs = training_pairs(row, arguments.pairs / "train", arguments.samples, Path(scratch))
            trained = [trained_on(pairs, seed, arguments.judge) for seed in range(arguments.seeds)]
        dehazed, kept = ([psnr(each, given, clear) for each in trained] for given in (hazy, clear))
        each = ", ".join(f"{score:.2f}" for score in dehazed)
        print_row(row, f"{fmean(dehazed):.2f}", each, f"{fmean(kept):.2f}")


if __name__ == "__main__":
    main()
