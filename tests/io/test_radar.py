import warnings

import numpy as np
import pytest
import rasterio
import torch
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint

import products as P
from hazegen import datasets as D
from hazegen import io
from hazegen import transforms as T
from hazegen.errors import HazegenWarning

Y, X = np.mgrid[:150, :170]
FILL = (X + Y < 70) | (X - Y > 110)
SPECKLE = np.random.default_rng(0).gamma(4, 0.025, FILL.shape).astype("float32")
SWATHS = {
    "amplitude": np.where(FILL, 0, 1 + 500 * SPECKLE**0.5).astype("uint16"),
    "intensity": np.where(FILL, np.float32(1e-7), SPECKLE),
    "db": np.where(FILL, 0, 10 * np.log10(SPECKLE)),
}


@pytest.fixture(scope="module")
def swath(tmp_path_factory):
    counts = SWATHS["amplitude"].copy()
    counts[70:90, 70:90] = 0
    return P.save(tmp_path_factory.mktemp("swath") / "a.tif", counts)


@given(st.integers(0, 120), st.integers(0, 140), st.integers(1, 30))
def test_fill_is_nodata_in_any_window_and_a_dark_patch_is_not(swath, top, left, side):
    valid = io.read_image(swath, domain="amplitude", window=(top, left, side, side)).valid
    np.testing.assert_array_equal(~valid, FILL[top : top + side, left : left + side])


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:The "clean" images are speckled')
@pytest.mark.parametrize("domain", SWATHS)
def test_every_command_and_dataset_finds_the_same_fill(tmp_path, run, domain):
    values, speckle = SWATHS[domain], T.RandomSpeckle(domain=domain)
    path = P.save(tmp_path / "a.tif", values)
    for item in (path, values, torch.from_numpy(values)[None]):
        np.testing.assert_array_equal(~D.PairedDataset([item], speckle)[0]["valid"][0], FILL)
    for command in ("speckle", "despeckle", "waterline"):
        assert "taken for nodata" in run(
            command, path, tmp_path / f"{command}.tif", "--domain", domain
        )
        with rasterio.open(tmp_path / f"{command}.tif") as file:
            np.testing.assert_array_equal(file.read_masks(1) == 0, FILL)
    recipe = D.Recipe(degradation="speckle", domain=domain, samples=30, tile=32, max_nodata=0.5)
    rows = D.HDF5Pairs(D.generate(path, tmp_path / "a.h5", recipe).path)[:]
    for valid, top, left in zip(rows["valid"], rows["top"], rows["left"], strict=True):
        np.testing.assert_array_equal(~valid[0], FILL[top : top + 32, left : left + 32])


@pytest.mark.parametrize("names", [["i_VV", "q_VV"], ["real", "imag"], None])
def test_i_and_q_bands_are_complex_data(tmp_path, names):
    planes = np.random.default_rng(0).normal(0, 100, (2, 64, 64)).astype("float32")
    image = io.read_image(P.save(tmp_path / "a.tif", planes, names=names), domain="intensity")
    np.testing.assert_allclose(image.pixels[0], (planes**2).sum(0), rtol=1e-5)
    with pytest.warns(HazegenWarning, match="phase"):
        io.write_image(tmp_path / "b.tif", image.pixels, like=image.info)
    assert (
        io.read_image(tmp_path / "b.tif", domain="intensity").info.transform
        == image.info.transform
        is not None
    )


def test_an_angle_is_no_polarisation(tmp_path):
    path = P.save(
        tmp_path / "a.tif", np.stack([SPECKLE, SPECKLE, SPECKLE + 38]), names=["VV", "VH", "angle"]
    )
    info = io.read_image(path, domain="intensity").info
    assert info.band_names == ("VV", "VH") and "angle" in info.assumptions[0]


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:The "clean" images are speckled')
def test_commands_take_the_domain_from_a_product_and_say_what_they_assume(tmp_path, run):
    for name in ("vv", "vh"):
        P.save(tmp_path / f"S1A/measurement/s1a-iw-grd-{name}-001.tiff", SWATHS["amplitude"])
    assert "amplitude by its metadata" in run("despeckle", tmp_path / "S1A", tmp_path / "a.tif")
    assert io.read_image(tmp_path / "a.tif").info.domain == "amplitude"
    assert "intensity assumed" in run(
        "despeckle", P.save(tmp_path / "b.tif", SPECKLE), tmp_path / "c.tif"
    )
    path = D.generate(
        tmp_path / "S1A",
        tmp_path / "a.h5",
        D.Recipe(degradation="speckle", looks=4, samples=20, tile=32),
    ).path
    rows = D.HDF5Pairs(path)[:]
    ratio = (rows["degraded"] / rows["clean"])[rows["valid"].expand(-1, 2, -1, -1)] ** 2
    assert D.load_recipe(path).domain == "amplitude" and 1 / ratio.var().item() == pytest.approx(
        4, rel=0.1
    )


POINTS = [
    GroundControlPoint(r / 4, c / 4, 10 + c * 1e-4, 50 - r * 1e-4)
    for r in range(110)
    for c in range(110)
]


@pytest.mark.parametrize(
    "suffix, place",
    [
        ("tif", {"crs": "+proj=eqearth +lon_0=150 +datum=WGS84"}),
        ("tif", {"crs": "EPSG:4326", "transform": None, "gcps": POINTS}),
        ("jp2", {"crs": "EPSG:4326", "transform": None, "gcps": POINTS[::1500]}),
        ("jp2", {}),
    ],
)
def test_what_a_format_cannot_hold_goes_into_a_sidecar(tmp_path, suffix, place):
    path = P.save(tmp_path / "a.tif", np.full((32, 32), 1400, "uint16"), **place)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [1e-4], [-0.1]
    pixels, _, info = io.read_image(path)
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        io.write_image(tmp_path / f"out/b.{suffix}", pixels, like=info)
    again = io.read_image(tmp_path / f"out/b.{suffix}")
    assert torch.equal(again.pixels, pixels) and again.info.pixel_size == pytest.approx(
        info.pixel_size
    )
    assert len(again.info.gcps) == len(info.gcps)
    assert {file.name for file in (tmp_path / "out").iterdir()} <= {
        f"b.{suffix}",
        f"b.{suffix}.aux.xml",
    }
