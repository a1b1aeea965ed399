from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import torch
from scipy import ndimage
from torch.nn.functional import avg_pool2d, pad

import products
from hazegen import functional as F
from hazegen import models, scenes
from hazegen.errors import HazegenWarning, InputError
from support import landscape, write_geotiff

DATA = Path(__file__).parents[1] / "data"
DEHAZER, DESPECKLER = DATA / "dehazer-v1.safetensors", DATA / "despeckler-v1.safetensors"
NAMES = ("B02", "B03", "B04", "B08")


def counts(bands, size=(150, 205)):
    noise = np.random.default_rng(0).normal(size=(bands, *size))
    return (2500 + 6000 * ndimage.gaussian_filter(noise, (0, 4, 4))).astype("uint16")


def named(path, pixels, names):
    with rasterio.open(write_geotiff(path, pixels), "r+") as file:
        file.descriptions = names
    return path


def read(path):
    with rasterio.open(path) as file:
        return file.read()


def test_any_callable_is_applied_without_seams(tmp_path):
    def blur(image):
        assert image.shape[-1] % 32 == image.shape[-2] % 32 == 0
        return [image[..., ::2], avg_pool2d(pad(image, [4] * 4, "replicate"), 9, 1)]

    image = np.random.default_rng(0).random((2, 150, 205), "float32")
    source = write_geotiff(tmp_path / "a.tif", image)
    scenes.restore(blur, source, tmp_path / "b.tif", block=48, margin=4)
    expected = ndimage.uniform_filter(image, (0, 9, 9))
    inner = np.s_[:, 4:, 4:]
    np.testing.assert_allclose(read(tmp_path / "b.tif")[inner], expected[inner], atol=1e-5)


def test_type_place_and_nodata_are_kept_and_nodata_leaves_no_halo(tmp_path):
    image = np.full((3, 90, 100), 3000, "uint16")
    image[:, :70, :70] = image[:, 80, 80] = 0
    source = write_geotiff(tmp_path / "a.tif", image, nodata=0)

    def darkest(x):
        return -torch.nn.functional.max_pool2d(-x, 5, 1, 2) - 0.1

    scenes.restore(darkest, source, tmp_path / "b.tif", scale=1e-4, block=32, margin=0)
    with rasterio.open(source) as before, rasterio.open(tmp_path / "b.tif") as after:
        for key in ("dtype", "nodata", "crs", "transform"):
            assert before.profile[key] == after.profile[key]
        np.testing.assert_array_equal(after.read(), np.where(image, 2000, 0))


def test_a_baseline_in_blocks_is_the_baseline_on_the_whole(tmp_path, run):
    image = counts(4, (100, 700))
    source = named(tmp_path / "a.tif", image, NAMES)
    run("restore", DEHAZER, source, tmp_path / "b.tif", "--block", 128, "--scale", 1e-4)
    whole = 1e4 * models.load(DEHAZER)(torch.tensor(image / 1e4)).detach().relu().numpy()
    assert abs(whole - image).mean() > 100 and abs(read(tmp_path / "b.tif") - whole).max() < 5


def test_bands_are_matched_by_name_or_refused(tmp_path, run):
    image, order = counts(5), [3, 4, 2, 0, 1]
    names = [(*NAMES, "B11")[band] for band in order]
    named(tmp_path / "plain.tif", image[:4], NAMES)
    named(tmp_path / "mixed.tif", image[order], names)
    named(tmp_path / "other.tif", image[:4], (*NAMES[:3], "B11"))
    printed = run("restore", DEHAZER, tmp_path, tmp_path / "out", "--sensor", "sentinel2")
    assert "left out B11" in printed and "Skipped: The model takes 4 bands" in printed
    with rasterio.open(tmp_path / "out/mixed.tif") as file:
        assert file.descriptions == ("B08", "B04", "B02", "B03")
    plain, mixed = (read(tmp_path / f"out/{name}.tif") for name in ("plain", "mixed"))
    np.testing.assert_array_equal(mixed, plain[[3, 2, 0, 1]])


def test_another_sensors_bands_are_matched_by_wavelength(tmp_path):
    image, names = counts(7), [f"B{number}" for number in range(1, 8)]
    source = named(tmp_path / "a.tif", image + 7000, names)
    (result,) = scenes.restore(DEHAZER, source, tmp_path / "b.tif", sensor="landsat-l1")
    assert result.remarks[0] == "restored B2, B3, B4, B5"


def test_pixels_of_another_kind_are_refused_or_named(tmp_path, run):
    bare, out = write_geotiff(tmp_path / "a.tif", counts(4)), tmp_path / "out.tif"
    without_recipe = models.load(DEHAZER)
    without_recipe.recipe = {}
    with pytest.raises(InputError, match="ambiguous"):
        scenes.restore(without_recipe, bare, out)
    assert "averages" in run("restore", DEHAZER, bare, out, "--scale", 1, status=2)
    assert "for optical" in run("restore", DEHAZER, bare, out, "--domain", "db", status=2)
    assert "for SAR" in run("restore", DESPECKLER, bare, out, "--sensor", "sentinel2", status=2)
    picture = write_geotiff(
        tmp_path / "b.tif", (counts(4) // 20).astype("uint8"), alpha="no", photometric="minisblack"
    )
    with pytest.warns(HazegenWarning, match="trained on linear reflectance"):
        scenes.restore(DEHAZER, picture, out)
    with pytest.warns(HazegenWarning, match="pixels of 10 m, and got 100 m"):
        scenes.restore(DEHAZER, bare, tmp_path / "c.tif", sensor="sentinel2", resolution=100)
    model = models.load(DEHAZER)
    model.spec = replace(model.spec, pixel_size=None)
    model.recipe["sky_pixel_size"] = 12
    with pytest.warns(HazegenWarning, match="pixels of 12 m, and got 100 m"):
        scenes.restore(model, bare, tmp_path / "d.tif", sensor="sentinel2", resolution=100)


@pytest.mark.parametrize(
    ("recipe", "flags"),
    [
        ({"sensor": "sentinel2"}, "--sensor sentinel2"),
        ({"scale": [2e-4], "offset": [-0.1]}, "--scale 0.0002 --offset -0.1"),
    ],
)
def test_a_bare_stack_is_read_as_the_models_recipe_says(tmp_path, recipe, flags):
    model = models.load(DEHAZER)
    model.recipe = recipe
    source = write_geotiff(tmp_path / "a.tif", counts(4, (40, 40)))
    (assumed,) = scenes.restore(model, source, tmp_path / "b.tif")
    (stated,) = scenes.restore(model, source, tmp_path / "c.tif", **recipe)
    assert assumed.remarks == (*stated.remarks, f"{flags} assumed from the model's recipe")
    np.testing.assert_array_equal(read(tmp_path / "b.tif"), read(tmp_path / "c.tif"))


def test_tags_and_names_overrule_the_models_recipe(tmp_path):
    model = models.load(DEHAZER)
    model.recipe["scale"] = [5e-5]
    image = counts(4, (40, 40))
    with rasterio.open(write_geotiff(tmp_path / "a.tif", image), "r+") as file:
        file.scales = [1e-4] * 4
    (result,) = scenes.restore(model, tmp_path / "a.tif", tmp_path / "b.tif")
    expected = 1e4 * model(torch.tensor(image / 1e4)).detach().relu().numpy()
    assert "recipe" not in result.remarks[-1]
    assert abs(read(tmp_path / "b.tif") - expected).max() < 5
    landsat = tmp_path / "LC08_L1TP_044034_20200101_20200113_02_T1_stack.tif"
    with pytest.raises(InputError, match="ambiguous"):
        scenes.restore(model, write_geotiff(landsat, image), tmp_path / "c.tif")


@pytest.mark.parametrize("options", [{}, {"scale": 1e-4}])
def test_the_models_bands_are_found_in_a_bare_stack_of_another_order(tmp_path, options):
    order = [0, 1, 3, 2]
    model = models.load(DEHAZER)
    model.spec = replace(
        model.spec,
        band_names=tuple(NAMES[band] for band in order),
        wavelengths=tuple(model.spec.wavelengths[band] for band in order),
    )
    image = counts(4, (40, 40))
    scenes.restore(model, write_geotiff(tmp_path / "a.tif", image), tmp_path / "b.tif", **options)
    expected = 1e4 * model(torch.tensor(image[order] / 1e4)).detach().relu().numpy()
    assert abs(read(tmp_path / "b.tif")[order] - expected).max() < 5


def test_a_bad_result_is_refused_and_leaves_no_file(tmp_path):
    source = write_geotiff(tmp_path / "in.tif", np.full((3, 20, 20), 99, "uint8"))
    for model, cause in (
        (lambda x: x[:, :1], "keep the bands"),
        (lambda x: x * torch.nan, "NaN"),
        (lambda x: x.byte(), "float tensor"),
    ):
        with pytest.raises(InputError, match=cause):
            scenes.restore(model, source, tmp_path / "a.tif")
    assert list(tmp_path.iterdir()) == [source]


def test_sar_is_restored_in_its_own_domain(tmp_path, run):
    intensity = F.add_speckle(landscape().reflectivity).numpy()
    write_geotiff(tmp_path / "db.tif", 10 * np.log10(intensity))
    write_geotiff(tmp_path / "power.tif", 1000 * intensity)
    decibels = ["restore", DESPECKLER, tmp_path / "db.tif", tmp_path / "a.tif"]
    assert "decibels" in run(*decibels, "--domain", "intensity", status=2)
    assert "db assumed" in run(*decibels)
    assert "assumed" in run("restore", DESPECKLER, tmp_path / "power.tif", tmp_path / "b.tif")
    result, truth = read(tmp_path / "b.tif") / 1000, landscape().reflectivity.numpy()
    np.testing.assert_allclose(10 ** (read(tmp_path / "a.tif") / 10), result, rtol=1e-3)
    assert np.log(result / truth).std() < np.log(intensity / truth).std() / 2


def test_the_bands_that_are_written_of_a_bare_stack_are_named(tmp_path):
    source = write_geotiff(tmp_path / "a.tif", counts(12, (40, 40)))
    scenes.restore(DEHAZER, source, tmp_path / "b.tif", sensor="sentinel2")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.descriptions == NAMES


def test_a_despeckler_refuses_an_optical_product(tmp_path):
    with pytest.raises(InputError, match="for SAR, but by its names"):
        scenes.restore(DESPECKLER, products.safe(tmp_path)[0], tmp_path / "b.tif")


def test_named_bands_are_found_beside_one_with_no_name(tmp_path):
    pixels = counts(4, (40, 40))
    scenes.restore(
        DEHAZER, named(tmp_path / "a.tif", pixels, NAMES), tmp_path / "b.tif", scale=1e-4
    )
    more = named(tmp_path / "c.tif", pixels[[0, 0, 1, 2, 3]], ("", *NAMES))
    scenes.restore(DEHAZER, more, tmp_path / "d.tif", scale=1e-4)
    np.testing.assert_array_equal(read(tmp_path / "d.tif"), read(tmp_path / "b.tif"))


def test_the_nodata_of_the_models_recipe_is_kept(tmp_path):
    model = models.load(DEHAZER)
    model.recipe |= {"nodata": 7}
    image = counts(4, (40, 40))
    image[:, 10:20, 10:20] = 7
    scenes.restore(model, write_geotiff(tmp_path / "a.tif", image), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.nodata == 7 and (file.read()[:, 10:20, 10:20] == 7).all()
