"""hazegen's degradations as kornia augmentations."""

from typing import Any

import torch
from kornia.augmentation import IntensityAugmentationBase2D
from torch import Tensor

from hazegen.errors import InputError
from hazegen.transforms.base import Degradation
from hazegen.transforms.inputs.containers import with_bands_first


class KorniaAugmentation(IntensityAugmentationBase2D):
    """Wrap a degradation for `kornia.augmentation.AugmentationSequential`.

    kornia degrades every "input" it is given, a clean target included. Apply the geometry first,
    and degrade its result in a second step.

    Args:
        degradation: Such as `RandomHaze()` or `RandomSpeckle()`.
        p: The chance that an item is degraded.
        same_on_batch: Give every item the draw of the first.
        keepdim: Keep an image without a batch axis so.

    Examples:
        >>> from kornia.augmentation import AugmentationSequential
        >>> from hazegen.transforms import RandomHaze
        >>> augment = AugmentationSequential(KorniaAugmentation(RandomHaze(), p=0.5))
        >>> clear = torch.rand(4, 3, 32, 32)
        >>> torch.equal(augment(clear), augment(clear, params=augment._params))
        True
    """

    def __init__(
        self,
        degradation: Degradation,
        *,
        p: float = 1.0,
        same_on_batch: bool = False,
        keepdim: bool = False,
    ) -> None:
        super().__init__(p=p, same_on_batch=same_on_batch, keepdim=keepdim)
        if not isinstance(degradation, Degradation):
            raise InputError(f"Expected a random transform of hazegen, got {degradation!r}.")
        self.degradation = degradation

    def generate_parameters(self, batch_shape: tuple[int, ...]) -> dict[str, Tensor]:
        # Seeds stand for the fields, and stay exact if kornia casts them to float32.
        source = self.degradation._own_generator()
        device = "cpu" if source is None else source.device
        return {"seed": torch.randint(1 << 16, (2,), generator=source, device=device)}

    def apply_transform(
        self,
        input: Tensor,
        params: dict[str, Tensor],
        flags: dict[str, Any],
        transform: Tensor | None = None,
    ) -> Tensor:
        high, low = (int(half) for half in params["seed"].tolist())
        generator = torch.Generator(input.device).manual_seed(high << 16 | low)
        batch = with_bands_first(input)
        if not self.same_on_batch:
            return self.degradation(batch, generator=generator)
        first = self.degradation.record(with_bands_first(input[0]), generator=generator)
        shared = {name: value.expand(len(input), *value.shape) for name, value in first.items()}
        return self.degradation.replay(batch, shared)
