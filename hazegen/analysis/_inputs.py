"""What the analyses accept as an image."""

from torch import Tensor

from hazegen._core.tensors import fold
from hazegen.errors import InputError


def as_float(image: Tensor) -> Tensor:
    """Take integers too: sensors deliver them, and no analysis depends on their range."""
    if isinstance(image, Tensor) and image.is_complex():
        raise InputError("Expected real values, got complex ones; pass their amplitude, abs().")
    if isinstance(image, Tensor) and not image.is_floating_point():
        return image.float()
    return image


def as_bands(image: Tensor) -> Tensor:
    """One image, (H, W) or (C, H, W), as a plain floating-point (C, H, W) tensor."""
    batch = fold(as_float(image))[0]
    if len(batch) != 1:
        raise InputError(
            f"Expected one image shaped (H, W) or (C, H, W), got {tuple(image.shape)}; "
            "pass the items of a batch one at a time."
        )
    return batch[0].detach().as_subclass(Tensor)
