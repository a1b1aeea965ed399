"""Train equal dehazers on several kinds of haze, and score them on real pairs.

python scripts/compare_haze.py PAIRS [--judge judge.py]

PAIRS holds train/ and val/, each with hazy/ and clear/. Synthetic pairs are made from train/clear.
The fit sees every other clear image of train, and the hazy images of the rest.
"""

import argparse
import runpy
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import peers
import torch
import train
from torch import Tensor, nn

from hazegen import datasets as D
from hazegen.fitting import fit

Pairs = list[dict[str, Tensor]]
PEERS = {"SatelliteCloudGenerator": peers.satellite_clouds, "RandomFog": peers.random_fog}
ROWS = ["paper-haze", *PEERS, "natural", "fitted", "real"]


def fitted_recipe(images: Path, scratch: Path) -> Path:
    for start, side in enumerate(("clear", "hazy")):
        (scratch / side).mkdir()
        for path in sorted((images / side).iterdir())[start::2]:
            shutil.copy(path, scratch / side)
    fit(scratch / "clear", scratch / "hazy", scratch / "fitted.toml")
    return scratch / "fitted.toml"


def training_pairs(row: str, images: Path, samples: int, scratch: Path) -> Pairs:
    if row == "real":
        return list(D.FolderPairs(images / "hazy", images / "clear"))
    if row in PEERS:
        tiles, degrade = D.ImageTiles(images / "clear"), PEERS[row]()
        cleans = (tiles[index % len(tiles)] for index in range(samples))
        valid = torch.ones(1, 256, 256, dtype=torch.bool)
        return [{"clean": clean, "degraded": degrade(clean), "valid": valid} for clean in cleans]
    name = fitted_recipe(images, scratch) if row == "fitted" else row
    recipe = D.load_recipe(name, samples=samples, splits="1,0,0")
    stored = D.HDF5Pairs(D.generate(images / "clear", scratch / "pairs.h5", recipe).path)
    pairs = [{key: sample[key] for key in ("clean", "degraded", "valid")} for sample in stored]
    stored.close()
    return pairs


def trainer(judge: Path | None) -> Callable[[Pairs, int], nn.Module]:
    if judge is None:
        return lambda pairs, seed: train.train(pairs, steps=800, seed=seed)
    train_judge = runpy.run_path(str(judge))["train"]
    return lambda pairs, seed: train_judge(
        *(torch.stack([pair[key] for pair in pairs]) for key in ("degraded", "clean")), seed=seed
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pairs", type=Path)
    parser.add_argument(
        "--judge", type=Path, help="a file with train(hazy, clear, seed), in place of the U-Net"
    )
    parser.add_argument("--rows", nargs="+", default=ROWS, help="recipes, peers, fitted or real")
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    held_out = D.FolderPairs(arguments.pairs / "val/hazy", arguments.pairs / "val/clear")
    fit_model = trainer(arguments.judge)

    def psnr(model: Callable[[Tensor], Tensor]) -> float:
        return train.mean_psnr(lambda hazy: model(hazy).clamp(0, 1), held_out, train.optical)

    print(f"| none | {psnr(nn.Identity()):.2f} | |")
    for row in arguments.rows:
        with tempfile.TemporaryDirectory() as scratch:
            pairs = training_pairs(row, arguments.pairs / "train", arguments.samples, Path(scratch))
        scores = [psnr(fit_model(pairs, seed)) for seed in range(arguments.seeds)]
        each = ", ".join(f"{score:.2f}" for score in scores)
        print(f"| {row} | {sum(scores) / len(scores):.2f} | {each} |", flush=True)


if __name__ == "__main__":
    main()
