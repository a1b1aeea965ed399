"""What makes haze a cloud: gaps of clear sky, displacement, and a class for every pixel."""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from hazegen._core.tensors import Parameter, fold, per_item, without_autocast

CLOUD_CLASSES = ("clear", "thin", "thick", "shadow")


def clear_sky(field: Tensor, *, fraction: Parameter) -> Tensor:
    """Stretch a field in [0, 1] so that its highest `fraction` of pixels is exactly 1.

    Examples:
        >>> clear_sky(torch.tensor([[[0.0, 0.25, 0.5, 1.0]]]), fraction=0.5)
        tensor([[[0.0000, 0.5000, 1.0000, 1.0000]]])
    """
    batch, restore = fold(field)
    share = per_item("fraction", fraction, batch, minimum=0, maximum=1).squeeze(-1)
    ordered = batch.flatten(2).sort().values
    count = (~ordered.isnan()).sum(-1, keepdim=True)
    rank = torch.minimum(((1 - share) * count).round().long(), count - 1).clamp_min(0)
    edge = torch.where(share > 0, ordered.gather(2, rank), 1).unsqueeze(-1)
    return restore(torch.where(batch >= edge, 1, batch / edge.clamp_min(1e-30)))


def cloud_mask(
    transmission: Tensor, shade: Tensor | None = None, *, thin: float = 0.9, thick: float = 0.5
) -> Tensor:
    """Give each pixel its index in `CLOUD_CLASSES`, as uint8 shaped (..., H, W).

    Args:
        transmission: (..., C, H, W). The least transparent band counts.
        shade: The share of sunlight that reaches the ground, (..., 1, H, W). A pixel under no
            cloud is shadow where this is below `thin`.
        thin: Cloud has a transmission below this.
        thick: Thick cloud has a transmission below this.

    Examples:
        >>> cloud_mask(torch.tensor([[[1.0, 0.7, 0.2]]]))
        tensor([[0, 1, 2]], dtype=torch.uint8)
    """
    lowest = transmission.amin(-3)
    classes = (lowest < thin).to(torch.uint8) + (lowest < thick)
    if shade is None:
        return classes
    return classes.masked_fill((classes == 0) & (shade.amin(-3) < thin), 3)


def shift(maps: Tensor, offsets: Tensor) -> Tensor:
    """Move (N, 1, H, W) maps by each of (N, K, 2) offsets (right, down), mirroring the edges."""
    count, copies, _ = offsets.shape
    height, width = maps.shape[-2:]
    right, down = offsets.reshape(count, copies, 1, 1, 2).unbind(-1)
    x = (2 * (torch.arange(width, device=maps.device) - right) + 1) / width - 1
    y = (2 * (torch.arange(height, device=maps.device).unsqueeze(1) - down) + 1) / height - 1
    grid = torch.stack(torch.broadcast_tensors(x, y), -1).flatten(1, 2)
    with without_autocast(maps):
        moved = grid_sample(maps, grid, padding_mode="reflection", align_corners=False)
    return moved.reshape(count, copies, height, width).clamp(0, 1)
