"""The picture that a training ends with: some inputs, their results and their truths."""

from typing import Any

from torch import Tensor

from hazegen.figures import draw_panels, new_figure, preview
from hazegen.models.model import Model
from hazegen.models.subsets import evenly_spaced
from hazegen.scoring.inference import call_model

_COLUMNS = 6


def results_figure(model: Model, pairs: list[Tensor]) -> Any:
    """Draw a column for each of some (2, C, H, W) pairs, from the least degraded to the most."""
    spec = model.spec
    columns = []
    for given, truth in evenly_spaced(sorted(pairs, key=_mean_change), _COLUMNS):
        images = {"input": given, "result": call_model(model, given, spec), "truth": truth}
        columns.append([(name, preview(image, spec, truth)) for name, image in images.items()])
    figure = new_figure(2.2 * len(columns), 7.2)
    draw_panels(figure, list(zip(*columns, strict=True)), len(columns))
    return figure


def _mean_change(pair: Tensor) -> Tensor:
    return (pair[0] - pair[1]).abs().nanmean().nan_to_num()
