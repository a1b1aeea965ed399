import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp
from rasterio.transform import Affine


@pytest.fixture
def noise():
    """Make uniform random (C, H, W) values in [low, high)."""
    generator = np.random.default_rng(0)

    def make(bands=3, dtype="uint8", low=1, high=255, size=(23, 31)):
        return generator.uniform(low, high, (bands, *size)).astype(dtype)

    return make


@pytest.fixture
def geotiff(tmp_path):
    """Save (C, H, W) values with rasterio, by default with 10 m pixels in UTM zone 33."""

    def save(values, name="in.tif", *, colors=None, mask=None, palette=None, attrs=(), **profile):
        place = {"crs": "EPSG:32633", "transform": Affine(10, 0, 500000, 0, -10, 4000000)}
        count, height, width = values.shape
        profile = {"dtype": values.dtype, **({} if "gcps" in profile else place), **profile}
        path = tmp_path / name
        with rasterio.open(path, "w", count=count, height=height, width=width, **profile) as file:
            if colors:
                file.colorinterp = [ColorInterp[color] for color in colors.split()]
            if palette:
                file.write_colormap(1, palette)
            for attribute, value in dict(attrs).items():
                setattr(file, attribute, value)
            file.write(values)
            if mask is not None:
                file.write_mask(mask)
        return path

    return save


@pytest.fixture
def npy(tmp_path):
    def save(values, name="in.npy"):
        np.save(tmp_path / name, values)
        return tmp_path / name

    return save
