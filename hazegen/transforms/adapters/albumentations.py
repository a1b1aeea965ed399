"""hazegen's transforms as steps of albumentations."""

from typing import Any

import numpy as np
import torch
from torchvision import tv_tensors

from hazegen.errors import InputError
from hazegen.transforms.base import ImageTransform
from hazegen.transforms.inputs.containers import array_as_tensor

try:
    from albumentations import ImageOnlyTransform
except ImportError as error:
    _IMPORT_PROBLEM = str(error)

    # The name must exist all the same, for `from hazegen.transforms import *`.
    class ImageOnlyTransform:  # type: ignore[no-redef]
        def __init__(self, p: float) -> None:
            raise ImportError(
                f"T.Albumentations needs albumentations 2 ({_IMPORT_PROBLEM}); install it with "
                "`pip install albumentations`."
            )


class Albumentations(ImageOnlyTransform):
    """Wrap a transform of hazegen as a step of `albumentations.Compose`.

    It takes its seed from the `Compose`, and leaves masks, boxes and keypoints alone. Like every
    such step, it changes each image of `additional_targets` too, with the same draw.

    Args:
        transform: Such as `RandomCloud()`, a `Chain` or a recipe's transform.
        p: The chance that the step is applied.
    """

    def __init__(self, transform: ImageTransform, p: float = 1.0) -> None:
        super().__init__(p=p)
        if not isinstance(transform, ImageTransform):
            raise InputError(f"Expected a transform of hazegen, got {transform!r}.")
        self.transform = transform

    def __copy__(self) -> "Albumentations":
        # The base class keeps methods that are bound to the instance, so a copy needs its own.
        copied = Albumentations(self.transform, self.p)
        copied.add_targets(self._additional_targets)
        copied.set_random_state(self.random_generator, self.py_random)
        return copied

    def get_params(self) -> dict[str, Any]:
        return {"seed": self.py_random.getrandbits(62)}

    def apply(self, img: np.ndarray, seed: int = 0, **params: Any) -> np.ndarray:
        # albumentations has its bands last whatever the shape, so nothing is left to a guess.
        image = tv_tensors.Image(array_as_tensor(np.atleast_3d(img).transpose(2, 0, 1)))
        result = self.transform(image, generator=torch.Generator().manual_seed(seed))
        if result.shape != image.shape:
            raise InputError(
                f"{self.transform} changes the size of the image, which would then no longer fit "
                "its masks and boxes; apply it outside albumentations."
            )
        return result.permute(1, 2, 0).contiguous().numpy(force=True).reshape(img.shape)

    def get_transform_init_args_names(self) -> tuple[str, ...]:
        return ("transform",)
