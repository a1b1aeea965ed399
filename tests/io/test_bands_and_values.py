"""Bands that hold nothing, or have their own nodata, or come in another order; complex values."""

import h5py
import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint

import products as P
from hazegen import datasets as D
from hazegen import io
from hazegen.errors import InputError

CUBE = (P.ground(32, 5) * 10000).astype("int16")


def test_a_band_that_is_marked_bad_is_left_out(tmp_path):
    P.save(tmp_path / "a.img", CUBE, driver="ENVI")
    with (tmp_path / "a.hdr").open("a") as header:
        header.write("bbl = {1.0, 0.0, 1.0,\n 1.0, 0.0}\n")
    image = io.read_image(tmp_path / "a.img", scale=1)
    np.testing.assert_array_equal(image.pixels, CUBE[[0, 2, 3]])
    assert "marks it as bad" in image.info.assumptions[0]
    assert io.read_image(tmp_path / "a.img", scale=1, bands=[1]).valid.all()


@pytest.mark.parametrize("fill, nodata", [(np.nan, None), (-9999, -9999)])
@pytest.mark.parametrize("domain", [None, "intensity"])
def test_an_empty_band_does_not_erase_the_others(tmp_path, fill, nodata, domain):
    values = CUBE.astype("float32")
    values[2] = fill
    path = P.save(tmp_path / "a.tif", values, nodata=nodata)
    image = io.read_image(path, scale=1, domain=domain)
    np.testing.assert_array_equal(image.pixels, CUBE[[0, 1, 3, 4]])
    assert "all nodata: band3" in image.info.assumptions[0]
    named = io.read_image(path, scale=1, domain=domain, bands=[1, 2])
    assert not named.valid.any() and "All of band3 is nodata." in named.info.assumptions


def test_quality_and_angle_bands_of_a_stack_are_left_out(tmp_path):
    path = P.save(tmp_path / "a.tif", CUBE, names=["B4", "B3", "B2", "QA60", "sunZenithAngles"])
    info = io.read_image(path, sensor="sentinel2").info
    assert info.band_names == ("B04", "B03", "B02") and "QA60" in info.assumptions[0]


@pytest.mark.parametrize("marks", [(0, -9999), (None, -9999)])
@pytest.mark.parametrize("name", ["a.vrt", "."])
@pytest.mark.parametrize("resolution", [None, 20])
def test_each_band_has_its_own_nodata(tmp_path, marks, name, resolution):
    values, bands = CUBE[:2].copy(), ""
    values[1, 0, 0], values[1, 0, 2] = -9999, 0
    for number, mark in enumerate(marks, 1):
        P.save(tmp_path / f"B{number}.tif", values[number - 1], nodata=mark)
        tag = "" if mark is None else f"<NoDataValue>{mark}</NoDataValue>"
        bands += (
            f'<VRTRasterBand dataType="Int16" band="{number}">{tag}<SimpleSource><SourceFilename '
            f'relativeToVRT="1">B{number}.tif</SourceFilename></SimpleSource></VRTRasterBand>'
        )
    place = "<SRS>EPSG:32633</SRS><GeoTransform>500000,10,0,4000000,0,-10</GeoTransform>"
    (tmp_path / "a.vrt").write_text(
        f'<VRTDataset rasterXSize="32" rasterYSize="32">{place}{bands}</VRTDataset>'
    )
    image = io.read_image(tmp_path / name, scale=1, resolution=resolution)
    assert (~image.valid).nonzero().tolist() == [[0, 0]]


@pytest.mark.filterwarnings("ignore:.*which only snow or cloud can be")
@pytest.mark.parametrize("count", [13, 12, 10])
@pytest.mark.parametrize("order", [list, sorted])
def test_a_stack_of_sorted_names_has_b8a_last(tmp_path, count, order):
    levels = (13, 11, 10, 9, 12, 21, 25, 26, 27, 8 if count == 13 else 28, 0.1, 18, 10)
    level = dict(zip(io.SENSORS["sentinel2"].wavelengths, levels, strict=True))
    names = order(io.SENSORS["sentinel2"].layouts[count])
    if count == 12:
        level["B09"] = 29
    counts = np.stack([level[name] * CUBE[0] / 15 for name in names]).astype("uint16") + 1
    info = io.read_image(P.save(tmp_path / "a.tif", counts), sensor="sentinel2").info
    assert list(info.band_names) == names


@pytest.mark.parametrize("domain, expected", [("amplitude", 10), ("intensity", 100), ("db", 20)])
@pytest.mark.parametrize("values", [np.complex64([30 + 40j]), np.int16([30, 40])])
def test_a_scale_applies_to_the_complex_value(tmp_path, domain, expected, values):
    names = ["i", "q"] if len(values) == 2 else None
    path = P.save(tmp_path / "a.tif", np.tile(values[:, None, None], (8, 8)), names=names)
    assert io.read_image(path, domain=domain, scale=0.2).pixels.mean() == pytest.approx(expected)
    with rasterio.open(path, "r+") as file:
        file.scales = [0.2] * len(values)
    assert io.read_image(path, domain=domain).pixels.mean() == pytest.approx(expected)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [0, 2, 1, 3]])
def test_unnamed_parts_of_two_polarisations_are_paired(tmp_path, order):
    parts = np.random.default_rng(1).normal(size=(4, 64, 64)) * [[[9]], [[9]], [[3]], [[3]]]
    image = io.read_image(P.save(tmp_path / "a.tif", parts[order]), domain="intensity")
    np.testing.assert_allclose(image.pixels, parts[::2] ** 2 + parts[1::2] ** 2, rtol=1e-6)


@pytest.mark.parametrize("kind", ["f8", "i2"])
def test_matlab_stores_complex_values_as_two_fields(tmp_path, kind):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file["z"] = np.rec.fromarrays(CUBE[:2, :, :20].astype(kind), names="real,imag")
        file["z"].attrs["MATLAB_class"] = "double"
    pixels = io.read_image(tmp_path / "a.mat", domain="amplitude").pixels
    np.testing.assert_allclose(pixels[0], np.hypot(*CUBE[:2, :, :20]).T, rtol=1e-6)


@pytest.mark.parametrize("name", ["b.tif", "b.jp2"])
def test_control_points_on_pixel_centres_stay_in_place(tmp_path, geotiff, name):
    points = [GroundControlPoint(row, col, col / 8, row / 8) for row in (0, 32) for col in (0, 32)]
    with rasterio.open(path := geotiff(CUBE[:1], gcps=points, crs="EPSG:4326"), "r+") as file:
        file.update_tags(AREA_OR_POINT="Point")
    pixels, _, info = io.read_image(path, scale=1)
    io.write_image(tmp_path / name, pixels, like=info)
    assert io.read_image(tmp_path / name, scale=1).info.gcps == info.gcps


def hollow(path, side):
    profile = {"tiled": True, "blockxsize": 1024, "blockysize": 1024, "compress": "deflate"}
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(1, 0, 500000, 0, -1, 4000000)}
    with rasterio.open(
        path, "w", "GTiff", side, side, 1, dtype="uint8", sparse_ok=True, **profile, **place
    ):
        return path


@pytest.mark.slow
def test_a_size_that_is_only_declared_costs_nothing(tmp_path):
    path, written = hollow(tmp_path / "a.tif", 150_000), []

    def progress(*step):
        written.append(sum(file.stat().st_size for file in tmp_path.rglob("*.npy")))

    recipe = D.Recipe(degradation="speckle", samples=4, tile=32)
    D.generate(path, tmp_path / "a.h5", recipe, progress=progress)
    assert set(written) == {0}
    with pytest.raises(InputError, match="The limit for such a file"):
        D.generate(hollow(path, 200_000), tmp_path / "b.h5", recipe)
    assert io.read_image(path, window=(199_000, 0, 8, 8)).pixels.shape == (1, 8, 8)
