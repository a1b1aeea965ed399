"""Helpers that tests in several folders share."""

import os
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from hazegen import datasets as D
from hazegen import functional as F
from hazegen.datasets import synthetic_landscape

SHARED = Path(os.environ.get("HAZEGEN_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def assert_stays_on_gpu(function, shape=(2, 3, 33, 40)):
    """Run on a simulated CUDA tensor, where a misplaced tensor or a host sync raises."""
    if torch.__version__ < "2.9" and not torch.cuda.is_available():
        pytest.skip("this torch cannot simulate CUDA without a driver")
    with FakeTensorMode():
        result = function(torch.empty(shape, device="cuda"))
    assert result.device.type == "cuda"


@cache
def landscape(seed=0, size=96):
    return synthetic_landscape(size, seed=seed)


def coast(side=192):
    sea = torch.zeros(side, side, dtype=torch.bool)
    sea[:, -side // 3 :] = True
    clean = torch.where(sea, 10**-2.2, 10**-0.9)[None]
    return F.add_speckle(clean, looks=4, generator=seeded()), sea


@cache
def clear_scene(seed=0, size=96):
    """An RGB scene of exact 8-bit values, with contrast enough to be haze-free at any size."""
    rgb = (landscape(seed, size).rgb - 0.1).clamp(0, 1)
    return (rgb * 255).round() / 255


# The typical counts of land in the 13 bands of Sentinel-2, in their standard order.
_TYPICAL_COUNTS = (1350, 1120, 1040, 950, 1200, 2000, 2370, 2300, 2500, 730, 12, 1820, 1120)


def sentinel2_counts(seed=0, size=32):
    """A clear (13, H, W) stack of reflectance x 10000."""
    texture = 0.6 + 0.8 * clear_scene(seed, size)[[2, 2, 1, 0, 0, *[1] * 6, 0, 0]]
    return (torch.tensor(_TYPICAL_COUNTS).view(-1, 1, 1) * texture).numpy().astype("uint16")


class Labelled(torch.utils.data.Dataset):
    """A user's wrapper, which holds its tiles under a name of its own."""

    def __init__(self, tiles, change=None):
        self._tiles = tiles
        self._change = change

    def __len__(self):
        return len(self._tiles)

    def __getitem__(self, index):
        tile = self._tiles[index]
        return self._change(tile) if self._change else tile, 0


def arrays(path):
    """Every dataset of a file, read with plain h5py."""
    with h5py.File(path) as file:
        return {f"{split}/{name}": file[split][name][()] for split in file for name in file[split]}


def assert_same_arrays(one, other):
    first, second = arrays(one), arrays(other)
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)


def write_geotiff(path, pixels, **profile):
    bands, height, width = pixels.shape
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500000, 0, -10, 4000000)}
    with rasterio.open(
        path, "w", "GTiff", width, height, bands, dtype=pixels.dtype, **place | profile
    ) as file:
        file.write(pixels)
    return path


def assert_opens_whole(path, scale, picture="clean"):
    """For the stored files of releases, which hold 6, 3 and 3 samples."""
    assert D.verify(path) == []
    stored = arrays(path)
    for split, count in {"train": 6, "val": 3, "test": 3}.items():
        batch = D.HDF5Pairs(path, split, check=True)[:]
        assert len(batch[picture]) == count
        assert {key.split("/")[1] for key in stored} - {"checksum"} <= batch.keys()
        np.testing.assert_allclose(
            batch["degraded"] * scale, stored[f"{split}/degraded"], rtol=1e-6
        )


def assert_regenerated(path, released):
    """The file holds the released one's arrays, to rounding."""
    fresh = arrays(path)
    for key, values in arrays(released).items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(fresh[key], values, rtol=0.01, atol=1e-3, err_msg=key)
        elif key.endswith(("clean", "degraded")):
            np.testing.assert_allclose(fresh[key], values.astype(float), atol=1, err_msg=key)
        elif not key.endswith("checksum"):
            np.testing.assert_array_equal(fresh[key], values, err_msg=key)
