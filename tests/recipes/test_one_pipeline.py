"""Every way in gives what `generate` gives, with no reading option handed to either side."""

import re
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import rasterio
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import ConcatDataset, Subset

from hazegen import datasets as D
from hazegen import io, scenes
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError
from hazegen.options.sensors import SENSORS
from hazegen.scenes.jobs import Job
from hazegen.store.file import PairFile
from support import Labelled, clear_scene, landscape, seeded, sentinel2_counts, write_geotiff

SIDE = 32
LANDSAT = [f"SR_B{number}" for number in range(2, 8)]
EUROSAT = np.argsort(SENSORS["sentinel2"].layouts[13])
quietly = pytest.mark.filterwarnings("ignore::hazegen.errors.HazegenWarning")


def stored_as(source, counts):
    """The pixels of a file, and its tags, from 13 bands of Sentinel-2."""
    return {
        "counts": (counts, {}),
        "tagged": (counts, {"scales": [2e-4] * 13}),
        "floats": ((counts / 1e4).astype("float32"), {}),
        "sorted": (counts[EUROSAT], {}),
        "rgb counts": (counts[[3, 2, 1]], {}),
        "8-bit": ((255 * (counts[[3, 2, 1]] / 7000) ** 0.45).astype("uint8"), {}),
        "landsat": (
            ((counts[[1, 2, 3, 8, 11, 12]] / 1e4 + 0.2) / 2.75e-5 * (counts[0] > 0)).astype(
                "uint16"
            ),
            {"descriptions": LANDSAT},
        ),
    }[source]


def write_chips(folder, source):
    """Three clear chips, of which the last has a little fill; a cloudy one; and one mostly fill."""
    folder.mkdir()
    for number in range(5):
        counts = sentinel2_counts(number, SIDE)
        if number == 3:
            counts[:, :20] = 6000
        counts[:, :, : {2: 2, 4: 20}.get(number, 0)] = 0
        pixels, tags = stored_as(source, counts)
        grid = rasterio.Affine(10, 0, 500000 + 9000 * number, 0, -10, 4000000)
        path = write_geotiff(folder / f"{number}.tif", pixels, transform=grid)
        with rasterio.open(path, "r+") as file:
            for name, value in tags.items():
                setattr(file, name, value)
    return folder


OWN_UNITS = {"scale": 1e-4, "nodata": 0}
OF_SENTINEL2 = ["counts", "tagged", "floats", "sorted", "rgb counts"]
# `generate` gives each row its level, and a Dataset draws it, so solved recipes get just one.
RECIPES = [
    *((source, "natural-sentinel2", {}) for source in OF_SENTINEL2),
    *((source, "natural-sentinel2", OWN_UNITS) for source in ("counts", "tagged")),
    *((source, "sentinel2", {"levels": "moderate"}) for source in OF_SENTINEL2),
    ("counts", "natural-sentinel2", {"cloud_mask": True, "maps": False}),
    ("rgb counts", "natural", OWN_UNITS),
    ("8-bit", "natural", {}),
    ("8-bit", "paper-haze", {"levels": "dense", "strata": "transmission"}),
    ("landsat", "natural-landsat", {}),
    ("landsat", "landsat8", {"levels": "thin"}),
]


def reversed_and_joined(tiles):
    return ConcatDataset([Subset(tiles, range(len(tiles) - 1, -1, -1))])


WAYS_WITH_THE_RECIPE = {
    "path": lambda folder, recipe: folder,
    "tiles": lambda folder, recipe: D.ImageTiles(folder, recipe=recipe),
    "wrapped tiles": lambda folder, recipe: Labelled(D.ImageTiles(folder, recipe=recipe)),
}
WAYS_WITHOUT = {
    "plain tiles": lambda folder, recipe: reversed_and_joined(D.ImageTiles(folder, tile=SIDE)),
    "wrapped plain tiles": lambda folder, recipe: Labelled(D.ImageTiles(folder, tile=SIDE)),
}
WAYS = WAYS_WITH_THE_RECIPE | WAYS_WITHOUT


def assert_same_field(name, live, stored, eight_bit):
    if isinstance(stored, str):
        assert live == stored, name
    elif eight_bit:  # A file has its pair rounded, and is scored so.
        live = live.clamp(0, 1) if name == "degraded" else live
        torch.testing.assert_close(live, stored, rtol=0.03, atol=0.01, msg=name)
    else:
        torch.testing.assert_close(live, stored, rtol=1e-4, atol=1e-5, msg=name)


def check_way_in(folder, source, name, options, way, seed):
    chips = write_chips(folder / "chips", source)
    recipe = D.load_recipe(name, **options, tile=SIDE, samples=3, splits="1,0,0", seed=seed)
    stored = D.HDF5Pairs(D.generate(chips, folder / "a.h5", recipe).path)
    if way == "haze":
        return check_command(chips, recipe, stored[0], source == "8-bit")

    fields = None if way in WAYS_WITH_THE_RECIPE else list(stored[0])
    pairs = D.PairedDataset(WAYS[way](chips, recipe), recipe, fixed=True, fields=fields)
    names = [pairs[index]["source"] for index in range(len(pairs))]
    if way in WAYS_WITH_THE_RECIPE:
        assert names == [each.name for each in PairFile(folder / "a.h5").header.sources]
    for row in map(stored.__getitem__, range(len(stored))):
        # Each way derives its seed differently, so this one is given that of the stored sample.
        with mock.patch("hazegen.datasets.paired.derive_seed", return_value=int(row["seed"])):
            live = pairs[names.index(row["source"])]
        for field in row.keys() - {"rejected"}:
            assert_same_field(field, live[field], row[field], source == "8-bit")


def check_command(chips, recipe, row, eight_bit):
    output = chips.parent / "hazy.tif"
    with mock.patch.object(Job, "generator", return_value=seeded(int(row["seed"]))):
        scenes.haze(chips / row["source"], output, recipe=recipe)
    arguments = recipe.read_arguments() | {"bands": None}
    hazy = io.read_image(output, **arguments).pixels.nan_to_num()
    torch.testing.assert_close(hazy, row["degraded"], rtol=0, atol=0.005 if eight_bit else 3e-4)


@pytest.mark.slow
@quietly
@given(st.sampled_from(RECIPES), st.sampled_from([*WAYS, "haze"]), st.integers(0, 99))
def test_any_way_in_gives_the_samples_of_generate(case, way, seed):
    with tempfile.TemporaryDirectory() as folder:
        check_way_in(Path(folder), *case, way, seed)


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("way", [*WAYS, "haze"])
@pytest.mark.parametrize("case", RECIPES, ids=str)
def test_every_way_in_gives_the_samples_of_generate(case, way, tmp_path):
    check_way_in(tmp_path, *case, way, seed=0)


@quietly
@pytest.mark.slow
@pytest.mark.parametrize(("folder", "tile"), [("series/images", 128), ("eurosat", 64)])
def test_real_tiles_are_accepted_as_generate_accepts_them(shared, folder, tile, tmp_path):
    source = shared / "data" / folder
    recipe = D.load_recipe("natural-sentinel2", tile=tile, samples=10)
    header = PairFile(D.generate(source, tmp_path / "a.h5", recipe).path).header
    pairs = D.PairedDataset(source, recipe, fixed=True, fields=["source"])
    accepted = [pairs[index]["source"] for index in range(len(pairs))]
    assert accepted == [each.name for each in header.sources]


@quietly
def test_a_recipes_own_scale_and_nodata_overrule_the_tags_on_the_fly(tmp_path):
    counts = sentinel2_counts(0, SIDE)[[3, 2, 1]]
    counts[:, 5, 5] = 7
    with rasterio.open(write_geotiff(tmp_path / "a.tif", counts), "r+") as file:
        file.scales = [2e-4] * 3
    recipe = D.load_recipe("natural", scale=1e-4, nodata=7)
    for images in (D.ImageTiles(tmp_path, tile=SIDE), [tmp_path / "a.tif"], [counts]):
        sample = D.PairedDataset(images, recipe)[0]
        assert (~sample["valid"]).nonzero().tolist() == [[0, 5, 5]]
        np.testing.assert_allclose(sample["clean"][:, 0], counts[:, 0] * 1e-4, rtol=1e-6)


@quietly
def test_a_recipes_sensor_gives_way_to_the_tags_on_the_fly(tmp_path):
    folder = write_chips(tmp_path / "chips", "tagged")
    clean = D.PairedDataset(D.ImageTiles(folder, tile=SIDE), "natural-sentinel2")[0]["clean"]
    np.testing.assert_allclose(clean, sentinel2_counts(0, SIDE) * 2e-4, rtol=1e-6)


@quietly
def test_each_item_of_a_subset_has_the_pixel_size_of_its_own_file(tmp_path):
    for metres in (10, 30):
        grid = rasterio.Affine(metres, 0, 500000, 0, -metres, 4000000)
        write_geotiff(tmp_path / f"{metres}.tif", np.full((3, 16, 16), 40, "uint8"), transform=grid)
    subset = Subset(D.ImageTiles(tmp_path, tile=16), [1, 0])
    pairs = D.PairedDataset(subset, D.Recipe(cloud_size_m=300, density=1))
    assert [each["cloud_size"].item() for each in pairs] == pytest.approx([10, 30], rel=0.01)


def warnings_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [str(each.message) for each in caught]


@quietly
def test_tiles_without_a_recipe_keep_their_grid_and_get_one_warning(tmp_path):
    folder = write_chips(tmp_path / "chips", "counts")
    tiles = D.ImageTiles(folder, tile=SIDE)
    (told,) = warnings_of(lambda: list(D.PairedDataset(tiles, "natural-sentinel2", fixed=True)))
    assert re.search(r"do not suit it\. \d of \d tiles.*ImageTiles\(path, recipe=", told)
    assert len(D.PairedDataset(tiles, "natural-sentinel2")) == len(tiles) > 3

    suited = D.ImageTiles(folder, recipe="natural-sentinel2", tile=SIDE)
    assert len(suited) == 3
    assert warnings_of(lambda: list(D.PairedDataset(suited, "natural-sentinel2"))) == []
    with pytest.warns(HazegenWarning, match="Its resolution cannot be applied"):
        D.PairedDataset(suited, D.load_recipe("natural-sentinel2", resolution=20))


@quietly
def test_an_argument_overrules_the_recipe_even_with_its_default_value(tmp_path):
    write_geotiff(tmp_path / "a.tif", sentinel2_counts(0, 256))
    assert D.ImageTiles(tmp_path, recipe="natural-sentinel2").tile == 128
    assert D.ImageTiles(tmp_path, recipe="natural-sentinel2", tile=256).tile == 256
    assert D.ImageTiles(tmp_path).tile == 256
    pairs = D.PairedDataset(tmp_path, "natural-sentinel2", tile=64, bands=["B04", "B03", "B02"])
    assert (len(pairs), pairs[0]["clean"].shape) == (16, (3, 64, 64))


def test_tiles_with_a_recipe_refuse_what_generate_refuses(tmp_path):
    folder = write_chips(tmp_path / "chips", "rgb counts")
    with pytest.raises(InputError, match="ambiguous"):
        D.PairedDataset(folder, "natural", tile=SIDE)
    with pytest.raises(InputError, match="16 bits"):
        D.PairedDataset(write_chips(tmp_path / "bytes", "8-bit"), "natural-sentinel2", tile=SIDE)


@pytest.mark.slow
@quietly
def test_a_recipes_bands_are_a_preference_and_a_flags_are_not(tmp_path):
    folder = write_chips(tmp_path / "chips", "landsat")
    tiles = D.ImageTiles(folder, recipe="natural-landsat", tile=SIDE)
    assert tiles.infos[0].band_names == ("B2", "B3", "B4", "B5", "B6", "B7")
    assert any("lacks the recipe's B1" in note for note in tiles.notes)

    recipe = D.load_recipe("natural-landsat", tile=SIDE, samples=2, splits="1,0,0")
    D.generate(folder, tmp_path / "a.h5", recipe)
    assert D.generate(folder, tmp_path / "b.h5", D.load_recipe(tmp_path / "a.h5")).samples
    with pytest.raises(InputError, match="no band named 'B1'"):
        D.ImageTiles(folder, recipe=D.load_recipe(recipe, bands="B1,B2,B3,B4"))
    (tmp_path / "own.toml").write_text('bands = ["B8", "B9"]')
    with pytest.raises(InputError, match="none of the recipe's bands"):
        D.ImageTiles(folder, recipe=tmp_path / "own.toml", tile=SIDE)


def test_ground_that_is_too_bright_for_a_level_gets_another_and_never_none(tmp_path):
    io.write_image(tmp_path / "a.png", (0.25 + 0.75 * clear_scene(0, 48)).repeat(1, 3, 4))
    pairs = D.PairedDataset(tmp_path, "paper-haze", tile=48, fixed=True)
    assert pairs[0]["hde_clean"] > 0.9078  # The top of the thin level.
    assert all(sample["density"] > 0 and sample["level"] > 1 for sample in pairs)


@quietly
def test_tiles_that_are_too_hazy_for_the_recipe_are_left_out(tmp_path):
    io.write_image(
        tmp_path / "a.png", torch.cat([clear_scene(0, 48), torch.full((3, 48, 48), 0.8)], 2)
    )
    assert len(D.ImageTiles(tmp_path, tile=48)) == 2
    assert len(D.PairedDataset(tmp_path, D.Recipe(tile=48, max_hde_clean=0.9))) == 1


@pytest.mark.slow
@quietly
def test_speckle_on_the_fly_has_the_fields_and_the_masks_of_a_file(tmp_path):
    for seed in range(2):
        ground = landscape(seed, 128)
        speckled = T.RandomSpeckle(looks=4)(ground.reflectivity, generator=seeded(seed))
        io.write_image(tmp_path / f"sar/{seed}.tif", speckled)
        io.write_image(tmp_path / f"labels/{seed}.png", ground.water.reshape(1, 128, 128) / 255)
    options = {"masks": str(tmp_path / "labels"), "water_labels": True, "second_draw": True}
    recipe = D.load_recipe("real-sar", **options, target_step=2, samples=2, splits="1,0,0")
    row = D.HDF5Pairs(D.generate(tmp_path / "sar", tmp_path / "a.h5", recipe).path)[0]
    pairs = D.PairedDataset(tmp_path / "sar", recipe)
    with mock.patch("hazegen.datasets.paired.derive_seed", return_value=int(row["seed"])):
        live = pairs[int(row["source"][0])]
    assert (live["source"], live["crs"]) == (row.pop("source"), row.pop("crs"))
    torch.testing.assert_close({name: live[name] for name in row}, row, equal_nan=True)


def test_a_measured_field_never_takes_the_name_of_an_items_own():
    item = {"image": clear_scene(0, 16), "level": 7, "density": 3}
    sample = D.PairedDataset([item], "natural")[0]
    assert (sample["level"], sample["source_density"]) == (7, 3) and "change" in sample
