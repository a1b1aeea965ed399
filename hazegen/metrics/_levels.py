"""The four haze levels."""

from collections.abc import Sequence

import torch
from torch import Tensor

HDE_LIMITS = (0.8811, 0.9078, 0.9344)


def haze_level(score: Tensor | float, *, limits: Sequence[float] = HDE_LIMITS) -> Tensor:
    """Index into `HAZE_LEVELS` for each HDE score. A score on a limit takes the higher level.

    >>> haze_level(torch.tensor([0.85, 0.89, 0.92, 0.96])).tolist()
    [0, 1, 2, 3]
    """
    score = torch.as_tensor(score)
    return torch.stack([score >= limit for limit in limits]).sum(0)
