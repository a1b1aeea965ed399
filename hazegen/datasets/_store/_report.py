"""One picture of a dataset: its samples, its haze scores and the scenes behind each level."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._figures import draw_panels, new_figure, optical_picture, sar_picture, save_figure
from ._file import PairFile, pixels_with_nan
from ._format import SPLITS
from ._summary import levels_in_use, summarize

_PAIRS_PER_LEVEL = 4


def draw_report(path: Path, output: Path, *, overwrite: bool) -> None:
    with PairFile(path) as file:
        levels = levels_in_use(file)
        figure = new_figure(14, 2 * len(levels) + 3.2)
        halves = figure.add_gridspec(2, 1, height_ratios=[2 * len(levels), 3.2])
        sheets, charts = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        rows = [_contact_sheet(file, name, level) for name, level in levels.items()]
        draw_panels(sheets, rows, 2 * _PAIRS_PER_LEVEL)
        *histograms, bars = charts.subplots(1, 4)
        for axes, split in zip(histograms, SPLITS, strict=True):
            _histogram(axes, file, split)
    scenes = summarize(path).scenes
    for offset, split in enumerate(SPLITS, -1):
        places = np.arange(len(levels)) + 0.28 * offset
        bars.bar_label(bars.bar(places, list(scenes[split].values()), 0.28, label=split))
    bars.set(title="distinct scenes", xticks=range(len(levels)), xticklabels=list(levels))
    bars.margins(y=0.3)
    bars.legend(ncols=3, fontsize=8, loc="upper center")
    save_figure(figure, output, overwrite=overwrite)


def _contact_sheet(file: PairFile, name: str, level: int) -> list[tuple[str, Tensor]]:
    header, panels = file.header, []
    split = max(SPLITS, key=header.counts.__getitem__)
    rows = np.flatnonzero(file.column(split, "level") == level)
    for part in np.array_split(rows, _PAIRS_PER_LEVEL):
        if len(part) == 0:
            continue
        sample = file.row(split, int(part[len(part) // 2]), header.columns)
        pair = [torch.from_numpy(pixels_with_nan(sample, key)) for key in ("clean", "degraded")]
        if header.degradation == "haze":
            titles = f"clean {sample['hde_clean']:.3f}", f"{name} {sample['hde']:.3f}"
            pictures = [optical_picture(image, header.rgb_bands, header.gamma) for image in pair]
        else:
            titles = "clean", name
            pictures = [sar_picture(image, header.recipe["domain"], pair[0]) for image in pair]
        panels += list(zip(titles, pictures, strict=True))
    return panels


def _histogram(axes: Any, file: PairFile, split: str) -> None:
    header = file.header
    axes.set_title(f"{split}: {header.counts[split]} samples")
    if header.degradation != "haze":
        counts = np.bincount(file.column(split, "level"), minlength=len(header.level_names))
        axes.bar(header.level_names, counts)
        return
    scores = np.concatenate([file.column(s, name) for s in SPLITS for name in ("hde", "hde_clean")])
    bins = np.histogram_bin_edges(scores, 50)
    axes.hist(file.column(split, "hde"), bins, label="degraded")
    axes.hist(file.column(split, "hde_clean"), bins, histtype="step", label="clean")
    for limit in header.limits if header.strata == "hde" else ():
        axes.axvline(limit, color="grey", linestyle=":")
    axes.set_xlabel("HDE")
    axes.legend(fontsize=8, loc="upper left")
