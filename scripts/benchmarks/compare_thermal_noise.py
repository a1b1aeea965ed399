"""Train the baseline on real-sar with and without its thermal noise, and look at real water.

python scripts/benchmarks/compare_thermal_noise.py SEN1FLOODS11 --test USA Sri-Lanka

The folder holds chips named *_S1Hand.tif and their *_LabelHand.tif. Those whose names start with
a word of --test are scored, and the network is trained on the others.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import torch
from timing import print_heading, print_row
from torch import Tensor

from hazegen import datasets as D
from hazegen import io, models, scenes

BLOCK = 16
WATER = 1


def water_blocks(chip: Path, image: Path) -> Tensor:
    """(bands, blocks, pixels): the intensity of the blocks that are labelled water throughout."""

    def blocks(values: Tensor) -> Tensor:
        return values.unfold(1, BLOCK, BLOCK).unfold(2, BLOCK, BLOCK).flatten(3).flatten(1, 2)

    labels = io.read_mask(chip.with_name(chip.name.replace("S1Hand", "LabelHand")))
    intensity = blocks(10 ** (io.read_image(image, domain="db").pixels / 10))
    is_water = (blocks(labels[None]) == WATER).all(2)[0]
    return intensity[:, is_water & intensity.isfinite().all(2).all(0)]


def print_scores(name: str, chip: Path, image: Path) -> None:
    water = water_blocks(chip, image)
    looks = (water.mean(2).square() / water.var(2)).median(1).values
    change = 10 * torch.log10(water.mean((1, 2)) / water_blocks(chip, chip).mean((1, 2)))
    print_row(chip.stem, name, *(f"{x:.1f}" for x in looks), *(f"{x:+.2f}" for x in change))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("chips", type=Path)
    parser.add_argument("--test", nargs="+", required=True)
    parser.add_argument("--steps", type=int, default=700)
    parser.add_argument("--keep", type=Path, help="A folder for the restored chips.")
    given = parser.parse_args()
    chips = sorted(given.chips.glob("*_S1Hand.tif"))
    tested = [chip for chip in chips if chip.name.startswith(tuple(given.test))]

    print_heading("Chip", "Image", "VV looks", "VH looks", "VV change, dB", "VH change, dB")
    for chip in tested:
        print_scores("as exported", chip, chip)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        (scratch / "train").mkdir()
        for chip in set(chips) - set(tested):
            shutil.copy(chip, scratch / "train")
        for name, measure_noise in (("without noise", False), ("with noise", True)):
            recipe = D.load_recipe("real-sar", samples=1000, measure_noise=measure_noise)
            pairs = D.generate(scratch / "train", scratch / f"{name}.h5", recipe, workers=1).path
            model = models.train(pairs, steps=given.steps).model
            for chip in tested:
                result = (given.keep or scratch) / f"{chip.stem} {name}.tif"
                scenes.restore(model, chip, result)
                print_scores(name, chip, result)


if __name__ == "__main__":
    main()
