"""The levels, faint haze, relief and sizes of the shipped and fitted cloud recipes."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import torch
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import io
from hazegen import transforms as T
from hazegen.errors import HazegenWarning
from hazegen.options.skies import HEIGHT_RANGES
from support import arrays, assert_regenerated, clear_scene, seeded, write_geotiff

AS_RELEASED = {
    "skies": "clear,veil,wisps,cumulus",
    "clear_share": 0,
    "strata": "hde",
    "relief": 0,
    "faint_share": 0,
    "sky_pixel_size": 0,
}


@pytest.fixture(scope="module")
def sea_and_desert(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ground")
    for seed, colour in enumerate([(0.07, 0.11, 0.17), (0.75, 0.68, 0.58)] * 3):
        image = torch.tensor(colour)[:, None, None] + 0.03 * clear_scene(seed, 48)
        io.write_image(folder / f"{seed}.png", image)
    return folder


def median_psnr_by_level(path):
    pairs = D.HDF5Pairs(path, fields=["level"])[:]
    psnr = -10 * (pairs["degraded"] - pairs["clean"]).square().mean((1, 2, 3)).log10()
    return [psnr[pairs["level"] == level].median().item() for level in pairs["level"].unique()]


def assert_falls_by_a_decibel(path):
    medians = median_psnr_by_level(path)
    assert len(medians) == 4 and all(a > b + 1 for a, b in itertools.pairwise(medians))


@pytest.mark.slow
def test_levels_follow_the_change_and_not_the_ground(sea_and_desert, tmp_path):
    recipe = D.load_recipe("natural", samples=120, tile=48, splits="1,0,0")
    summary = D.generate(sea_and_desert, tmp_path / "a.h5", recipe)
    assert_falls_by_a_decibel(summary.path)
    stored = arrays(summary.path)
    change = np.sqrt(
        ((stored["train/degraded"] / 255 - stored["train/clean"] / 255) ** 2).mean((1, 2, 3))
    )
    np.testing.assert_allclose(stored["train/change"], change, atol=1e-5)
    np.testing.assert_array_equal(stored["train/level"], np.digitize(change, [0.04, 0.1, 0.18]))
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        assert D.verify(summary.path) == [] and "train/hde" in stored and not summary.notes


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["0.png", "1.png"])
def test_any_ground_gives_every_level_to_every_split(scene, sea_and_desert, tmp_path):
    levels = "haze-free,thin,moderate,dense"
    recipe = D.load_recipe("natural", samples=24, tile=16, splits="1,1,1", levels=levels)
    summary = D.generate(sea_and_desert / scene, tmp_path / "a.h5", recipe)
    assert {count for split in summary.samples.values() for count in split.values()} == {2}
    assert D.verify(summary.path) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "recipe"),
    [
        ("optical_clear", "natural"),
        ("paired/rice2/train/clear", "natural"),
        ("paired/sentinel2/clear", "natural-sentinel2"),
    ],
)
def test_levels_order_real_imagery(source, recipe, shared, tmp_path):
    recipe = D.load_recipe(recipe, samples=100, tile=64, splits="1,0,0")
    assert_falls_by_a_decibel(D.generate(shared / "data" / source, tmp_path / "a.h5", recipe).path)


@pytest.mark.slow
def test_levels_that_mislead_are_named_everywhere(sea_and_desert, scenes, tmp_path):
    recipe = D.load_recipe("natural", samples=120, tile=48, **AS_RELEASED)
    swapped = {"light": v2.GaussianBlur(9, 3.0), "heavy": v2.GaussianBlur(3, 0.5)}
    for summary in (
        D.generate(sea_and_desert, tmp_path / "a.h5", recipe),
        D.generate(scenes, tmp_path / "b.h5", D.Recipe(samples=12, tile=32), degradation=swapped),
    ):
        assert "do not order" in " ".join(summary.notes)
        for check in (D.verify, D.draw_report):
            with pytest.warns(HazegenWarning, match="do not order"):
                check(summary.path)


def test_speckle_levels_are_in_order_however_they_are_listed(scenes, tmp_path):
    recipe = D.Recipe(degradation="speckle", looks="4,1,2", samples=18, tile=32)
    assert "do not order" not in " ".join(D.generate(scenes, tmp_path / "a.h5", recipe).notes)


def test_options_give_the_recipe_of_0_2_0(scenes, tmp_path):
    recipe = D.load_recipe("natural", samples=12, tile=24, splits="2,1,1", **AS_RELEASED)
    now, then = (
        arrays(D.generate(scenes, tmp_path / "a.h5", recipe).path),
        arrays(Path(__file__).parents[1] / "data/natural-0.2.0.h5"),
    )
    np.testing.assert_allclose(now["train/degraded"], then["train/degraded"].astype(int), atol=1)
    np.testing.assert_array_equal(now["train/level"], then["train/level"])


def test_options_give_the_recipe_of_0_3_0(scenes, tmp_path):
    options = {"skies": AS_RELEASED["skies"], "clear_share": 0, "faint_share": 0.33, "maps": False}
    recipe = D.load_recipe("natural", samples=12, tile=24, splits="2,1,1", **options)
    released = Path(__file__).parents[1] / "data/natural-0.3.0.h5"
    assert_regenerated(D.generate(scenes, tmp_path / "a.h5", recipe).path, released)


def test_flags_for_the_earlier_levels_keep_their_meaning():
    assert D.load_recipe("natural", limits="0.85,0.9,0.93").strata == "hde"
    assert D.load_recipe("natural-landsat", limits="0.9,0.8,0.5").strata == "transmission"
    assert D.load_recipe("natural", limits="0.02,0.1,0.2").strata == "change"
    assert D.load_recipe("natural", density=2).faint_share == 0
    assert D.load_recipe("natural", density=2).clear_share == 0


def test_the_faint_share_of_the_samples_is_faint():
    density = T.RandomCloud(faint_share=0.33).record(torch.zeros(3000, 3, 2, 2))["density"]
    assert (density < 1).float().mean() == pytest.approx(0.33, abs=0.03)
    assert density[density < 1].max() == pytest.approx(0.35, abs=0.01)


def test_relief_lights_the_side_away_from_the_shadow_and_changes_no_draw():
    clear, options = torch.full((8, 3, 128, 128), 0.2), {"skies": "cumulus", "cover": 0.3}
    flat, lit = (
        T.RandomCloud(relief=r, **options).degrade(clear, generator=seeded()) for r in (0, 1)
    )
    torch.testing.assert_close(flat.record["optical_depth"], lit.record["optical_depth"])
    for item in range(8):
        down, right = torch.gradient(lit.record["optical_depth"][item, 0].log1p())
        towards_shadow = torch.stack([right, down], -1) @ lit.record["shadow_offset"][item]
        change = (lit.image - flat.image)[item, 0]
        assert np.corrcoef(towards_shadow.flatten(), change.flatten())[0, 1] > 0.3
    assert lit.image.mean() == pytest.approx(flat.image.mean().item(), rel=0.03)
    assert torch.equal(T.RandomCloud(relief=1, **options).replay(clear, lit.record), lit.image)
    assert set(T.Sky.model_fields) - set(lit.record) - set(HEIGHT_RANGES) <= {
        "name",
        "weight",
        "ground",
        "ground_reach",
        "tint",
        "veil_tint",
        "ground_tint",
    }


@pytest.mark.parametrize("metres", [30, 10, 0.6])
def test_clouds_keep_their_size_on_the_ground(metres, tmp_path):
    place = {"transform": rasterio.Affine(metres, 0, 500000, 0, -metres, 4000000)}
    path = write_geotiff(tmp_path / "a.tif", np.full((3, 128, 128), 40, "uint8"), **place)
    cloud = D.load_recipe("natural", skies=[T.Sky(cover=0.5, cloud_size=40)], density=1).transform()
    pairs = D.PairedDataset(D.ImageTiles(path, tile=128), cloud, fresh=True)
    samples = [pairs[0] for _ in range(40)]
    assert samples[0]["cloud_size"] * metres == pytest.approx(1200)
    # The slope of the cloud on the ground, from pixels 60 m apart.
    depth, lag = torch.cat([each["optical_depth"] for each in samples]), round(60 / metres)
    assert 0.05 < (depth[..., lag:] - depth[..., :-lag]).abs().mean() < 0.15


@pytest.mark.parametrize(
    ("sky", "metres"), [("cumulus", 1), ("low-cumulus", 1), ("low-cumulus", 10)]
)
def test_the_cloud_of_a_large_fine_scene_has_no_seams(sky, metres):
    cloud = T.RandomCloud(skies=sky, cover=0.9, relief=1, sky_pixel_size=30, pixel_size=metres)
    record = cloud.record(torch.zeros(3, 32, 32))
    left, right = (
        cloud.window_maps(record, (3000, x, 64, 96), (9000, 9000), 0) for x in (1900, 1950)
    )
    for name in ("optical_depth", "lighting"):
        torch.testing.assert_close(
            left[name][..., 52:90], right[name][..., 2:40], rtol=0.05, atol=0.02
        )


@pytest.mark.slow
def test_fitted_cloud_keeps_to_the_real_colours(scenes, tmp_path):
    white = T.RandomCloud(skies=[T.Sky(cover=0.4, thickness=10, softness=0.1, cloud_size=16)])
    for seed in range(8):
        io.write_image(tmp_path / f"{seed}.png", white(clear_scene(10 + seed, 64)))
    recipe = D.fit(scenes, tmp_path, tile=32, steps=20).recipe
    assert (recipe.relief, recipe.strata, recipe.clear_share) == (1, "change", 0.25)
    record = recipe.transform().record(clear_scene(0, 32).expand(200, -1, -1, -1))
    colour = record["brightness"][record["thickness"] > 3].log()
    assert len(colour) > 10 and (colour - colour.mean(1, keepdim=True)).abs().max() < 0.04


def test_another_haze_model_takes_the_place_of_a_recipes_skies():
    assert isinstance(D.load_recipe("natural", haze_model="fft").transform(), T.RandomHaze)
