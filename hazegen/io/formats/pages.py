"""Multi-page TIFFs, which is how tifffile and scikit-image save most 3-D arrays."""

import numpy as np

from hazegen._core.band_axis import Channels
from hazegen.io.formats.arrays import band_axis, bands_first
from hazegen.io.formats.base import MAX_DECODED_PIXELS, DecodedSource, too_large
from hazegen.io.formats.gdal import GdalSource, gdal_settings, open_dataset


class PagedSource(DecodedSource):
    """Equal grey pages, seen as one array. A page is a band, or with channels last a row."""

    def __init__(self, first_page: GdalSource, channels: Channels | None) -> None:
        first_page.close()
        self.path = first_page.path
        self.dtype = first_page.dtype
        self.nodata = first_page.nodata
        self._shape = (first_page.pages, first_page.height, first_page.width)
        self.channels = channels or band_axis(self._shape, self.path)
        if self.channels == "first":
            self.count, self.height, self.width = self._shape
            self.crs = first_page.crs
            self.transform = first_page.transform
            self.gcps = first_page.gcps
        else:
            self.height, self.width, self.count = self._shape
        if self.height * self.width > MAX_DECODED_PIXELS:
            raise too_large(self.path)

    def decode(self) -> np.ndarray:
        pages = np.empty(self._shape, self.dtype)
        with gdal_settings():
            for page in range(len(pages)):
                with open_dataset(self.path, page=page, driver="GTiff") as dataset:
                    pages[page] = dataset.read(1)
        return bands_first(pages, self.channels)
