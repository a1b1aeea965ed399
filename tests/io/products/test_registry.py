"""A product is added by one declaration, here from outside the package."""

import json
from typing import ClassVar

import numpy as np
import pytest

from hazegen import datasets as D
from hazegen import io
from hazegen.io.formats.base import Identity
from hazegen.io.products import registry
from hazegen.spec import Origin
from support import write_geotiff

SENSOR = io.Sensor(
    name="Testsat",
    scale=1e-3,
    wavelengths={"XB": 0.47, "XG": 0.55, "XR": 0.66, "XN": 0.85},
    layouts={},
    rgb=("XR", "XG", "XB"),
)


class Testsat(registry.ProductType):
    __test__ = False
    scene_id = r"TSAT\d{4}"
    band_words = tuple(SENSOR.wavelengths)
    side_words = ("sunangle",)
    cloud_layers: ClassVar = {"weather": lambda layer: layer[0] == 7}

    def identify(self, product):
        return Identity(Origin.NAME, (SENSOR,)) if product.first_file.startswith("TSAT") else None

    def describe(self, product):
        for name in product.find("gain.json"):
            for band in product.bands:
                band.scale = json.loads(product.listing.read(name))["gain"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "REGISTERED", list(registry.product_types()))
    registry.register(Testsat)
    weather = np.zeros((1, 64, 64), "uint16")
    weather[:, :32] = 7
    layers = {name: weather * 0 + 100 * (n + 1) for n, name in enumerate(SENSOR.wavelengths)}
    for name, values in (layers | {"weather": weather, "sunangle": weather}).items():
        write_geotiff(tmp_path / f"TSAT0001_{name}.tif", values)
    return tmp_path


@pytest.mark.filterwarnings("ignore:Screened out for cloud")
def test_its_files_form_one_scene_with_its_bands_scale_and_cloud(folder):
    tiles = D.ImageTiles(folder, tile=32, max_cloud=0)
    (info,) = tiles.infos
    assert (info.band_names, info.rgb_bands) == (("XB", "XG", "XR", "XN"), (2, 1, 0))
    assert [tiles.location(index).top for index in range(len(tiles))] == [32, 32]
    assert tiles[0][:, 0, 0].tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4])


def test_its_metadata_goes_before_its_preset(folder):
    (folder / "gain.json").write_text('{"gain": 0.002}')
    assert io.read_image(folder).pixels[0].mean() == pytest.approx(0.2)
