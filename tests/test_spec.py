"""Every path obeys one answer to what pixels mean, which is found by one order of trust."""

import dataclasses
import shutil
import warnings

import numpy as np
import pytest
import rasterio
import torch
from hypothesis import given
from hypothesis import strategies as st

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import io, scenes
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError, ScaleError
from hazegen.options.sensors import SENSORS
from hazegen.spec import RGB_WAVELENGTHS, Claim, Origin, decide, same_bands
from hazegen.store.file import PairFile
from support import clear_scene, coast, seeded, write_geotiff

LANDSAT = "LC08_L2SP_190034_20230821_20230826_02_T1"
SENTINEL = "S2A_MSIL2A_20230821T101031_N0509_R022_T33SWV_20230821T150000"


def write(path, pixels, names=None, scale=None, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(write_geotiff(path, pixels, **profile), "r+") as file:
        file.descriptions = names or file.descriptions
        file.scales = [scale or 1] * file.count
    return path


def counts(bands, mean=1500, side=64):
    return np.random.default_rng(0).integers(mean - 300, mean + 301, (bands, side, side), "uint16")


@given(st.dictionaries(st.sampled_from(Origin), st.integers(0, 2), min_size=1))
def test_the_most_trusted_claim_wins_and_a_contradiction_is_reported(answers):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        best = decide([Claim(v, origin) for origin, v in answers.items()], lambda *_: "differs")
    assert best == (answers[min(answers)], min(answers))
    trusted = [answers[origin] for origin in sorted(answers) if origin < Origin.GUESS]
    assert len(caught) == (len(set(trusted[:2])) == 2)


def test_a_stated_scale_wins_over_the_tags_with_a_warning(tmp_path):
    path = write(tmp_path / "a.tif", counts(3), scale=1e-4)
    assert io.read_image(path).info.origins.scale is Origin.METADATA
    with pytest.warns(HazegenWarning, match="scale of 0.0001 .* 0.0002 .* were given"):
        info = io.read_image(path, scale=2e-4).info
    assert (info.scale[0], info.origins.scale) == (2e-4, Origin.STATED)
    with pytest.raises(dataclasses.FrozenInstanceError):
        info.scale = (1,)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "names", "stored", "reflectance"),
    [
        ("natural-landsat", [f"{LANDSAT}_SR_B{band}.TIF" for band in range(1, 8)], 10000, 0.075),
        ("natural-landsat", [f"{LANDSAT}_stack.tif"], 10000, 0.075),
        ("natural-sentinel2", [f"{SENTINEL}/B0{band}.tif" for band in "2348"], 1800, 0.08),
    ],
)
def test_a_products_name_wins_over_a_recipes_preset(recipe, names, stored, reflectance, tmp_path):
    for name in names:
        write(tmp_path / "in" / name, counts(1 if len(names) > 1 else 7, stored))
    options = D.load_recipe(recipe, samples=4, tile=32, splits="1,0,0")
    notes = D.generate(tmp_path / "in", tmp_path / "a.h5", options).notes
    assert D.HDF5Pairs(tmp_path / "a.h5")[:]["clean"].mean() == pytest.approx(reflectance, abs=1e-3)
    assert any("in place of" in note for note in notes)
    assert PairFile(tmp_path / "a.h5").header.sources[0].origins["scale"] == "name"


def test_a_preset_settles_what_the_names_leave_open(tmp_path):
    for band in ("B02", "B03", "B04", "B8A"):
        write(tmp_path / f"{band}.tif", counts(1))
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        assert io.read_image(tmp_path, sensor="sentinel2-offset").info.offset[0] == -0.1


@pytest.mark.filterwarnings("ignore:.*used in place of those of landsat-l2")
@pytest.mark.parametrize(
    ("name", "sensor", "near_infrared", "is_guess"),
    [
        ("HLS.L30.T19LDD.2022165T144027.v2.0.tif", None, 0.865, False),
        ("stack.tif", "landsat-l2", 0.865, False),
        ("stack.tif", None, 0.705, True),
    ],
)
def test_padded_band_names_are_only_a_guess(name, sensor, near_infrared, is_guess, tmp_path):
    path = write(tmp_path / name, counts(4), ["B02", "B03", "B04", "B05"], 1e-4)
    with io.open_image(path, sensor=sensor) as reader:
        assert reader.info.wavelengths[3] == near_infrared
        assert ("sentinel2" in " ".join(reader.info.assumptions)) == is_guess


def test_modis_has_its_own_bands(tmp_path):
    for band in range(1, 8):
        write(tmp_path / f"MCD43A4.A2017006.h21v11.006.2017018074804_B0{band}.TIF", counts(1))
    assert io.read_image(tmp_path).info.rgb_bands == (0, 3, 2)


@pytest.mark.filterwarnings('ignore:The "clean" images are speckled')
def test_a_recipe_files_domain_gives_way_to_the_metadata(tmp_path):
    with rasterio.open(write(tmp_path / "a.tif", np.float32(counts(1)) / -100), "r+") as file:
        file.update_tags(SAR_DOMAIN="db")
    recipe = D.load_recipe("single-look-sar", samples=2, tile=32, splits="1,0,0")
    D.generate(tmp_path / "a.tif", tmp_path / "a.h5", recipe)
    assert recipe.domain == "amplitude" and D.HDF5Pairs(tmp_path / "a.h5").domain == "db"


@pytest.mark.parametrize(
    ("domain", "scale"), [("intensity", None), ("amplitude", None), ("db", None), ("db", 0.01)]
)
def test_a_coarser_grid_averages_intensity_and_leaves_fill_out(domain, scale, tmp_path):
    intensity = 0.1 * torch.empty(1, 128, 128).exponential_()
    image = {"intensity": intensity, "amplitude": intensity.sqrt(), "db": 10 * intensity.log10()}
    stored = image[domain].clone()
    stored[..., :20] = 0
    stored = (stored / scale).round().short() if scale else stored
    path = write(tmp_path / "a.tif", stored.numpy(), scale=scale)
    coarse = io.read_image(path, domain=domain, resolution=80).pixels
    image[domain][..., :20] = torch.nan
    wanted = F.multilook(image[domain], factor=8, domain=domain)
    torch.testing.assert_close(coarse, wanted, rtol=1e-4, atol=0.1 if scale else 0, equal_nan=True)


def test_a_stated_full_scale_holds_for_every_tile():
    whole, sliver = torch.full((3, 256, 256), 3000.0), torch.zeros(3, 256, 256)
    sliver[:, :6, :6] = 3000
    pairs = D.PairedDataset([whole, sliver, whole / 10000], T.RandomCloud(full_scale=10000))
    assert pairs[0]["clean"].max() == pairs[1]["clean"].max() == pytest.approx(0.3)
    assert pairs[2]["clean"].max() == pytest.approx(0.3e-4)
    scaled = D.PairedDataset([whole / 10000, sliver / 10000], T.RandomCloud(full_scale=10000))
    assert scaled[0]["clean"].max() == scaled[1]["clean"].max() == pytest.approx(0.3)


def test_a_transform_learns_the_band_order_of_its_tiles(tmp_path):
    path = write(tmp_path / "a.tif", counts(4), ["B04", "B03", "B02", "B08"], 1e-4)
    tiles, recipe = (
        D.ImageTiles(path, tile=64, sensor="sentinel2"),
        D.load_recipe("natural-sentinel2"),
    )
    assumed, told = (
        D.PairedDataset(tiles, recipe.transform(like))[0] for like in (None, tiles.infos[0])
    )
    assert torch.equal(assumed["degraded"], told["degraded"])
    with pytest.warns(HazegenWarning, match="made for the wavelengths"):
        D.PairedDataset(tiles, T.RandomCloud(wavelengths=[0.49, 0.56, 0.665, 0.842]))[0]


def test_generate_does_not_scale_twice_for_a_transform_of_the_users(tmp_path):
    path = write(tmp_path / "a.tif", counts(3), scale=1e-4)
    veil = T.RandomDepthHaze(depth=torch.ones(32, 32), density=50, airlight=0.5, full_scale=10000)
    D.generate(path, tmp_path / "a.h5", D.Recipe(samples=1, tile=32), degradation=veil)
    assert D.HDF5Pairs(tmp_path / "a.h5")[0]["degraded"].mean() == pytest.approx(0.5)


def test_every_command_refuses_an_unknown_scale(tmp_path):
    folder = write(tmp_path / "in/a.tif", counts(3)).parent
    for command in (
        lambda: D.generate(folder, tmp_path / "a.h5", D.Recipe(tile=16)),
        lambda: D.fit(folder, folder),
        lambda: D.evaluate(shutil.copytree(folder, tmp_path / "results"), folder),
        lambda: scenes.haze(folder, tmp_path / "out"),
        lambda: scenes.hde(folder),
    ):
        with pytest.raises(ScaleError, match="ambiguous"):
            command()


@pytest.mark.parametrize("folder", ["measurement", "rtc"])
def test_haze_asked_of_sar_points_to_speckle(folder, tmp_path):
    for name in ("vv", "vh"):
        write(tmp_path / f"in/{folder}/iw-{name}.tiff", np.float32(counts(1)) / 1e4)
    with pytest.raises(InputError, match=r"SAR.*--degradation speckle"):
        D.generate(tmp_path / "in", tmp_path / "a.h5", D.Recipe(tile=16))


@pytest.mark.parametrize("stray", ["L2A_PVI.tif", "rgb.tif"])
def test_a_stray_file_does_not_split_a_product(stray, tmp_path):
    for band in ("B02", "B03", "B04", "B08"):
        write(tmp_path / f"p/{band}.tif", counts(1))
    write(tmp_path / "p" / stray, counts(3).astype("uint8"))
    with pytest.warns(HazegenWarning, match=stray):
        assert io.find_images(tmp_path).files == [tmp_path / "p"]


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:.*No metadata gives its scale",
    "ignore:With only 8 tiles",
    "ignore:Screened out for cloud",
)
@pytest.mark.parametrize("cloudy_rows", [64, 128])
def test_the_fit_screens_its_clean_tiles_alone(cloudy_rows, tmp_path):
    clear = clear_scene(0, 128)[[2, 1, 0, 1]] / 2
    layer = np.full((1, 128, 128), 4, "uint8")
    layer[:, :cloudy_rows] = 9
    for side, image in (("clean", clear), ("real", 0.5 * clear + 0.3)):
        for name, band in zip(("B02", "B03", "B04", "B08"), image * 1e4 + 1, strict=True):
            write(tmp_path / side / f"{name}.tif", band[None].numpy().astype("uint16"))
        write(tmp_path / side / "SCL.tif", layer)
    arguments = tmp_path / "clean", tmp_path / "real", tmp_path / "r.toml"
    if cloudy_rows == 128:
        with pytest.raises(InputError, match="no clear tile"):
            D.fit(*arguments, tile=32, steps=1)
    else:
        D.fit(*arguments, tile=32, steps=1)
        assert "8 clean and 16 real tiles" in arguments[2].read_text()


def test_a_bright_margin_is_no_training_ground(tmp_path):
    decibels = 10 * coast()[0].log10()
    image = ((decibels + 35) / 40).clamp(0.02, 0.98)
    image[:, :48] = 1
    io.write_image(tmp_path / "a.png", image)
    tiles = D.ImageTiles(tmp_path, tile=48, domain="amplitude")
    assert {tiles.location(index).top for index in range(len(tiles))} == {48, 96, 144}


@pytest.mark.parametrize(("domain", "fill"), [("db", 0), ("db", -99), ("intensity", -9999)])
def test_files_and_tensors_have_the_same_fill(domain, fill, tmp_path):
    image = F.add_speckle(torch.full((1, 64, 64), 0.1), generator=seeded())
    image = 10 * image.log10() if domain == "db" else image - 0.01
    outside = torch.ones(64, 64).tril(-20).bool()
    image[0, outside] = fill
    read = io.read_image(write(tmp_path / "a.tif", image.numpy()), domain=domain)
    assert torch.equal(~read.valid, outside)
    wanted = F.lee_filter(read.pixels, domain=domain).nan_to_num(fill)
    torch.testing.assert_close(F.lee_filter(image, domain=domain), wanted)


def test_a_preset_that_may_not_fit_a_bare_stack_is_questioned(tmp_path):
    counts = np.random.default_rng(0).integers(5000, 15000, (7, 32, 32), "uint16")
    info = io.read_image(write_geotiff(tmp_path / "a.tif", counts), sensor="landsat-l1").info
    assert "--sensor landsat-l2" in " ".join(info.assumptions)
    stack = counts.repeat(2, 0)[:12]
    with pytest.warns(HazegenWarning, match="above 1 .* look like counts of Landsat Level 1"):
        io.read_image(write_geotiff(tmp_path / "b.tif", stack), sensor="sentinel2")
    with pytest.warns(HazegenWarning, match="No band is dark"):
        io.read_image(write_geotiff(tmp_path / "c.tif", stack - 400), sensor="sentinel2")


def test_sensors_share_their_colours_but_a_neighbouring_band_is_another():
    sentinel2 = SENSORS["sentinel2"].wavelengths
    naip = SENSORS["naip"].wavelengths
    visible = [sentinel2[name] for name in ("B04", "B03", "B02")]
    for other in (RGB_WAVELENGTHS, [naip[name] for name in ("red", "green", "blue")]):
        assert same_bands(visible, other) and same_bands(other, visible)
    for one, other in (("B01", "B02"), ("B04", "B05")):
        assert not same_bands([sentinel2[one]], [sentinel2[other]])
        assert not same_bands([sentinel2[other]], [sentinel2[one]])


def test_a_scale_for_16_bits_is_questioned_on_an_8_bit_file(scenes):
    with pytest.warns(HazegenWarning, match="8 bits, so a scale of 0.0001 makes it nearly black"):
        D.PairedDataset([scenes / "scene0.png"], D.load_recipe("natural", scale=1e-4))[0]
