"""Pictures for people: previews, reports and plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hazegen._core.checks import check_choice
from hazegen._core.files import replacing, writing
from hazegen._core.sar import to_intensity
from hazegen.spec import PixelSpec, hde_options

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

FIGURE_SUFFIXES = (".png", ".jpg", ".pdf", ".svg")


def new_figure(width: float, height: float) -> "Figure":
    # Imported late, and without pyplot: most commands draw nothing, and none has a display.
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=110, layout="constrained")


def save_figure(figure: "Figure", path: Path, *, overwrite: bool) -> None:
    check_choice("picture format", path.suffix.lower(), FIGURE_SUFFIXES)
    with writing(path), replacing(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, format=path.suffix.lower()[1:])


def sar_preview(image: Tensor, domain: Any, like: Tensor | None = None) -> Tensor:
    """Render SAR as grey (3, H, W) in [0, 1].

    The decibels are stretched over the bulk of `like`, or else of the image.
    """

    def decibels(values: Tensor) -> Tensor:
        return to_intensity(values.double(), domain).mean(0).log10()

    reference = decibels(image if like is None else like)
    finite = reference[reference.isfinite()].numpy()
    low, high = np.quantile(finite, [0.01, 0.995]) if finite.size else (0, 1)
    grey = (decibels(image) - low) / max(high - low, 0.1)
    return grey.nan_to_num(0).clamp(0, 1).float().expand(3, -1, -1)


def optical_preview(image: Tensor, rgb_bands: Sequence[int] | None, gamma: float) -> Tensor:
    rgb = image[list(rgb_bands)] if rgb_bands else image[[0, 1, 2] if len(image) > 2 else [0, 0, 0]]
    return rgb.nan_to_num(0).clamp(0, 1) ** (1 / gamma)


def preview(image: Tensor, spec: PixelSpec, reference: Tensor) -> Tensor:
    """Show an image as RGB. SAR gets the stretch of `reference`, so that a pair can be compared."""
    if spec.domain:
        return sar_preview(image, spec.domain, reference)
    return optical_preview(image, **hde_options(spec))


def draw_panels(
    figure: "Figure | SubFigure", rows: Sequence[Sequence[tuple[str, Tensor]]], columns: int
) -> None:
    """Draw titled (3, H, W) pictures in a grid."""
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for row, panels in zip(grid, rows, strict=True):
        for axes, (title, picture) in zip(row, panels, strict=False):
            axes.imshow(picture.permute(1, 2, 0).numpy())
            axes.set_title(title, fontsize=9)


def plot_textures(
    numbers: Sequence[int],
    energies: Mapping[str, Tensor],
    chosen: Sequence[int],
    path: Path,
    *,
    overwrite: bool,
) -> None:
    """Plot each subband's energy against the band's number, with the chosen bands marked."""
    figure = new_figure(9, 4.5)
    axes = figure.subplots()
    for subband, values in energies.items():
        positive = values.where(values > 0, torch.nan)
        axes.plot(numbers, positive, marker=".", markersize=3, label=subband)
    for number, band in enumerate(chosen):
        axes.axvline(numbers[band], color="grey", linestyle=":", label=None if number else "chosen")
    axes.set(yscale="log", xlabel="band", ylabel="mean squared coefficient")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    figure.legend(loc="outside right upper")
    save_figure(figure, path, overwrite=overwrite)
