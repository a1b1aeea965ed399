"""Train the baseline despeckler in several ways, and score it on real SAR.

python scripts/benchmarks/compare_speckle.py CHIPS
python scripts/benchmarks/compare_speckle.py CLEAN_AMPLITUDE_FOLDER REAL_CHIP

CHIPS holds train/ and val/, each with single-look complex images, and the score is that of look
pairs. The second form compares white with fitted speckle, by the ratio image of one real chip.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import print_heading, print_row

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import io, models, scenes

METHODS = {"lee": partial(F.lee_filter, looks=1), "despeckle": F.despeckle}
ROWS = {
    "source": {"degradation": "speckle", "looks": 1},
    "real-sar": {},
    "look-pairs": {"degradation": "speckle", "target": "look-pairs"},
}


def training_pairs(row: str, chips: Path, scratch: Path) -> Path:
    """Only look pairs get the complex values."""
    if row != "look-pairs":
        for path in io.find_images(chips).files:
            pixels = io.read_image(path, domain="intensity").pixels
            io.write_image(scratch / f"intensities/{path.stem}.npy", pixels)
        chips = scratch / "intensities"
    size = {"tile": 64, "samples": 1000}
    recipe = D.Recipe(**ROWS[row], **size) if ROWS[row] else D.load_recipe(row, **size)
    return D.generate(chips, scratch / "pairs.h5", recipe).path


def compare_targets(chips: Path, rows: list[str], seeds: int, steps: dict[str, int]) -> None:
    print_heading("Training data", "Look-pair score", "Each seed", "Each chip")
    files = io.find_images(chips / "val").files
    for row in rows:
        if row in METHODS:
            methods = [METHODS[row]]
        else:
            with tempfile.TemporaryDirectory() as scratch:
                pairs = training_pairs(row, chips / "train", Path(scratch))
                methods = [models.train(pairs, seed=seed, **steps).model for seed in range(seeds)]
        scores = np.array([[scenes.assess(f, m).look_pair_score for f in files] for m in methods])
        by_seed, by_chip = (", ".join(f"{x:.4f}" for x in scores.mean(axis)) for axis in (1, 0))
        print_row(row, f"{scores.mean():.4f}", by_seed, by_chip)


def compare_correlations(clean: Path, real: Path, steps: dict[str, int]) -> None:
    fitted = D.fit(clean, real, degradation="speckle", domain="amplitude").recipe
    white = D.Recipe(degradation="speckle", domain="amplitude", looks=fitted.looks)
    tiles = D.ImageTiles(clean, tile=96, stride=16, domain="amplitude")
    print_heading("Trained on", "Ratio mean", "Ratio looks", "Ratio structure")
    for name, recipe in {"white speckle": white, "fitted speckle": fitted}.items():
        model = models.train(D.PairedDataset(tiles, recipe.transform(), fresh=True), **steps).model
        found = scenes.assess(real, model, domain="amplitude")
        ratio = (found.ratio_mean, found.ratio_looks, found.ratio_structure)
        print_row(name, *(f"{value:.2f}" for value in ratio))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("chips", type=Path)
    parser.add_argument("real", type=Path, nargs="?")
    parser.add_argument("--rows", nargs="+", default=[*METHODS, *ROWS], choices=[*METHODS, *ROWS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int)
    given = parser.parse_args()
    steps = {"steps": given.steps} if given.steps else {}
    if given.real:
        compare_correlations(given.chips, given.real, steps)
    else:
        compare_targets(given.chips, given.rows, given.seeds, steps)


if __name__ == "__main__":
    main()
