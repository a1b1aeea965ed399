"""Saves an example's pictures: to docs/images, or to the folder given as the first argument."""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor


def save(name: str, panels: dict[str, Tensor], columns: int = 4) -> None:
    """RGB is shown as it is, and one band as SAR intensity from −25 to 0 dB."""
    rows = -(-len(panels) // columns)
    figure = Figure((2.5 * columns, 2.85 * rows), dpi=100, layout="constrained")
    for index, (title, image) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        if len(image) == 3:
            axes.imshow(image.clamp(0, 1).permute(1, 2, 0).numpy())
        else:
            axes.imshow(10 * image[0].log10().numpy(), cmap="gray", vmin=-25, vmax=0)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs/images"
    figure.savefig(folder / f"{name}.jpg", pil_kwargs={"quality": 80})
