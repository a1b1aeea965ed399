"""The surface reflectance of MODIS, as one GeoTIFF for each band."""

import re

from hazegen.io.formats.base import Identity
from hazegen.io.products.registry import Product, ProductType, register
from hazegen.options.sensors import Sensor
from hazegen.spec import Origin

_MODIS = Sensor(
    name="MODIS",
    scale=1e-4,
    wavelengths={
        "B01": 0.645, "B02": 0.858, "B03": 0.469, "B04": 0.555, "B05": 1.24, "B06": 1.64,
        "B07": 2.13,
    },
    layouts={},
    rgb=("B01", "B04", "B03"),
    nodata=-28672,
)  # fmt: skip


@register
class Modis(ProductType):
    side_files = r"MCD43A4[._].*Mandatory_Quality.*"

    def identify(self, product: Product) -> Identity | None:
        is_modis = re.match(r"(?:M[OY]D09\w\w|MCD43A4)[._]", product.first_file)
        return Identity(Origin.NAME, (_MODIS,)) if is_modis else None
