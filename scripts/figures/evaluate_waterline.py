"""Score detect_water on the labelled SAR chips and on synthetic landscapes.

Usage: python scripts/figures/evaluate_waterline.py DATA, where DATA holds sar_water/ and sar/.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

import torch
from scipy import stats
from skimage import filters
from torch import Tensor

from hazegen import functional as F
from hazegen import io, metrics
from hazegen.analysis import detect_water, mask_edges
from hazegen.errors import InputError
from hazegen.synthetic import synthetic_landscape

SETTINGS = {
    "default": {},
    "paper": {"method": "paper"},
    "paper, em": {"method": "paper", "threshold": "em"},
    "paper, valley": {"method": "paper", "threshold": "valley"},
}
TUNED_ON = ("KOMPSAT-5 1", "KOMPSAT-5 4", "India", "Mekong")
DRY = "Ghana"
UNLABELLED = {
    "s1_grd_vv_coast_downsampled.tiff": "amplitude",
    "umbra_mount_yasur.tiff": "amplitude",
    "reference/ramb_10_1_groundtruth.npy": "amplitude",
    "shanghai_sentinel1_intensity.npy": "intensity",
}
STRETCHES = {"dB": torch.log, "amplitude": torch.sqrt, "intensity": torch.clone}
SYNTHETIC_SEEDS = range(100, 140)


def chips(folder: Path) -> Iterator[tuple[str, Tensor, str, Tensor]]:
    """Each chip's name, pixels and domain, and its labels: 1 water, 0 land, -1 unknown."""
    for path in sorted(folder.glob("kompsat5/*.tif")):
        labels = io.read_mask(path.with_name(f"{path.stem}_label.png")).clamp_max(1)
        pixels = io.read_image(path, domain="amplitude").pixels
        yield f"KOMPSAT-5 {int(path.name[3:8])}", pixels, "amplitude", labels
    for path in sorted(folder.glob("sen1floods11/*_S1Hand.tif")):
        labels = io.read_mask(path.with_name(path.name.replace("S1Hand", "LabelHand")))
        yield path.name.split("_")[0], io.read_image(path, domain="db").pixels, "db", labels


def print_row(*cells: object) -> None:
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|")


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def share(mask: Tensor) -> str:
    return f"{100 * mask.float().mean():.1f} %"


def score_chips(folder: Path) -> None:
    print_header("Chip", "Labelled water", "Found", "Line distance", *SETTINGS)
    scores = {}
    for name, pixels, domain, labels in chips(folder):
        try:
            results = [detect_water(pixels, domain=domain, **given) for given in SETTINGS.values()]
        except InputError as error:
            print_row(name, error)
            continue
        water, known = labels == 1, (labels >= 0) & results[0].valid
        scores[name] = [metrics.iou(result.mask, water, valid=known).item() for result in results]
        distance = metrics.line_distance(
            results[0].line, mask_edges(water, valid=known), valid=known
        )
        found = share(results[0].mask[known])
        print_row(name, share(water[known]), found, f"{distance:.1f}", *scores[name])
    wet = [name for name in scores if name != DRY]
    for title, names in {
        "Tuned on": [name for name in wet if name in TUNED_ON],
        "Set aside": [name for name in wet if name not in TUNED_ON],
        "All wet chips": wet,
    }.items():
        print_row(
            title, "", "", "", *map(mean, zip(*(scores[name] for name in names), strict=True))
        )


def score_pictures(folder: Path) -> None:
    labelled = sorted(folder.glob("*_label.png"))
    pictures = [io.read_image(str(path).replace("_label", "")).pixels for path in labelled]
    labels = [io.read_mask(path) > 0 for path in labelled]
    print_header("OMBRIA", "Mean IoU")
    methods = {
        "default": lambda picture: detect_water(picture).mask,
        "default, gamma 0.5": lambda picture: detect_water(picture**0.5).mask,
        "default, gamma 2": lambda picture: detect_water(picture**2).mask,
        "default, equalised": lambda picture: detect_water(equalised(picture)).mask,
        "Gaussian and Otsu": plain_otsu,
        "paper": lambda picture: detect_water(picture, method="paper").mask,
    }
    for name, method in methods.items():
        pairs = zip(pictures, labels, strict=True)
        scores = [metrics.iou(method(picture), truth).item() for picture, truth in pairs]
        print_row(name, mean(scores))


def as_picture(intensity: Tensor, stretch: str) -> Tensor:
    """8 bits between the 2nd and the 98th percentile."""
    values = STRETCHES[stretch](intensity.clamp_min(intensity.nanmedian() * 1e-4))
    low, high = values.nanquantile(torch.tensor([0.02, 0.98]))
    return (255 * (values - low) / (high - low)).clamp(0, 255).round()


def score_chips_as_pictures(folder: Path) -> None:
    """Of the first band."""
    print_header("First band", "As it is", *STRETCHES)
    for name, pixels, domain, labels in chips(folder):
        if pixels.isnan().all():
            continue
        intensity = 10 ** (pixels[:1] / 10) if domain == "db" else pixels[:1] ** 2
        cells = []
        for image in (intensity, *(as_picture(intensity, stretch) for stretch in STRETCHES)):
            found = detect_water(image, domain="intensity")
            score = metrics.iou(found.mask, labels == 1, valid=(labels >= 0) & found.valid)
            cells.append(share(found.mask) if name == DRY else f"{score:.2f}")
        print_row(name, *cells)


def equalised(picture: Tensor) -> Tensor:
    ranks = stats.rankdata(picture.numpy()).reshape(picture.shape)
    return torch.from_numpy(255 * (ranks - 0.5) / ranks.size).round()


def plain_otsu(picture: Tensor) -> Tensor:
    smooth = filters.gaussian(picture[0].numpy(), 1.5)
    return torch.from_numpy(smooth < filters.threshold_otsu(smooth))


def score_synthetic() -> None:
    print_header("Looks", "Mean IoU", "Lowest IoU", "Dry tiles with over 2 % water")
    scenes = [synthetic_landscape(256, seed=seed) for seed in SYNTHETIC_SEEDS]
    generator = torch.Generator().manual_seed(0)
    for looks, stretch in ((None, None), (4, None), (1, None), (20, "dB"), (4, "dB"), (1, "dB")):
        scores, false_alarms = [], []
        for _, image, water in scenes:
            if looks:
                image = F.add_speckle(image, looks=looks, generator=generator)
            if stretch:
                image = as_picture(image, stretch)
            if water.any():
                scores.append(
                    metrics.iou(detect_water(image, domain="intensity").mask, water).item()
                )
            for tile, truth in zip(quarters(image[0]), quarters(water), strict=True):
                if not truth.any():
                    found = detect_water(tile, domain="intensity").mask
                    false_alarms.append(found.float().mean().item() > 0.02)
        dry = f"{sum(false_alarms)} of {len(false_alarms)}"
        print_row(
            f"{looks}, 8 bits" if stretch else looks or "no speckle", mean(scores), min(scores), dry
        )


def quarters(plane: Tensor) -> list[Tensor]:
    return [quarter for half in plane.chunk(2) for quarter in half.chunk(2, 1)]


def list_unlabelled(folder: Path) -> None:
    print_header("Unlabelled scene", "Found")
    for name, domain in UNLABELLED.items():
        result = detect_water(io.read_image(folder / name, domain=domain).pixels, domain=domain)
        print_row(name, share(result.mask[result.valid]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    if not (data / "sar_water").is_dir():
        parser.error(f"{data} has no sar_water folder; pass the folder that holds it.")
    score_chips(data / "sar_water")
    warnings.filterwarnings("ignore", "This 8-bit image")
    score_pictures(data / "sar_water/ombria")
    score_chips_as_pictures(data / "sar_water")
    score_synthetic()
    if (data / "sar").is_dir():
        list_unlabelled(data / "sar")


if __name__ == "__main__":
    main()
