"""Clean and degraded pairs, made on the fly."""

import copy
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision import tv_tensors

from hazegen import io
from hazegen._core.seeds import derive_seed, one_thread
from hazegen._core.tensors import may_hold_nodata
from hazegen.errors import InputError
from hazegen.transforms import Degradation
from hazegen.transforms.images import as_floats


class PairedDataset(Dataset[dict[str, Any]]):
    """Degrade clean images as they are read. A sample depends on (seed, epoch, index) alone.

    A sample holds float32 (C, H, W) "clean" and "degraded", the bool (1, H, W) "valid", the
    degradation's record, and the item's other fields. Nodata is 0 in the images.

    Args:
        images: A Dataset or sequence. An item is an image (a tensor, a PIL image, an (H, W, C)
            array or a path), a dict that holds one, or an (image, label) tuple.
        degradation: A random transform of hazegen. Any other callable works, without a record.
        seed: Any whole number.
        geometry: A torchvision v2 transform, such as a crop and a flip. It comes before the
            degradation, and moves masks and boxes with the image.
        masks: One label image for each item; it becomes the sample's "mask".
        image_key: Where a dict holds its image.
        fixed: Ignore `set_epoch`, as validation should.

    Example:
        >>> from hazegen.transforms import RandomHaze
        >>> pairs = PairedDataset(torch.rand(8, 3, 32, 32), RandomHaze(), seed=0)
        >>> pairs[0]["degraded"].shape, pairs[0]["transmission"].shape
        (torch.Size([3, 32, 32]), torch.Size([1, 32, 32]))
    """

    def __init__(
        self,
        images: Any,
        degradation: Callable[[Tensor], Tensor],
        *,
        seed: int = 0,
        geometry: Callable[[Any], Any] | None = None,
        masks: Any = None,
        image_key: str = "image",
        fixed: bool = False,
    ) -> None:
        if isinstance(images, str | os.PathLike):
            raise InputError(f"images is a Dataset or a sequence; use ImageTiles({str(images)!r}).")
        if masks is not None and len(masks) != len(images):
            raise InputError(f"Got {len(masks)} masks for {len(images)} images; give one each.")
        self._full_scale = getattr(degradation, "full_scale", None)
        if self._full_scale is not None:  # Applied on loading, so that samples are in [0, 1].
            degradation = copy.copy(degradation)
            degradation.full_scale = None  # type: ignore[attr-defined]
        self.images, self.degradation, self.seed = images, degradation, operator.index(seed)
        self.geometry, self.masks, self.image_key, self.fixed = geometry, masks, image_key, fixed
        # Shared memory carries a new epoch to workers that are already running.
        self._epoch = torch.zeros((), dtype=torch.int64).share_memory_()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._epoch.share_memory_()

    def set_epoch(self, epoch: int) -> None:
        """Draw new samples from now on. Call it before the epoch's loop starts."""
        self._epoch.fill_(0 if self.fixed else epoch)

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> dict[str, Any]:
        index = range(len(self))[index]
        # torchvision's transforms draw from the global generator, so that is the one to seed.
        with torch.random.fork_rng(devices=[]), one_thread():
            generator = torch.default_generator
            generator.manual_seed(derive_seed(self.seed, int(self._epoch), index))
            clean, fields = self._load(index)
            if isinstance(self.degradation, Degradation):
                degraded, record = self.degradation.degrade(clean, generator=generator)
            else:
                degraded, record = self.degradation(clean.clone()), {}
        sample = without_nan({"clean": clean, "degraded": degraded, **record})
        return {f"source_{key}" if key in sample else key: fields[key] for key in fields} | sample

    def _load(self, index: int) -> tuple[Tensor, dict[str, Any]]:
        image, fields = self._split(self.images[index])
        clean = self._as_tensor(image)
        if self.masks is not None:
            mask = self.masks[index]
            fields["mask"] = io.read_mask(mask) if isinstance(mask, str | os.PathLike) else mask
        if fields.get("mask") is not None:
            fields["mask"] = tv_tensors.Mask(fields["mask"])
            if fields["mask"].shape[-2:] != clean.shape[-2:]:
                raise InputError(
                    f"The mask of item {index} is {tuple(fields['mask'].shape)}, but its image is "
                    f"{tuple(clean.shape)}; give masks of the images' size."
                )
        if self.geometry is not None:
            clean, fields = self.geometry((tv_tensors.Image(clean), fields))
        return clean.as_subclass(Tensor).contiguous(), fields

    def _split(self, item: Any) -> tuple[Any, dict[str, Any]]:
        if isinstance(item, Mapping):
            if self.image_key not in item:
                raise InputError(
                    f"An item has the keys {list(item)}; name the image's with image_key."
                )
            fields = dict(item)
            return fields.pop(self.image_key), fields
        if isinstance(item, io.Image):
            return item.pixels, {}
        if not isinstance(item, tuple | list):
            return item, {}
        image, *rest = item
        if len(rest) != 1:
            return image, {"label": rest} if rest else {}
        if isinstance(rest[0], Mapping):
            return image, dict(rest[0])
        return image, {"mask" if _is_mask(rest[0], image) else "label": rest[0]}

    def _as_tensor(self, image: Any) -> Tensor:
        if isinstance(image, str | os.PathLike):
            return io.read_image(image).pixels
        if isinstance(image, np.ndarray):
            if image.ndim == 3 and image.shape[0] < min(image.shape[1:]) and image.shape[2] > 16:
                image = image.transpose(1, 2, 0)
            image = torch.from_numpy(np.atleast_3d(image).transpose(2, 0, 1).copy())
        # SAR has any scale, so its 16-bit counts stay as they are, as `io` leaves them.
        is_sar = (
            hasattr(self.degradation, "domain") and getattr(image, "dtype", None) == torch.uint16
        )
        batch = as_floats(image, full_scale=1 if is_sar else self._full_scale, optical=True).batch
        if len(batch) != 1:
            raise InputError(f"An item must be one (C, H, W) image, got {tuple(image.shape)}.")
        return batch[0].to(torch.float32, copy=True)


def _is_mask(target: Any, image: Any) -> bool:
    if hasattr(target, "getbands"):
        return True
    size = tuple(image.size[::-1] if hasattr(image, "getbands") else getattr(image, "shape", ()))
    shape: Sequence[int] = tuple(getattr(target, "shape", ()))
    return len(shape) >= 2 and shape[-2:] in (size[-2:], size[:2])


def without_nan(sample: dict[str, Any]) -> dict[str, Any]:
    """Trade NaN, which would poison a loss, for zeros and a "valid" mask."""
    clean = sample["clean"]
    if not may_hold_nodata(clean):
        return sample | {"valid": torch.ones_like(clean[:1], dtype=torch.bool)}
    return zero_nodata(sample | {"valid": ~clean.isnan().any(0, keepdim=True)})


def zero_nodata(sample: dict[str, Any]) -> dict[str, Any]:
    for name in ("clean", "degraded", "degraded2", "slc", "slc2"):
        if name in sample:
            sample[name] = torch.where(sample["valid"], sample[name], 0)
    return sample
