"""Showing one sample of a pair Dataset."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hazegen._core.figures import draw_panels, optical_preview, sar_preview
from hazegen.errors import InputError
from hazegen.spec import PixelSpec, hde_options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# TorchGeo's trainers add a model's result to the sample as "prediction".
_IMAGES = ("clean", "degraded", "degraded2", "prediction")
_LABELS = ("mask", "cloud_mask", "water_mask")
_PANEL_INCHES = 3


def plot_sample(
    sample: Mapping[str, Any], spec: PixelSpec, show_titles: bool, suptitle: str | None
) -> "Figure":
    # Late, as it is slow to import. Only a figure of pyplot shows itself in a notebook.
    from matplotlib import pyplot

    images = {name: _as_floats(name, sample) for name in _IMAGES if name in sample}
    if not images:
        raise InputError(f"plot takes a sample, such as dataset[0]; got the keys {list(sample)}.")
    first = next(iter(images.values()))
    pictures = {name: picture_of(image, spec, first) for name, image in images.items()}
    for name in _LABELS:
        if isinstance(sample.get(name), Tensor) and sample[name].squeeze().ndim == 2:
            pictures[name] = _coloured(sample[name].squeeze())

    size = (_PANEL_INCHES * len(pictures), _PANEL_INCHES + 0.3)
    figure = pyplot.figure(figsize=size, layout="constrained")
    panels = [(name if show_titles else "", picture) for name, picture in pictures.items()]
    draw_panels(figure, [panels], len(panels))
    if suptitle is not None:
        figure.suptitle(suptitle)
    return figure


def picture_of(image: Tensor, spec: PixelSpec, reference: Tensor) -> Tensor:
    """SAR gets the stretch of `reference`, so that the images of a pair can be compared."""
    if spec.domain:
        return sar_preview(image, spec.domain, reference)
    return optical_preview(image, **hde_options(spec))


def _as_floats(name: str, sample: Mapping[str, Any]) -> Tensor:
    """One image of the sample, with NaN for nodata."""
    image = sample[name].detach().cpu()
    if image.ndim != 3:
        raise InputError(
            f"plot takes one sample and no batch, but {name!r} has the shape {tuple(image.shape)}."
        )
    image = image / 255 if image.dtype == torch.uint8 else image.float()
    if "valid" in sample and sample["valid"].shape[-2:] == image.shape[-2:]:
        return image.where(sample["valid"].cpu(), torch.nan)
    return image


def _coloured(labels: Tensor) -> Tensor:
    """Each class keeps its colour from one sample to the next."""
    from matplotlib import colormaps

    palette = colormaps["tab10"]
    colours = palette(labels.cpu().long().numpy() % palette.N)[..., :3]
    return torch.from_numpy(colours).permute(2, 0, 1)
