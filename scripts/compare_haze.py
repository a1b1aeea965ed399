"""Train equal dehazers on five kinds of synthetic haze, and score them on real pairs.

python scripts/compare_haze.py CLEAR_FOLDER PAIRS_FOLDER

PAIRS_FOLDER holds NAME_cloudy.png and NAME_clear.png, which are used for scoring alone.
"""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import peers
import torch
from torch import Tensor
from train import train

from hazegen import datasets as D
from hazegen import io, metrics
from hazegen import transforms as T

RECIPES = Path(__file__).resolve().parents[1] / "datasets"


def training_sets(clear: Path, samples: int, seed: int) -> Iterator[tuple[str, list[dict]]]:
    for name in ("realistic-rgb", "paper-haze"):
        recipe = D.load_recipe(RECIPES / f"{name}.toml", samples=samples, seed=seed, splits="1,0,0")
        with tempfile.TemporaryDirectory() as folder:
            stored = D.HDF5Pairs(D.generate(clear, Path(folder, "pairs.h5"), recipe).path)
            pairs = [{key: s[key] for key in ("clean", "degraded", "valid")} for s in stored]
            stored.close()
        yield f"hazegen, {name}.toml", pairs
    # The others degrade the very tiles of the paper's set.
    for name, degrade in {
        "Zhu's baseline": T.RandomDepthHaze(generator=torch.Generator().manual_seed(seed)),
        "albumentations RandomFog": peers.random_fog(seed),
        "SatelliteCloudGenerator": peers.satellite_clouds(seed),
    }.items():
        yield name, [pair | {"degraded": degrade(pair["clean"])} for pair in pairs]


def scores(restored: Tensor, clear: Tensor) -> Tensor:
    """PSNR and SSIM of each pair, shaped (2, pairs)."""
    restored = restored.clamp(0, 1)
    return torch.stack([metrics.psnr(restored, clear), metrics.ssim(restored, clear)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clear", type=Path)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    names = [
        p.name.removesuffix("_cloudy.png") for p in sorted(arguments.pairs.glob("*_cloudy.png"))
    ]
    cloudy, clear = (
        torch.stack(
            [io.read_image(arguments.pairs / f"{name}_{kind}.png").pixels for name in names]
        )
        for kind in ("cloudy", "clear")
    )
    untouched, results = scores(cloudy, clear), defaultdict(list)
    for seed in range(arguments.seeds):
        for name, pairs in training_sets(arguments.clear, arguments.samples, seed):
            model = train(pairs, steps=arguments.steps, seed=seed)
            with torch.no_grad():
                results[name].append(scores(model(cloudy), clear))
            each = " ".join(f"{value:.1f}" for value in results[name][-1][0])
            print(f"seed {seed}, {name}: PSNR of each pair {each}", flush=True)

    print("\n| Training data | PSNR (dB) | SSIM | Pairs improved |\n|---|---|---|---|")
    print(f"| None: the cloudy image | {untouched[0].mean():.2f} | {untouched[1].mean():.3f} | |")
    for name, runs in results.items():
        table = torch.stack(runs)
        spread, mean = torch.std_mean(table.mean(2), 0)
        improved = int((table[:, 0].mean(0) > untouched[0]).sum())
        print(
            f"| {name} | {mean[0]:.2f} ± {spread[0]:.2f} | {mean[1]:.3f} ± {spread[1]:.3f} "
            f"| {improved} of {len(names)} |"
        )


if __name__ == "__main__":
    main()
