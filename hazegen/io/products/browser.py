"""The raw bands that the Copernicus Browser and EO Browser offer as an analytical download.

A file is named for its dates, its collection and its layer, as in
2022-04-16-00_00_2022-04-16-23_59_Sentinel-2_L2A_B04_(Raw).tiff. It holds reflectance or linear
backscatter: as it is in floats, and times 255 or 65535 in integers.
"""

import re
from dataclasses import replace

from hazegen.io.formats.base import Identity
from hazegen.io.products.landsat import TM_LEVEL_2, mss
from hazegen.io.products.registry import NameParts, Product, ProductType, register
from hazegen.options.sensors import SENSORS, Sensor
from hazegen.spec import Origin

_OPTICAL = {
    "Sentinel-2_L(?:1C|2A)": SENSORS["sentinel2"],
    "Landsat_8(?:-9)?_L[12]": SENSORS["landsat-l1"],
    r"Landsat_(?:4-5_TM|7_ETM.?)_L[12]": TM_LEVEL_2,
    "Landsat_1-5_MSS_L1": mss(5),
}
_RADAR = r"Sentinel-1_(?:AWS-)?(?:IW|EW|SM)[-_][VH]{2}(?:[-+_ ]?(?:VH|HV))?"
# Users often cut the dates off, and a second download of the same day ends in " (1)".
_SCENE = rf"(?P<scene>.*?(?:{'|'.join(_OPTICAL)}|{_RADAR}))"
_RAW_BAND = re.compile(_SCENE + r"_(?P<layer>\w+)_\(Raw\)(?P<copy>.*)")
_VISUALISATION = re.compile(r"(?=.*\d\d-\d\d-\d\d.\d\d_(?:Sentinel|Landsat))" + _SCENE + "_.+")


@register
class Browser(ProductType):
    def split_name(self, stem: str) -> NameParts | None:
        if raw := _RAW_BAND.fullmatch(stem):
            return NameParts(raw["scene"] + raw["copy"], raw["layer"])
        if shown := _VISUALISATION.fullmatch(stem):
            return NameParts(shown["scene"], "")
        return None

    def identify(self, product: Product) -> Identity | None:
        if not (product.listing.names and _RAW_BAND.match(product.first_file)):
            return None
        sensor = _sensor(product)
        return Identity(Origin.NAME, (sensor,) if sensor else (), spans_type=True)

    def describe(self, product: Product) -> None:
        sensor = _sensor(product)
        if sensor is None:
            product.domain = "intensity"
        elif "Landsat" in product.first_file:
            for band in product.bands:
                band.name = re.sub(r"^B0", "B", band.name)
                band.is_default = band.name not in ("B8", *sensor.thermal)
        if "_L1" not in product.first_file or "Sentinel-2" in product.first_file:
            product.sun_elevation = 90


def _sensor(product: Product) -> Sensor | None:
    """Return the optical sensor that a download is named for, if any.

    Only the sensor's bands count. The top of the range is a reflectance of 1, and not saturation.
    """
    for collection, sensor in _OPTICAL.items():
        if re.search(collection, product.first_file):
            return replace(sensor, scale=1.0, offset=0.0, saturated=None)
    return None


def is_visualisation(stem: str) -> bool:
    """Tell whether a file is one of the Browser's layers for display, such as True color."""
    return bool(_VISUALISATION.fullmatch(stem)) and not _RAW_BAND.fullmatch(stem)
