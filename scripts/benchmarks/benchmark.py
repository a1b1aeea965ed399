"""Time hazegen and its peers in one run, on one thread each. Needs the `bench` extra.

python scripts/benchmarks/benchmark.py [peers] [batches] [reads] [scaling]
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"):
    os.environ[variable] = "1"
os.environ["OPENCV_FOR_THREADS_NUM"] = "1"

import argparse
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import benchmark_peers as peer
import numpy as np
import peers
import PIL.Image
import torch
from timing import median_seconds, print_heading, print_row
from torch import Tensor

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import io, metrics
from hazegen import transforms as T

SIDES = (256, 512)
OPTICAL: dict[str, Callable] = {"RandomHaze": T.RandomHaze(), "hde": metrics.hde}
RADAR: dict[str, Callable] = {
    "Gamma speckle, 4 looks": partial(F.add_speckle, looks=4),
    "wavelet_despeckle": partial(F.wavelet_despeckle, rule="bayes", wavelet="db4", levels=2),
    "DWT and inverse": lambda image: F.idwt2(F.dwt2(image, wavelet="db4", levels=2)),
    "Lee 7 × 7": partial(F.lee_filter, looks=4),
    "Frost 7 × 7": F.frost_filter,
    "Gamma-MAP 7 × 7": partial(F.gamma_map_filter, looks=4),
    "despeckle": F.despeckle,
}
WORKS = OPTICAL | RADAR


def image_for(work: str, side: int) -> Tensor:
    scene = D.synthetic_landscape(side, seed=1)
    return F.add_speckle(scene.reflectivity, looks=4) if work in RADAR else scene.rgb


def against_peers() -> None:
    rows = [
        ("RandomHaze", "the paper's steps in NumPy", peer.numpy_haze),
        ("RandomHaze", "albumentations RandomFog", peers.random_fog()),
        ("RandomHaze", "SatelliteCloudGenerator add_cloud", peers.satellite_clouds()),
        ("hde", "scipy.ndimage", peer.scipy_hde),
        ("Gamma speckle, 4 looks", "torch.distributions.Gamma", peer.distributions_gamma),
        ("wavelet_despeckle", "scikit-image", peer.skimage_wavelet),
        ("DWT and inverse", "ptwt", peer.ptwt_round_trip),
        ("Lee 7 × 7", "Lee on two scipy uniform_filter calls", peer.scipy_lee),
        ("despeckle", "bm3d on the log", peer.bm3d_on_the_log),
    ]
    if shutil.which("otbcli_Despeckle"):
        filters = {"Lee 7 × 7": "lee", "Frost 7 × 7": "frost", "Gamma-MAP 7 × 7": "gammamap"}
        rows += [(w, "Orfeo ToolBox", partial(peer.orfeo, name=n)) for w, n in filters.items()]
    print_heading("Work", "Peer", "256 px", "512 px", "ms at 512, ours / peer")
    for work, name, other in rows:
        images = [image_for(work, side) for side in SIDES]
        times = [median_seconds(partial(WORKS[work], x), partial(other, x)) for x in images]
        ratios = [f"{theirs / ours:.1f}×" for ours, theirs in times]
        print_row(work, name, *ratios, " / ".join(f"{1e3 * t:.1f}" for t in times[1]))
    tile = image_for("despeckle", 96)
    times = median_seconds(lambda: F.wsvr_fit(tile.log()), partial(peer.sklearn_svr, tile))
    both = " / ".join(f"{1e3 * t:.1f}" for t in times)
    print_row("WSVR at 96 px", "scikit-learn SVR", "", f"{times[1] / times[0]:.1f}×", both)


def batches() -> None:
    def one_by_one(work: Callable, batch: Tensor) -> list[Tensor]:
        return [work(image) for image in batch]

    for device in ["cpu", *["cuda"] * torch.cuda.is_available()]:
        print_heading(f"16 images on the {device.upper()}: batch / singly", "256 px", "512 px")
        # The copy shows what a large output costs in fresh memory pages alone.
        for name, work in (WORKS | {"a plain RGB copy": torch.clone}).items():
            stacks = [image_for(name, side).repeat(16, 1, 1, 1).to(device) for side in SIDES]
            times = [median_seconds(partial(work, x), partial(one_by_one, work, x)) for x in stacks]
            print_row(name, *(f"{a / b:.2f} ({a / 16e-3:.1f} ms each)" for a, b in times))


def reads() -> None:
    def from_hdf5(pairs: D.HDF5Pairs, order: list[int]) -> None:
        for index in order:
            pairs[index]

    def from_png(folder: Path, order: list[int]) -> None:
        for index in order:
            for kind in ("GT", "hazy"):
                picture = np.array(PIL.Image.open(folder / f"train/{kind}/{index:07d}.png"))
                torch.from_numpy(picture).permute(2, 0, 1) / 255

    print_heading("Shuffled reads", "HDF5Pairs, ms", "PNG, ms", "Ratio")
    for side in SIDES:
        with tempfile.TemporaryDirectory() as name:
            folder, order = Path(name), torch.randperm(60).tolist()
            io.write_image(folder / "scene.png", D.synthetic_landscape(1024).rgb)
            recipe = D.Recipe(samples=60, tile=side, splits="1,0,0")
            path = D.generate(folder, folder / "pairs.h5", recipe).path
            D.export(path, folder)
            ours, theirs = median_seconds(
                partial(from_hdf5, D.HDF5Pairs(path), order), partial(from_png, folder, order)
            )
        times = (f"{seconds / 60e-3:.2f}" for seconds in (ours, theirs))
        print_row(f"{side} px", *times, f"{theirs / ours:.1f}×")


def scaling() -> None:
    print_heading("Ten times the pixels", "256 to 810 px", "512 to 1620 px")
    for name, work in WORKS.items():
        pairs = [[image_for(name, side) for side in sides] for sides in ((256, 810), (512, 1620))]
        times = [median_seconds(*(partial(work, x) for x in pair)) for pair in pairs]
        print_row(name, *(f"{large / small:.1f}×" for small, large in times))


if __name__ == "__main__":
    sections = {"peers": against_peers, "batches": batches, "reads": reads, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "sections", nargs="*", help=f"some of {', '.join(sections)}; by default all"
    )
    chosen = parser.parse_args().sections or sections
    if unknown := set(chosen) - set(sections):
        parser.error(f"unknown section {unknown.pop()}")
    for section in chosen:
        sections[section]()
