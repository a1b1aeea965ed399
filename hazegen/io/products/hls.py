"""Harmonized Landsat and Sentinel-2, whose L30 bands have Landsat's numbers."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from hazegen.io.formats.base import Identity
from hazegen.io.products.registry import CloudDecoder, Product, ProductType, register
from hazegen.options.sensors import SENSORS
from hazegen.spec import Origin

_PRESETS = {
    name: replace(SENSORS[sensor], name=name, scale=1e-4, offset=0.0, nodata=-9999)
    for name, sensor in (("HLS.L30", "landsat-l2"), ("HLS.S30", "sentinel2"))
}


@register
class Hls(ProductType):
    # Bit 1 is cloud, bit 2 what lies beside cloud or shadow, and bit 3 shadow.
    cloud_layers: ClassVar = {"fmask": lambda layer: layer[0] & 0b1110 > 0}
    side_words = ("[sv][az]a",)

    def identify(self, product: Product) -> Identity | None:
        preset = _PRESETS.get(product.first_file[: len("HLS.L30")])
        return Identity(Origin.NAME, (preset,)) if preset else None

    def cloud_decoder(
        self, word: str, product: Product, highest: Callable[[], float]
    ) -> CloudDecoder:
        """Choose the decoder of an Fmask layer: HLS's bits, or classes.

        Other programs that run Fmask write classes: 2 cloud, 3 shadow, 4 snow and 5 water.
        """
        if self.identify(product) or "hls" in product.platform or highest() > 5:
            return self.cloud_layers[word]
        product.notes.append("Its Fmask layer is taken for classes: 2 is cloud, and 3 shadow.")
        return lambda layer: np.isin(layer[0], (2, 3))

    def describe(self, product: Product) -> None:
        for band in product.bands:
            band.scale = 1e-4
            band.nodata = -9999
            if product.first_file.startswith("HLS.L30"):
                band.name = re.sub(r"^B0", "B", band.name)
                band.is_default = band.name not in _PRESETS["HLS.L30"].thermal
