import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import torch
from hypothesis import given
from hypothesis import strategies as st

from hazegen import analysis, io, metrics
from hazegen import datasets as D
from hazegen import transforms as T
from hazegen.errors import InputError
from hazegen.generation.splits import split_counts
from support import arrays, assert_same_arrays, clear_scene, landscape, seeded, write_geotiff

RECIPES = Path(__file__).parents[2] / "datasets"
SPLITS = ("train", "val", "test")


def generate(source, folder, **options):
    recipe = D.Recipe(**{"samples": 30, "tile": 32} | options)
    return D.generate(source, folder / "out.h5", recipe)


def test_levels_are_balanced_and_true_of_the_stored_pixels(haze_file):
    stored = arrays(haze_file)
    for split, each in zip(SPLITS, (16, 2, 2), strict=True):
        assert np.bincount(stored[f"{split}/level"]).tolist() == [0, each, each, each]
        scores = metrics.hde(torch.from_numpy(stored[f"{split}/degraded"]) / 255).numpy()
        np.testing.assert_allclose(scores, stored[f"{split}/hde"], atol=1e-6)
        assert (np.digitize(scores, [0.8811, 0.9078, 0.9344]) == stored[f"{split}/level"]).all()
    sources = [set(stored[f"{split}/source"]) for split in SPLITS]
    assert [len(names) for names in sources] == [8, 1, 1] and len(set.union(*sources)) == 10


def test_plain_h5py_reads_the_layout(haze_file):
    with h5py.File(haze_file) as file:
        assert file.attrs["format_version"] == 1
        assert json.loads(file.attrs["recipe"])["seed"] == 0
        clean = file["train/clean"]
        assert (clean.dtype, clean.chunks, clean.attrs["scale"]) == (
            np.uint8,
            (1, 3, 48, 48),
            1 / 255,
        )
    assert [path.name for path in haze_file.parent.iterdir()] == ["haze.h5"]


def test_a_row_names_its_tile_and_its_seed_draws_it_again(haze_file, scenes):
    sample = D.HDF5Pairs(haze_file)[7]
    window = (int(sample["top"]), int(sample["left"]), 48, 48)
    assert torch.equal(
        io.read_image(scenes / sample["source"], window=window).pixels, sample["clean"]
    )
    haze, counts = T.RandomHaze(level=int(sample["level"])), (sample["clean"] * 255).round().byte()
    assert torch.equal(
        haze(counts, generator=seeded(int(sample["seed"]))) / 255, sample["degraded"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes, workers",
    [
        ({}, 2),
        ({"shard_size": 7, "compression": "gzip"}, 1),
        ({"keep_shards": True, "compression": "lzf"}, 1),
    ],
)
def test_the_stored_recipe_gives_the_same_arrays_however_it_is_run(
    haze_file, scenes, tmp_path, changes, workers
):
    D.generate(scenes, tmp_path / "50%.h5", D.load_recipe(haze_file, **changes), workers=workers)
    assert_same_arrays(haze_file, tmp_path / "50%.h5")


@pytest.mark.slow
def test_another_seed_gives_other_data(haze_file, scenes, tmp_path):
    other = D.generate(scenes, tmp_path / "o.h5", D.load_recipe(haze_file, seed=1)).path
    assert not set(arrays(other)["train/density"]) & set(arrays(haze_file)["train/density"])


@given(st.integers(1, 10**6), st.lists(st.integers(0, 100), min_size=3, max_size=3).filter(any))
def test_split_counts_sum_to_the_total(total, shares):
    counts = list(split_counts(total, shares).values())
    assert sum(counts) == total
    assert np.abs(counts - total * np.array(shares) / sum(shares)).max() < 1


@pytest.mark.slow
def test_copies_count_once_and_bad_or_bright_files_are_reported(scenes, tmp_path):
    source = shutil.copytree(scenes, tmp_path / "in")
    io.write_image(source / "nested/복사.TIF", clear_scene(0), dtype="uint8")
    io.write_image(source / "snow.png", 0.45 + 0.4 * clear_scene(0))
    (source / "broken.png").write_bytes(b"not a picture")
    (source / "Thumbs.db").write_bytes(b"")
    summary = generate(source, tmp_path, samples=90)
    notes = "\n".join(summary.notes)
    assert "same pixels" in notes and "broken.png" in notes and "snow.png" in notes
    rows = [row for split in SPLITS for row in D.HDF5Pairs(summary.path, split)]
    assert len({row["source"] for row in rows} & {"scene0.png", "nested/복사.TIF"}) == 1
    assert all(row["level"] > 1 for row in rows if row["source"] == "snow.png")
    assert D.verify(summary.path) == []


@pytest.mark.slow
def test_one_scene_is_split_by_blocks_that_do_not_overlap(tmp_path):
    io.write_image(tmp_path / "one.png", clear_scene(1, 200))
    summary = generate(tmp_path / "one.png", tmp_path, samples=120)
    assert any("blocks" in note for note in summary.notes)
    ground = torch.zeros(3, 200, 200, dtype=torch.bool)
    for used, split in zip(ground, SPLITS, strict=True):
        for row in D.HDF5Pairs(summary.path, split):
            used[row["top"] : row["top"] + 32, row["left"] : row["left"] + 32] = True
    assert ground.sum(0).max() == 1


def test_haze_free_can_be_added_and_empty_splits_open(scenes, tmp_path):
    summary = generate(scenes, tmp_path, samples=9, levels="haze-free,thin,dense", splits="1,0,0")
    assert summary.samples["train"] == {"haze-free": 3, "thin": 3, "dense": 3}
    assert len(D.HDF5Pairs(summary.path, "val")) == 0 and D.verify(summary.path) == []


def test_a_free_density_is_labelled_with_its_true_level(scenes, tmp_path):
    summary = generate(scenes, tmp_path, density="0.1,0.9", haze_model="zhu", cloud_mask=True)
    assert D.verify(summary.path) == []
    assert 0.1 <= arrays(summary.path)["train/density"].min() < 0.5


@pytest.mark.slow
def test_a_limit_on_the_clean_score_screens_tiles(haze_file, scenes, tmp_path):
    limit = float(np.median(arrays(haze_file)["train/hde_clean"]))
    summary = generate(scenes, tmp_path, tile=48, max_hde_clean=limit)
    assert arrays(summary.path)["train/hde_clean"].max() <= limit + 1e-5


@pytest.mark.slow
def test_a_deep_scene_keeps_its_values_place_and_nodata(tmp_path):
    counts = (clear_scene(2, 160)[[2, 1, 0, 1]] * 4000 + 1).numpy().astype(np.uint16)
    counts[:, :, ::16] = 0
    source = write_geotiff(tmp_path / "s2.tif", counts, nodata=0)
    summary = generate(source, tmp_path, sensor="sentinel2", strata="transmission", cloud_size_m=99)
    with rasterio.open(source) as file:
        for row in D.HDF5Pairs(summary.path):
            window = rasterio.windows.Window(int(row["left"]), int(row["top"]), 32, 32)
            expected = file.read(window=window)
            np.testing.assert_array_equal((row["clean"] * 10000).round(), expected)
            np.testing.assert_array_equal(row["valid"][0], expected[0] > 0)
            assert (row["degraded"][:, ~row["valid"][0]] == 0).all()
            assert tuple(row["transform"].tolist()) == file.window_transform(window)[:6]
            assert (row["crs"], row["cloud_size"].item()) == ("EPSG:32633", pytest.approx(9.9))
    assert D.verify(summary.path) == []


def test_a_tile_placed_by_control_points_gets_a_transform(tmp_path):
    point = rasterio.control.GroundControlPoint
    gcps = [point(r, c, 10 + c / 1000, 50 - r / 500) for r in (0, 96) for c in (0, 96)]
    place = {"crs": "EPSG:4326", "transform": None, "gcps": gcps}
    source = write_geotiff(tmp_path / "grd.tif", landscape().reflectivity.numpy(), **place)
    row = D.HDF5Pairs(generate(source, tmp_path, degradation="speckle").path)[-1]
    expected = [0.001, 0, 10 + int(row["left"]) / 1000, 0, -0.002, 50 - int(row["top"]) / 500]
    assert (row["crs"], row["transform"].tolist()) == (
        "EPSG:4326",
        pytest.approx(expected, abs=1e-8),
    )


@pytest.fixture
def radar(tmp_path):
    for seed in range(4):
        io.write_image(tmp_path / f"sar/{seed}.npy", landscape(seed).reflectivity)
        io.write_image(tmp_path / f"labels/{seed}_mask.png", landscape(seed).water.float())
    return tmp_path / "sar"


def test_speckle_is_stratified_by_looks(radar, tmp_path):
    summary = generate(radar, tmp_path, degradation="speckle", tile=64, second_draw=True)
    for looks in (1, 2, 4):
        batch = D.HDF5Pairs(summary.path, level=f"looks={looks}")[:]
        assert batch["looks"].tolist() == [looks] * 8
        ratios = torch.stack([batch["degraded"], batch["degraded2"]]) / batch["clean"]
        assert (ratios.mean().item(), ratios.var().item()) == pytest.approx(
            (1, 1 / looks), rel=0.04
        )
        assert ratios.flatten(1).corrcoef()[0, 1].abs() < 0.03


def test_log_noise_can_be_generated(radar, tmp_path):
    summary = generate(radar, tmp_path, degradation="speckle", log_sigma=0.2, outliers=0.1)
    batch = D.HDF5Pairs(summary.path)[:]
    outliers = (batch["degraded"] / batch["clean"]).log10().abs() > 1.9
    assert outliers.float().mean().item() == pytest.approx(0.1, abs=0.01)


@pytest.mark.slow
def test_water_labels_and_the_users_masks_ride_along(radar, tmp_path):
    options = {"water_labels": True, "masks": str(tmp_path / "labels"), "tile": 80}
    summary = generate(radar, tmp_path, degradation="speckle", **options)
    batch = D.HDF5Pairs(summary.path)[:]
    for mask, name, top, left in zip(
        *(batch[k] for k in ("mask", "source", "top", "left")), strict=True
    ):
        truth = landscape(int(name[0])).water[top : top + 80, left : left + 80]
        assert torch.equal(mask, 255 * truth.long())
    assert metrics.iou(batch["water_mask"].flatten(0, 1), batch["mask"].flatten(0, 1) > 0) > 0.8
    assert torch.equal(batch["water_line"][0], analysis.mask_edges(batch["water_mask"][0]))
    with h5py.File(summary.path) as file:
        assert file["train/water_mask"].attrs["origin"].startswith("computed")


def test_a_missing_mask_is_named(radar, tmp_path):
    (tmp_path / "labels/2_mask.png").unlink()
    with pytest.raises(InputError, match=r"no mask for .*2\.npy"):
        generate(radar, tmp_path, degradation="speckle", masks=str(tmp_path / "labels"))


def test_automatic_bands_are_those_of_select_bands(tmp_path):
    cube = torch.cat([torch.rand(2, 96, 96), clear_scene(0), clear_scene(1)])
    io.write_image(tmp_path / "cube.tif", cube)
    summary = generate(tmp_path / "cube.tif", tmp_path, bands="auto:4", strata="transmission")
    chosen, row = analysis.select_bands(cube, 4), D.HDF5Pairs(summary.path)[0]
    with h5py.File(summary.path) as file:
        assert json.loads(file.attrs["bands"]) == [band + 1 for band in chosen]
    assert torch.equal(row["clean"][:, 0, 0], cube[chosen, row["top"], row["left"]])


@pytest.mark.parametrize(
    "pixels, options, message",
    [
        (torch.full((3, 99, 99), 0.5), {}, "No source can give the level thin.*--strata"),
        (torch.rand(3, 40, 40), {}, "room for 1 separate tiles"),
        (torch.rand(3, 20, 99), {}, "smaller than the tile.*--tile 20"),
        (torch.full((3, 99, 99), torch.nan), {}, "all nodata"),
        (torch.rand(5, 99, 99), {}, "--rgb-bands"),
        (3000 * torch.rand(3, 99, 99), {}, "ambiguous.*--scale"),
        (3000 * torch.rand(3, 99, 99), {"scale": 1}, "averages .*--scale"),
        (-20 * torch.rand(1, 99, 99), {"degradation": "speckle"}, "--domain db"),
        (torch.rand(3, 99, 99), {"cloud_size_m": 50, "pixel_size": None}, "--pixel-size"),
        (torch.rand(3, 99, 99), {"tint": "1,1"}, "tint has 2 values"),
        (torch.rand(3, 99, 99), {"transmission_range": "0.99,1", "tile": 8}, "out of reach"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(tmp_path, pixels, options, message):
    io.write_image(tmp_path / "in.tif", pixels)
    with pytest.raises(InputError, match=message):
        generate(tmp_path / "in.tif", tmp_path, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]


def test_an_all_zero_scene_gives_finite_pairs(tmp_path):
    io.write_image(tmp_path / "black.png", torch.zeros(3, 64, 64))
    summary = generate(tmp_path / "black.png", tmp_path, samples=10, levels="dense")
    assert D.verify(summary.path) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*tiles examined look cloudy", "ignore:The levels do not order")
@pytest.mark.parametrize(
    "recipe, source, changes",
    [
        ("paper-haze", "optical_clear", {}),
        ("realistic-rgb", "optical_clear", {}),
        ("sentinel2", "multispectral/s2_l1c_19UDP_13band.tif", {"tile": 32}),
        ("landsat8", "multispectral/landsat8_cirrus_scene_8band.tif", {}),
        ("landsat8", "multispectral/landsat8_l2sr*", {"sensor": "landsat-l2", "tile": 64}),
        ("lim-speckle", "sar/reference", {"tile": 64}),
        ("single-look-sar", "sar/reference", {"tile": 64}),
    ],
)
def test_the_shipped_recipes_run_on_real_files(shared, tmp_path, recipe, source, changes):
    options = D.load_recipe(RECIPES / f"{recipe}.toml", samples=20, **changes)
    path = D.generate(shared / "data" / source, tmp_path / "out.h5", options).path
    assert D.verify(path) == []
    if options.sensor:
        transmission = arrays(path)["train/transmission"].mean((0, 2, 3))
        assert transmission[-1] > transmission[1] + 0.02
