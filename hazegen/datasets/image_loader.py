"""One way in for an image, in whatever form a Dataset gives it."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hazegen import io
from hazegen._core.band_axis import tensor_band_axis
from hazegen._core.tensors import may_hold_nodata
from hazegen.datasets._workers.warning_log import Advice, WarningLog
from hazegen.datasets.recipe_reading import may_be_counts, with_defaults
from hazegen.errors import InputError
from hazegen.io.memory import open_in_memory
from hazegen.io.reader import open_file
from hazegen.io.request import ReadRequest
from hazegen.nodata import edge_fill
from hazegen.spec import BRIGHTEST_MEAN, Origin, PixelSpec
from hazegen.transforms.inputs.binding import expectation


class ImageLoader:
    """Reads images for a transform, by the rules of `io` and with its options."""

    def __init__(self, transform: Any, options: dict[str, Any], log: WarningLog) -> None:
        self._expected = expectation(transform)
        self._options = options
        self._request = ReadRequest(**options).with_domain(self._expected.domain)
        # A stated full_scale overrules the recipe's sensor and scale.
        self.recipe = None if self._expected.full_scale else self._expected.reading
        self._recipe_request = with_defaults(self._request, self.recipe)
        self._log = log
        self._floats_are_scaled = False
        self._floats_are_counts: bool | None = None

    def settle_scale(self, images: Iterable[Any]) -> None:
        """Decide once, from some of the images, whether floats were scaled by what read them.

        A `full_scale` describes stored counts, and programs pass it with tiles in [0, 1] too.
        """
        if (self._expected.full_scale or 0) <= BRIGHTEST_MEAN:
            return
        self._floats_are_scaled = True  # So that `load` gives the floats as they are.
        found = (_mean_of_positive(self.load(image, None)[0]) for image in images)
        means = [mean for mean in found if mean is not None]
        self._floats_are_scaled = bool(means) and max(means) <= BRIGHTEST_MEAN

    def load(self, image: Any, info: io.ImageInfo | None) -> tuple[Tensor, PixelSpec]:
        """Float32 (C, H, W) pixels with NaN for nodata, and what they mean."""
        if isinstance(image, io.Image):
            image, info = self._unpacked(image)
        if info is None and self._is_ready(image):
            floats = self._scaled_floats(image.as_subclass(Tensor).clone())
            return floats, _spec_of_floats(len(floats))
        if info is None:
            image, info = self._read(image)
            if info.ambiguity and not self._expected.full_scale:
                hint = " In Python, pass these to PairedDataset, or full_scale to the haze."
                self._log.advise_once(Advice.UNKNOWN_SCALE, info.ambiguity + hint)
        elif self._options:
            raise InputError(
                f"These images are read already, so give {', '.join(self._options)} to what reads "
                "them."
            )
        return self._in_units_of_transform(image, info), info

    def _in_units_of_transform(self, image: Tensor, info: io.ImageInfo) -> Tensor:
        """Where the reader had only the stored type to go by, the transform knows better."""
        if info.origins.scale is not Origin.NONE:
            return image
        white = self._expected.full_scale
        is_sar = self._expected.domain.value and not info.domain and info.dtype != "uint8"
        if not (white or is_sar):
            return image
        if info.dtype.startswith("float"):
            return self._scaled_floats(image)
        counts = (image / info.scale[0]).round()
        return counts / (white or 1)

    def _is_ready(self, image: Any) -> bool:
        """Whether it is a float32 (C, H, W) tensor on which the rules have nothing to do."""
        if self._options or not isinstance(image, Tensor):
            return False
        if image.dtype != torch.float32 or image.ndim != 3:
            return False
        if not image.is_cpu or image.requires_grad:
            return True
        plain = image.as_subclass(Tensor)
        domain = self._expected.domain.value
        # Two bands of SAR may be its real and imaginary parts.
        if domain and (len(plain) == 2 or edge_fill(plain[None], domain) is not None):  # type: ignore[arg-type]
            return False
        if tensor_band_axis(plain.shape) != "first" or may_hold_nodata(plain):
            return False
        return self._recipe_request is None or not self._are_counts(lambda: plain)

    def _unpacked(self, image: io.Image) -> tuple[Tensor, io.ImageInfo]:
        """The pixels and info, read anew from their counts, if only the recipe knows those."""
        pixels = image.pixels.clone()
        info = image.info
        if self._recipe_request is None or not self._needs_recipe(info, lambda: pixels):
            return pixels, info
        scale, offset = (torch.tensor(each).view(-1, 1, 1) for each in (info.scale, info.offset))
        counts = (pixels - offset) / scale
        if "float" not in info.dtype:
            counts = counts.round()
        request = replace(self._recipe_request, channels="first")
        with open_in_memory(counts, request) as reader:
            return reader.read(), replace(reader.info, pixel_size=info.pixel_size)

    def _read(self, image: Any) -> tuple[Tensor, io.ImageInfo]:
        with _opened(image, self._request) as reader:
            if self._recipe_request is None or not self._needs_recipe(reader.info, reader.read):
                return reader.read(), reader.info
        with _opened(image, self._recipe_request) as reader:
            return reader.read(), reader.info

    def _needs_recipe(self, info: io.ImageInfo, pixels: Callable[[], Tensor]) -> bool:
        """Whether the image holds counts, which only the recipe's sensor or scale explains."""
        return may_be_counts(info) and ("float" not in info.dtype or self._are_counts(pixels))

    def _are_counts(self, pixels: Callable[[], Tensor]) -> bool:
        """Decided once, by the first floats with any data. TorchGeo gives counts as floats."""
        if self._floats_are_counts is None and (mean := _mean_of_positive(pixels())) is not None:
            self._floats_are_counts = mean > BRIGHTEST_MEAN
        return bool(self._floats_are_counts)

    def _scaled_floats(self, image: Tensor) -> Tensor:
        white = self._expected.full_scale
        return image / white if white and not self._floats_are_scaled else image


def _opened(image: Any, request: ReadRequest) -> io.ImageReader:
    if isinstance(image, str | os.PathLike):
        return open_file(image, replace(request, mask_margin=True))
    return open_in_memory(image, request)


@cache
def _spec_of_floats(bands: int) -> PixelSpec:
    """What the reader makes of scaled floats with this many bands, of which nothing is known."""
    grey = np.full((bands, 1, 1), 0.5, np.float32)
    with open_in_memory(grey, ReadRequest(channels="first")) as reader:
        return PixelSpec(band_names=reader.info.band_names, linear=reader.info.linear)


def _mean_of_positive(pixels: Tensor) -> float | None:
    positive = pixels[pixels > 0]
    return positive.mean().item() if len(positive) else None
