import numpy as np
import pytest
import torch
from scipy import stats

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import io
from hazegen import transforms as T
from hazegen.errors import InputError
from hazegen.fitting.statistics import energy_distance
from support import clear_scene, landscape, seeded

QUICK = {"tile": 32, "steps": 5}


def written(folder, images, suffix=".png"):
    for index, image in enumerate(images):
        io.write_image(folder / f"{index}{suffix}", image)
    return folder


@pytest.fixture(scope="module")
def veiled(tmp_path_factory):
    """Other scenes than `scenes`, under a dull, even veil."""
    images = (0.4 * clear_scene(seed) + 0.6 * 0.45 for seed in range(10, 16))
    return written(tmp_path_factory.mktemp("veiled"), images)


@pytest.mark.slow
def test_the_fit_finds_an_unknown_haze(scenes, veiled, tmp_path, run):
    printed = run("fit", scenes, veiled, tmp_path / "r.toml", "--tile", 48, "--steps", 100)
    before, after = (float(word) for word in printed.split() if word[0].isdigit() and "." in word)
    assert after < before / 3 and (tmp_path / "r.fit.png").exists()
    clear = torch.stack([clear_scene(seed, 48) for seed in range(20, 28)]).repeat(16, 1, 1, 1)
    fitted, unfitted = (
        (D.load_recipe(name, clear_share=0).transform()(clear) - (0.4 * clear + 0.27)).abs().mean()
        for name in (tmp_path / "r.toml", "natural")
    )
    assert fitted < 0.05 and fitted < unfitted / 2
    run("generate", scenes, tmp_path / "a.h5", "--recipe", tmp_path / "r.toml", "--samples", 10)
    assert D.verify(tmp_path / "a.h5") == []


@pytest.mark.slow
def test_a_fit_is_seeded_and_its_file_is_its_recipe(scenes, veiled, tmp_path):
    first = D.fit(scenes, veiled, tmp_path / "r.toml", **QUICK).recipe
    assert first == D.load_recipe(tmp_path / "r.toml") == D.fit(scenes, veiled, **QUICK).recipe
    assert first != D.fit(scenes, veiled, seed=1, **QUICK).recipe
    with pytest.raises(InputError, match="exists already"):
        D.fit(scenes, veiled, tmp_path / "r.toml", **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("bands", [1, 5, 40])
def test_any_number_of_bands(bands, tmp_path):
    cubes = [clear_scene(seed, 64).repeat(14, 1, 1)[:bands] for seed in range(8)]
    clear = written(tmp_path / "clear", cubes[:4], ".tif")
    hazy = written(tmp_path / "hazy", (0.5 * cube + 0.4 for cube in cubes[4:]), ".tif")
    result = D.fit(clear, hazy, tile=32, steps=30)
    clean = torch.stack(cubes[:4] * 8)
    wanted = 0.5 * clean + 0.4
    error = (result.recipe.transform()(clean).mean() - wanted.mean()).abs()
    assert error < (clean.mean() - wanted.mean()).abs() / 2
    assert {len(sky.tint) for sky in result.recipe.skies} == {bands}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does not name its bands")
def test_a_fit_to_one_kind_of_cloud_keeps_the_spread_of_reflectance(tmp_path):
    low = T.Sky(top_height=1, cover=0.6, thickness=6, cloud_size=20, brightness=1, spread=0)
    cloud = T.RandomCloud(skies=low, wavelengths="sentinel2")
    cubes = [0.03 + 0.15 * clear_scene(seed, 64).repeat(5, 1, 1)[:13] for seed in range(8)]
    clear = written(tmp_path / "clear", cubes[:4], ".tif")
    cloudy = written(tmp_path / "cloudy", map(cloud, cubes[4:]), ".tif")
    result = D.fit(clear, cloudy, tile=32, steps=40, sensor="sentinel2", scale=1)
    assert result.after < result.before
    record = result.recipe.transform().record(cubes[0][:, :4, :4].expand(2000, -1, -1, -1))
    has_cloud = record["cover"] > 0
    assert record["ice"][has_cloud].float().mean() > 0.1
    assert (record["brightness"][:, 11] / record["brightness"][:, 1]).log().std() > 0.15
    assert (record["gain"] == 1).all() and (record["veil"][has_cloud] == 0).all()
    assert all(sky.vapour[1] - sky.vapour[0] > 0.78 for sky in result.recipe.skies)


def test_what_cannot_be_fitted_is_named(scenes, veiled, tmp_path):
    with pytest.raises(InputError, match="no hazier"):
        D.fit(veiled, scenes, **QUICK)
    with pytest.raises(InputError, match="no hazier"):
        D.fit(scenes, scenes, **QUICK)
    with pytest.raises(InputError, match="Too few images"):
        D.fit(scenes, veiled / "0.png")
    with pytest.raises(InputError, match="same bands"):
        D.fit(scenes, written(tmp_path, [clear_scene()[:1]] * 4))


@pytest.mark.slow
@pytest.mark.parametrize(("looks", "correlation"), [(1, 0.4), (4, 0.0)])
def test_the_speckle_fit_finds_looks_and_correlation(looks, correlation, tmp_path):
    grounds = [landscape(seed, 192).reflectivity for seed in range(3)]
    noisy = (F.add_speckle(each, looks=looks, correlation=correlation) for each in grounds)
    clean, real = written(tmp_path / "a", grounds, ".tif"), written(tmp_path / "b", noisy, ".tif")
    recipe = D.fit(clean, real, degradation="speckle").recipe
    assert recipe.looks == pytest.approx([looks], rel=0.2)
    assert recipe.correlation == pytest.approx([correlation] * 2, abs=0.1)
    assert isinstance(recipe.transform(), T.RandomSpeckle)
    with pytest.raises(InputError, match="no speckle to add"):
        D.fit(real, clean, degradation="speckle")


def test_the_energy_distance_is_scipys():
    one, other = torch.randn(2, 800, 1, generator=seeded()).unbind()
    expected = stats.energy_distance(np.ravel(one), np.ravel(other + 1)) ** 2
    assert energy_distance(one, other + 1).item() == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::hazegen.errors.HazegenWarning")
def test_the_target_that_a_fit_of_sar_chose_is_a_note_and_no_warning(tmp_path, run):
    ground = torch.full((1, 192, 192), 0.1)
    io.write_image(tmp_path / "sar/a.tif", T.RandomSpeckle(looks=4)(ground))
    folder = tmp_path / "sar"
    printed = run("fit", folder, folder, tmp_path / "r.toml", "--degradation", "speckle")
    assert "The target is the mean intensity" in printed and "Warning" not in printed
