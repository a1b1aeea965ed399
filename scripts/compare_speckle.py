"""Train equal despecklers on fitted and on white speckle, and compare them on a real chip.

python scripts/compare_speckle.py CLEAN_AMPLITUDE_FOLDER REAL_SINGLE_LOOK_COMPLEX

A perfect despeckler leaves a ratio image with mean 1 and the looks and correlation of the speckle.
"""

import argparse

import torch
import train
from timing import print_heading, print_row
from torch import Tensor

from hazegen import datasets as D
from hazegen import io


def ratio_statistics(noisy: Tensor, estimate: Tensor) -> list[str]:
    """The mean, the looks and the correlation of neighbours, for a ratio of intensities."""
    ratio = (noisy / estimate.clamp_min(1e-3)).square().squeeze()
    centred = ratio - ratio.mean()
    lagged = (centred[1:] * centred[:-1]).mean() + (centred[:, 1:] * centred[:, :-1]).mean()
    values = ratio.mean(), ratio.mean() ** 2 / ratio.var(), lagged / (2 * ratio.var())
    return [f"{value:.2f}" for value in values]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clean")
    parser.add_argument("real")
    parser.add_argument("--steps", type=int, default=800)
    arguments = parser.parse_args()
    fitted = D.fit(
        arguments.clean, arguments.real, degradation="speckle", domain="amplitude"
    ).recipe
    print(f"Fitted: looks {fitted.looks}, correlation {fitted.correlation}")
    white = D.Recipe(degradation="speckle", domain="amplitude", looks=fitted.looks)
    tiles = D.ImageTiles(arguments.clean, tile=96, stride=16, domain="amplitude")
    chip = io.read_image(arguments.real, domain="amplitude").pixels[None]
    chip = chip / (3 * chip.mean())
    print_heading("Trained on", "Mean", "Looks", "Correlation")
    for name, recipe in {"white speckle": white, "fitted speckle": fitted}.items():
        pairs = D.PairedDataset(tiles, recipe.transform(), fresh=True)
        model = train.train(pairs, steps=arguments.steps, seed=0, encode=train.radar("amplitude"))
        with torch.no_grad():
            print_row(name, *ratio_statistics(chip, model(chip)))


if __name__ == "__main__":
    main()
