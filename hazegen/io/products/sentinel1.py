"""Sentinel-1, and any other SAR that comes as one file for each polarisation."""

from pathlib import Path

from hazegen.io.formats.base import Identity
from hazegen.io.products.names import is_band_file
from hazegen.io.products.registry import Product, ProductType, register
from hazegen.options.sensors import POLARISATIONS
from hazegen.spec import Origin


@register
class Sentinel1(ProductType):
    patch_name = r"S1[A-D]_IW_GRD\w+_\d+_\d+"  # As in BigEarthNet.
    band_words = POLARISATIONS
    # All that HyP3 delivers beside the backscatter.
    side_files = r"S1\w+_RTC\d\d_\w_[a-z]{6}_[\dA-F]{4}(?:_(?:area|rgb|dem|inc|ls).*|\.png)"
    nested_files = "measurement/.*"
    swath_name = r"(?<=s1[a-z]-)[ie]w\d(?=-slc-)"

    def identify(self, product: Product) -> Identity | None:
        names = {band.name for band in product.bands}
        return Identity(Origin.NAME) if names and names <= set(self.band_words) else None

    def describe(self, product: Product) -> None:
        files = (product.listing.path / file for file in product.bands[0].files.values())
        if any(file.parent.name == "measurement" for file in files):
            product.domain = "amplitude"

    def owns_folder(self, folder: Path, names: list[str]) -> bool:
        if "measurement" not in names or not (folder / "measurement").is_dir():
            return False
        return any(is_band_file(file.name) for file in (folder / "measurement").iterdir())
