"""Cast shadows, and cloud that follows the level of the reflectance."""

import pytest
import torch

from hazegen import datasets as D
from hazegen import io
from hazegen import transforms as T
from hazegen.options.sensors import SENSORS
from hazegen.spec import PixelSpec
from support import seeded, sentinel2_counts, write_geotiff

BANDS = ["B02", "B03", "B04", "B8A", "B09"]
BLUE, GREEN, RED, NIR, VAPOUR = range(5)
GROUND = torch.tensor([0.05, 0.08, 0.09, 0.25, 0.25]).view(5, 1, 1).expand(300, 5, 48, 48)
SPEC = PixelSpec(linear=True, wavelengths=tuple(map(SENSORS["sentinel2"].wavelengths.get, BANDS)))


def natural(reflectance=None):
    recipe = D.load_recipe("natural-sentinel2", clear_share=0, cloud_mask=True, pixel_size=20)
    return recipe.transform(bands=BANDS, reflectance=reflectance)


def pixels_of(images, where):
    return images.movedim(1, -1)[where]


def test_surface_shadows_are_as_frequent_and_as_deep_as_real_ones():
    left = natural("surface")(GROUND, generator=seeded(0)) / GROUND
    in_shadow = left[:, NIR] < 0.7
    assert 0.05 < in_shadow.float().mean() < 0.11
    assert 0.25 < pixels_of(left, in_shadow)[:, BLUE].median() < 0.55


def test_the_level_sets_the_vapour_band_the_blue_of_shadows_and_the_veil():
    top, surface = (
        natural(each).degrade(GROUND, generator=seeded(0)) for each in ("top", "surface")
    )
    assert torch.equal(top.record["optical_depth"], surface.record["optical_depth"])
    thick = top.record["optical_depth"][:, 0] > 4
    at_top, at_surface = (pixels_of(each.image, thick) for each in (top, surface))
    assert (at_top[:, VAPOUR] / at_top[:, NIR]).median() < 0.7
    assert 1.2 < (at_surface[:, VAPOUR] / at_surface[:, NIR]).median() < 2.1
    shadow = top.record["cloud_mask"] == 3
    blue = [pixels_of(each.image / GROUND, shadow)[:, BLUE].median() for each in (top, surface)]
    assert blue[0] > blue[1] + 0.2
    assert surface.record["veil"].sum() < top.record["veil"].sum()


@pytest.mark.parametrize("level", ["top", "surface"])
def test_thick_cloud_is_neither_pink_nor_green(level):
    cloudy, record = natural(level).degrade(GROUND, generator=seeded(1))
    blue, green, red = pixels_of(cloudy, record["optical_depth"][:, 0] > 4)[:, :3].T
    assert (green / torch.minimum(blue, red)).min() > 0.98
    assert (green / torch.maximum(blue, red)).max() < 1.02
    assert 0.88 < (red / blue).median() < 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_shadow_is_never_brighter_than_the_clear_ground(dtype):
    water = (GROUND[:60] / 5 - 0.012).to(dtype)
    cloud = natural()
    cloud.veil = 0.2
    cloudy, record = cloud.degrade(water, generator=seeded(2))
    assert pixels_of(cloudy - water, record["cloud_mask"] == 3).max() < 1e-6


def test_a_far_shadow_does_not_come_round_to_its_own_cloud():
    # The field of this tile repeats after 128 pixels, and these clouds are larger than the tile.
    sky = T.Sky(
        top_height=2,
        cover=0.3,
        thickness=8,
        softness=0.1,
        cloud_size=400,
        shadow=1,
        shadow_offset=128,
    )
    cloud = T.RandomCloud(skies=sky, cast_shadows=True, cloud_mask=True)
    record = cloud.record(torch.zeros(300, 3, 32, 32), generator=seeded(0))
    shaded = (record["cloud_mask"] == 3).float().mean((1, 2))
    assert shaded[record["cloud_cover"] == 0].mean() == pytest.approx(0.3, abs=0.1)


def test_towers_darken_each_other_on_the_side_away_from_the_sun():
    def lighting(billows):
        sky = T.Sky(top_height=2, cover=0.9, thickness=10, softness=0.1, billows=billows)
        cloud = T.RandomCloud(skies=sky, relief=1, cast_shadows=True)
        return cloud.record(torch.zeros(8, 3, 64, 64), generator=seeded(0))["lighting"]

    # The slopes of a top are as often towards the sun as away, so only shade lowers the mean.
    assert lighting(0).mean() == pytest.approx(1, abs=0.02)
    assert lighting(1).mean() < lighting(0).mean() - 0.02


def test_the_cloud_follows_the_source_unless_the_level_is_stated():
    def is_surface(cloud, level):
        spec = PixelSpec(**vars(SPEC) | {"reflectance": level})
        return cloud.for_pixels(spec).record(GROUND[..., :4, :4], generator=seeded(0))["surface"]

    assert is_surface(natural(), "surface").all()
    assert not is_surface(natural(), "top").any()
    assert not is_surface(natural("top"), "surface").any()
    assert is_surface(natural(), None).float().mean() == pytest.approx(0.5, abs=0.1)


def test_a_cirrus_band_means_top_of_atmosphere_in_a_tensor_as_in_a_file(tmp_path):
    def surface_share(cloud, bands):
        record = cloud.record(torch.zeros(200, bands, 4, 4), generator=seeded(0))
        return record["surface"].float().mean()

    recipe = D.load_recipe("natural-sentinel2")
    path = write_geotiff(tmp_path / "a.tif", sentinel2_counts())
    info = io.read_image(path, sensor="sentinel2").info
    assert surface_share(recipe.transform().for_pixels(info), 13) == 0
    assert surface_share(recipe.transform(), 13) == 0
    assert surface_share(recipe.transform(bands=["B02", "B10"]), 2) == 0
    assert surface_share(recipe.transform(reflectance="surface"), 13) == 1

    spectrometer = PixelSpec(linear=True, wavelengths=(0.5, 1.355, 1.375, 1.395))
    without_cirrus = surface_share(recipe.transform(), 12)
    assert without_cirrus == pytest.approx(0.5, abs=0.1)
    hyperspectral = surface_share(recipe.transform().for_pixels(spectrometer), 4)
    assert hyperspectral == pytest.approx(0.5, abs=0.1)


def test_a_low_sun_dims_the_cloud_but_not_that_of_an_earlier_recipe():
    dimmed = PixelSpec(**vars(SPEC) | {"reflectance": "top", "illumination": 0.4})
    black = torch.zeros_like(GROUND[:20])
    in_full_sun = natural("top")(black, generator=seeded(0))
    torch.testing.assert_close(
        natural().for_pixels(dimmed)(black, generator=seeded(0)), 0.4 * in_full_sun
    )
    earlier = T.RandomCloud(skies="low-cumulus")
    images = [earlier.for_pixels(spec)(black, generator=seeded(0)) for spec in (SPEC, dimmed)]
    assert torch.equal(*images)


@pytest.mark.slow
def test_an_unknown_level_is_noted_with_the_way_to_state_it(tmp_path):
    names = ("B02", "B03", "B04", "B08")
    path = write_geotiff(tmp_path / "a.tif", sentinel2_counts()[[1, 2, 3, 7]], descriptions=names)
    for level, is_noted in ((None, True), ("surface", False)):
        recipe = D.load_recipe("natural-sentinel2", reflectance=level, tile=16, max_cloud=1)
        recipe = D.load_recipe(recipe, samples=2, splits="1,0,0")
        stored = D.generate(path, tmp_path / f"{level}.h5", recipe)
        for notes in (stored.notes, D.ImageTiles(path, recipe=recipe).notes):
            assert any("--reflectance surface" in note for note in notes) == is_noted
