"""Showing one sample of a pair Dataset."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hazegen.errors import InputError
from hazegen.figures import draw_panels, preview
from hazegen.sample import FIELDS, VALID, Role, Schema, float_image
from hazegen.spec import PixelSpec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANEL_INCHES = 3


def plot_sample(
    sample: Mapping[str, Any], spec: PixelSpec, show_titles: bool, suptitle: str | None
) -> "Figure":
    # Late, as it is slow to import. Only a figure of pyplot shows itself in a notebook.
    from matplotlib import pyplot

    schema = Schema.of(sample)
    images = {name: _one_image(sample, name, schema) for name in schema.named(Role.IMAGE)}
    if not images:
        raise InputError(f"plot takes a sample, such as dataset[0]; got the keys {list(sample)}.")
    first = next(iter(images.values()))
    previews = {name: preview(image, spec, first) for name, image in images.items()}
    for name in schema.named(Role.LABEL):
        labels = torch.as_tensor(sample[name]).squeeze()
        if name != VALID and labels.ndim == 2:  # Nodata is black in the images already.
            previews[name] = _coloured(labels)

    size = (_PANEL_INCHES * len(previews), _PANEL_INCHES + 0.3)
    figure = pyplot.figure(figsize=size, layout="constrained")
    panels = [(name if show_titles else "", shown) for name, shown in previews.items()]
    draw_panels(figure, [panels], len(panels))
    if suptitle is not None:
        figure.suptitle(suptitle)
    return figure


def _one_image(sample: Mapping[str, Any], name: str, schema: Schema) -> Tensor:
    if schema[name].axes != FIELDS[name].axes:
        raise InputError(
            f"plot takes one sample and no batch, but {name!r} has the shape "
            f"{tuple(sample[name].shape)}."
        )
    return float_image(sample, name).detach().cpu()


def _coloured(labels: Tensor) -> Tensor:
    """Paint labels as an RGB image. Each class keeps its colour from one sample to the next."""
    from matplotlib import colormaps

    palette = colormaps["tab10"]
    colours = palette(labels.cpu().long().numpy() % palette.N)[..., :3]
    return torch.from_numpy(colours).permute(2, 0, 1)
