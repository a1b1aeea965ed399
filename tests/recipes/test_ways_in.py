"""A recipe gives the same pairs through `generate`, a Dataset, a bare transform and a command."""

import re
import warnings

import numpy as np
import pytest
import rasterio
import torch
from torch.utils.data import ConcatDataset, Subset
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import io, metrics, scenes
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError
from hazegen.options.sensors import SENSORS
from hazegen.recipes.toml import shipped_recipes
from hazegen.scenes.jobs import Job
from support import clear_scene, landscape, seeded, write_geotiff

SIDE = 48
pytestmark = pytest.mark.filterwarnings("ignore::hazegen.errors.HazegenWarning")


def reflectance(bands):
    """Blue, green and red at 1, 2 and 3, as in the stacks of both sensors."""
    linear = 0.01 + 0.4 * clear_scene(0, SIDE) ** 2.2
    return linear[[2, 2, 1, 0, *[1] * (bands - 4)]]


def counts_of(sensor):
    preset, pixels = SENSORS[sensor], reflectance(13 if sensor == "sentinel2" else 7)
    return ((pixels - preset.offset) / preset.scale).round().numpy().astype("uint16")


def write_source(folder, kind, recipe):
    """The file, and what a user must say to read it if the recipe does not."""
    if kind == "8-bit":
        pixels = (255 * clear_scene(0, SIDE)).round().byte().numpy()
        return write_geotiff(folder / "a.tif", pixels), {}
    if kind == "sar":
        amplitude = landscape(0, SIDE).reflectivity.sqrt().numpy()
        return write_geotiff(folder / "a.tif", amplitude), {"domain": "amplitude"}
    path = write_geotiff(folder / "a.tif", counts_of(recipe.sensor or "sentinel2"))
    return path, {} if recipe.sensor else {"sensor": "sentinel2"}


def stored_sample(path, recipe, folder):
    one = recipe.model_copy(update={"samples": 1, "tile": SIDE, "splits": (1, 0, 0)})
    return D.HDF5Pairs(D.generate(path, folder / "a.h5", one, workers=1, overwrite=True).path)[0]


def assert_close(one, other, eight_bit):
    if eight_bit:
        one = one.clamp(0, 1)
    torch.testing.assert_close(one, other, rtol=1e-3, atol=1.01 / 255 if eight_bit else 2e-4)


def at_one_strength(name, kind):
    """A level is a row's own in `generate` and drawn elsewhere, so a single one is asked for."""
    recipe = D.load_recipe(name)
    if recipe.degradation == "haze":
        return D.load_recipe(name, levels="moderate")
    options = {"variance": 0.05} if recipe.variance else {"looks": 1}
    if kind == "sar":
        options["domain"] = "amplitude"
    return D.load_recipe(name, target="source", measure_speckle=False, **options)


def suits(name, kind):
    recipe = D.load_recipe(name)
    if recipe.degradation == "speckle":
        return kind != "reflectance"
    return kind == "reflectance" or (kind == "8-bit" and not recipe.sensor)


KINDS = ("8-bit", "reflectance", "sar")
SUITED = [(name, kind) for name in shipped_recipes() for kind in KINDS if suits(name, kind)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), SUITED)
def test_every_way_in_gives_the_sample_of_generate(name, kind, tmp_path, monkeypatch):
    recipe = at_one_strength(name, kind)
    path, reading = write_source(tmp_path, kind, recipe)
    for_files = D.Recipe(**recipe.model_dump(exclude_unset=True) | reading)
    stored = stored_sample(path, for_files, tmp_path)
    is_haze = recipe.degradation == "haze"
    eight_bit = is_haze and kind == "8-bit"

    # Each way derives its seed differently, so all are given that of the stored sample.
    seed = int(stored["seed"])
    monkeypatch.setattr("hazegen.datasets.paired.derive_seed", lambda *keys: seed)
    monkeypatch.setattr(Job, "generator", lambda job, _: seeded(seed))
    tiles = D.ImageTiles(path, tile=SIDE, **reading)
    coarse = rasterio.Affine(90, 0, 500000, 0, -90, 4000000)
    with rasterio.open(path) as file:
        other_path = write_geotiff(tmp_path / "other.tif", file.read()[:, ::-1], transform=coarse)
    other = D.ImageTiles(other_path, tile=SIDE, **reading)
    for pairs in (
        D.PairedDataset(tiles, recipe),
        D.PairedDataset(Subset(ConcatDataset([other, tiles]), [1]), recipe.transform()),
        D.PairedDataset([path], v2.Compose([recipe.transform()]), **reading),
    ):
        torch.testing.assert_close(pairs[0]["clean"], stored["clean"])
        assert_close(pairs[0]["degraded"], stored["degraded"], eight_bit)

    spec = D.HDF5Pairs(tmp_path / "a.h5").spec
    bare = recipe.transform().for_pixels(spec)(stored["clean"], generator=seeded(seed))
    assert_close(bare, stored["degraded"], eight_bit)
    if is_haze:
        scenes.haze(path, tmp_path / "out.tif", recipe=for_files)
        written = io.read_image(tmp_path / "out.tif", sensor=for_files.sensor).pixels
        assert_close(written, stored["degraded"], eight_bit)


@pytest.mark.parametrize("name", [name for name in shipped_recipes() if not suits(name, "sar")])
def test_every_way_in_refuses_haze_on_sar(name, tmp_path):
    recipe = D.load_recipe(name)
    path, reading = write_source(tmp_path, "sar", recipe)
    tiles = D.ImageTiles(path, tile=SIDE, **reading)
    for attempt in (
        lambda: D.PairedDataset(tiles, name),
        lambda: recipe.transform(tiles.infos[0]),
        lambda: recipe.transform().for_pixels(tiles.infos[0]),
    ):
        with pytest.raises(InputError, match="SAR"):
            attempt()


@pytest.mark.parametrize("domain", ["intensity", "amplitude", "db"])
def test_the_speckle_command_and_a_dataset_take_the_same_domain(domain, tmp_path):
    level = {"intensity": 4.0, "amplitude": 2.0, "db": 6.0206}[domain]
    flat = np.full((1, 128, 128), level, "float32") + np.eye(128, dtype="float32") / 1e3
    path = write_geotiff(tmp_path / "a.tif", flat)
    scenes.speckle(path, tmp_path / "out.tif", looks=4, domain=domain)
    tiles = D.ImageTiles(path, tile=128, domain=domain, max_nodata=1)
    pairs = D.PairedDataset(tiles, D.Recipe(degradation="speckle", looks=4))
    for image in (io.read_image(tmp_path / "out.tif", domain=domain).pixels, pairs[0]["degraded"]):
        intensity = {"intensity": image, "amplitude": image**2, "db": 10 ** (image / 10)}[domain]
        assert (intensity.mean() ** 2 / intensity.var()).item() == pytest.approx(4, rel=0.08)


def level_of(image, rgb_bands=(3, 2, 1)):
    return int(metrics.haze_level(metrics.hde(image, rgb_bands=rgb_bands, gamma=2.2)))


def test_a_level_on_reflectance_is_judged_as_a_file_judges_it(tmp_path):
    counts = counts_of("sentinel2")
    tiles = D.ImageTiles(write_geotiff(tmp_path / "a.tif", counts), tile=SIDE, sensor="sentinel2")
    moderate = {"level": "moderate", "rgb_bands": (3, 2, 1)}
    for images, haze in (
        (tiles, T.RandomHaze(level="moderate")),
        (tiles, T.Chain([T.Chain([T.RandomHaze(level="moderate")]), torch.clone])),
        (tiles, T.Chain([torch.nn.Sequential(T.RandomHaze(level="moderate"))])),
        ([reflectance(13)], T.RandomHaze(**moderate)),
        ([counts], T.RandomHaze(**moderate, full_scale=10000)),
    ):
        assert level_of(D.PairedDataset(images, haze)[0]["degraded"]) == 2
    hazy = T.RandomHaze(**moderate, full_scale=10000)(counts)
    assert level_of(torch.from_numpy(hazy / 10000).float()) == 2


def test_what_is_stated_stays_and_what_was_fitted_is_fitted_again(scenes, tmp_path):
    path = write_geotiff(tmp_path / "a.tif", counts_of("sentinel2"))
    linear, picture = io.read_image(path, sensor="sentinel2"), io.read_image(scenes / "scene0.png")
    cloud = T.RandomCloud(sky_pixel_size=30)
    fitted = cloud.for_pixels(linear.info)
    assert (fitted.gamma, fitted.rgb_bands, fitted.pixel_size) == (
        2.2,
        (3, 2, 1),
        pytest.approx(10, 0.01),
    )
    assert fitted.wavelengths == linear.info.wavelengths and cloud.wavelengths is None
    again = fitted.for_pixels(picture.info)
    assert (again.gamma, again.rgb_bands, len(again.wavelengths)) == (1, (0, 1, 2), 3)

    stated = T.RandomHaze(gamma=1.0, rgb_bands=[0, 1, 2])
    with pytest.warns(HazegenWarning, match="gamma=1.*linear reflectance"):
        kept = stated.for_pixels(linear.info)
    assert (kept.gamma, kept.rgb_bands, kept.wavelengths) == (1, [0, 1, 2], None)
    with pytest.raises(InputError, match="info of an image"):
        cloud.for_pixels(linear)


def test_fitting_a_composition_copies_none_of_the_users_steps(tmp_path):
    class Counter(torch.nn.Module):
        calls = 0

        def forward(self, image):
            self.calls += 1
            return image

    path, counter = write_geotiff(tmp_path / "a.tif", counts_of("sentinel2")), Counter()
    tiles = D.ImageTiles(path, tile=24, sensor="sentinel2")
    list(D.PairedDataset(tiles, T.Chain([T.RandomCloud(), counter])))
    assert counter.calls == len(tiles)


@pytest.mark.parametrize("name", ["natural-sentinel2", "landsat8"])
def test_a_recipe_knows_its_scale_for_every_kind_of_item(name, tmp_path):
    recipe = D.load_recipe(name)
    counts = counts_of(recipe.sensor)
    expected = reflectance(len(counts))
    path = write_geotiff(tmp_path / "a.tif", counts)
    floats = torch.from_numpy(counts.astype("float32"))
    for item in (counts, floats, expected, expected.numpy(), path, io.read_image(path)):
        clean = D.PairedDataset([item], name)[0]["clean"]
        torch.testing.assert_close(clean, expected, rtol=0, atol=1e-4)

    preset, transform = SENSORS[recipe.sensor], recipe.transform()
    counts[:, :4] = 0
    hazy = transform(counts, generator=seeded())
    expected[:, :4] = torch.nan
    wanted = transform(expected, generator=seeded())[:, 4:]
    np.testing.assert_allclose(hazy[:, 4:] * preset.scale + preset.offset, wanted, atol=2e-3)
    assert not hazy[:, :4].any()


def test_tiles_of_a_known_scale_keep_it_whatever_the_recipe_says(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", counts_of("sentinel2")[:7])
    tiles = D.ImageTiles(path, tile=SIDE, scale=1e-4)
    assert torch.equal(D.PairedDataset(tiles, "natural-landsat")[0]["clean"], tiles[0])


def test_float_counts_get_advice_that_can_be_followed():
    recipe, counts = D.load_recipe("sentinel2"), 10000 * reflectance(13)
    with pytest.warns(HazegenWarning, match="full_scale"):
        recipe.transform()(counts)
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        hazy = recipe.transform(full_scale=10000)(counts, generator=seeded(1))
    expected = recipe.transform()(reflectance(13), generator=seeded(1))
    torch.testing.assert_close(hazy / 10000, expected, rtol=0, atol=1e-4)


def test_sources_that_generate_would_read_otherwise_are_warned_of(scenes, tmp_path):
    with pytest.warns(HazegenWarning, match="have 8 bits"):
        D.PairedDataset(D.ImageTiles(scenes, tile=96), "natural-sentinel2")[0]
    path = write_geotiff(tmp_path / "a.tif", counts_of("landsat-l1")[[*range(7), 0]])
    with pytest.warns(HazegenWarning, match=re.escape("selects 7 bands, but the images are read")):
        D.PairedDataset(D.ImageTiles(path, tile=SIDE), "natural-landsat")[0]


@pytest.mark.parametrize("max_cloud", [None, 0.02])
def test_cloud_that_only_the_recipes_sensor_reveals_is_warned_of(max_cloud, tmp_path):
    counts = counts_of("sentinel2")
    counts[:, :24] = 6000
    path = write_geotiff(tmp_path / "a.tif", counts)
    tiles = D.ImageTiles(path, tile=24, max_cloud=max_cloud)
    with pytest.warns(HazegenWarning, match="look cloudy.*max_cloud and the sensor"):
        D.PairedDataset(tiles, "natural-sentinel2")
    assert len(D.ImageTiles(path, tile=24, max_cloud=0.02, sensor="sentinel2")) < len(tiles)


def test_clouds_in_metres_follow_each_source(tmp_path):
    for metres in (10, 30):
        grid = rasterio.Affine(metres, 0, 500000, 0, -metres, 4000000)
        write_geotiff(tmp_path / f"{metres}.tif", np.full((3, 16, 16), 40, "uint8"), transform=grid)
    pairs = D.PairedDataset(D.ImageTiles(tmp_path, tile=16), D.Recipe(cloud_size_m=300, density=1))
    assert [each["cloud_size"].item() for each in pairs] == pytest.approx([30, 10], rel=0.01)


def test_a_recipe_that_measures_its_speckle_takes_that_of_the_tiles(tmp_path):
    speckled = T.RandomSpeckle(looks=3)(landscape(0, 192).reflectivity, generator=seeded())
    path = write_geotiff(tmp_path / "a.tif", speckled.numpy())
    tiles = D.ImageTiles(path, tile=32, target="multilook", domain="intensity")
    assert D.PairedDataset(tiles, "real-sar")[0]["looks"].item() == pytest.approx(3, rel=0.25)


def test_real_sar_on_the_fly_has_the_sources_speckle_or_says_why_not(tmp_path):
    ground = torch.full((1, 192, 192), 0.1)
    path = write_geotiff(tmp_path / "a.tif", T.RandomSpeckle(looks=7)(ground).numpy())
    with pytest.warns(HazegenWarning, match="these images were not measured"):
        D.PairedDataset(D.ImageTiles(path, tile=32, domain="intensity"), "real-sar")
    measured = D.PairedDataset(D.ImageTiles(path, tile=32, target="auto"), "real-sar")
    assert measured[0]["looks"].item() == pytest.approx(7, rel=0.15)
