"""Classify Indian Pines from selected, evenly spaced, random and all bands. Needs scikit-learn.

Usage: python scripts/figures/evaluate_bands.py DATA, where DATA holds multispectral/.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from hazegen.analysis import select_bands

SPLITS = 5
RANDOM_CHOICES = 20
DIRECTIONS = ("horizontal", "vertical", "diagonal")


def accuracy(spectra: np.ndarray, classes: np.ndarray, split: int) -> float:
    """Overall accuracy of an RBF SVM that is trained on a tenth of the labelled pixels."""
    train, test, train_classes, test_classes = train_test_split(
        spectra, classes, train_size=0.1, stratify=classes, random_state=split
    )
    model = make_pipeline(StandardScaler(), SVC(C=100)).fit(train, train_classes)
    return model.score(test, test_classes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("-k", type=int, nargs="+", default=[3, 5, 10, 15, 20, 30])
    arguments = parser.parse_args()
    folder = arguments.data / "multispectral"
    if not (folder / "indian_pines_corrected.npy").is_file():
        parser.error(f"{folder} has no indian_pines_corrected.npy; pass the folder above it.")
    pixels = np.load(folder / "indian_pines_corrected.npy").astype(np.float32)
    labels = np.load(folder / "indian_pines_gt.npy")
    cube = torch.from_numpy(pixels).permute(2, 0, 1)
    spectra, classes = pixels[labels > 0], labels[labels > 0]

    def score(choices: list) -> str:
        """The mean over the choices of bands, which take the splits in turn."""
        runs = [accuracy(spectra[:, bands], classes, i % SPLITS) for i, bands in enumerate(choices)]
        return f"{np.mean(runs):.3f}"

    print("| k | Selected | Even | Random |", " | ".join(DIRECTIONS), "|")
    print("|---" * (4 + len(DIRECTIONS)) + "|")
    for k in arguments.k:
        random = np.random.default_rng(k)
        columns = [
            [select_bands(cube, k)] * SPLITS,
            [np.linspace(0, len(cube) - 1, k).round().astype(int)] * SPLITS,
            [random.choice(len(cube), k, replace=False) for _ in range(RANDOM_CHOICES)],
            *([select_bands(cube, k, direction=name)] * SPLITS for name in DIRECTIONS),
        ]
        print(f"| {k} |", " | ".join(map(score, columns)), "|", flush=True)
    print(f"\nAll {len(cube)} bands:", score([slice(None)] * SPLITS))
    print("Ten selected bands:", select_bands(cube, 10))


if __name__ == "__main__":
    main()
