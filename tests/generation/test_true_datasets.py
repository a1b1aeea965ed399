"""Clean targets are clear, hazy ones hazy, and no ground lies in two splits."""

import itertools
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio.warp
import torch
from hypothesis import given
from hypothesis import strategies as st

import products as P
from hazegen import datasets as D
from hazegen import metrics
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError
from hazegen.generation.splits import Ground
from hazegen.io import ground
from support import clear_scene

RECIPE = D.Recipe(samples=30, tile=16, density=(0.3, 1))


@pytest.mark.slow
def test_cloudy_tiles_are_screened_out_counted_and_let_in_on_request(tmp_path):
    cloud = np.zeros((48, 48), bool)
    cloud[:, :23] = True
    root, truth = P.safe(tmp_path, cloud=cloud)
    summary = D.generate(root, tmp_path / "a.h5", RECIPE)
    assert "18 of 36 tiles" in summary.notes[0] and D.verify(summary.path) == []
    for split in ("train", "val", "test"):
        for row in D.HDF5Pairs(summary.path, split):
            top, left = int(row["top"]), int(row["left"])
            assert left >= 46
            np.testing.assert_allclose(
                row["clean"], truth[:, top : top + 16, left : left + 16], atol=1e-7
            )
    with pytest.warns(HazegenWarning, match="18 of 36 tiles"):
        assert len(D.ImageTiles(root, tile=16)) == 18
    assert len(D.ImageTiles(root, tile=16, max_cloud=1)) == 36


@pytest.mark.slow
def test_scattered_cloud_is_let_through_only_as_nodata(tmp_path):
    quality = np.full((96, 96), 21824, "uint16")
    quality[::8, ::8] = 22280
    root, _ = P.landsat(tmp_path, quality=quality)
    summary = D.generate(root, tmp_path / "a.h5", RECIPE)
    assert "marked as nodata" in summary.notes[0]
    assert ((~D.HDF5Pairs(summary.path)[:]["valid"]).sum((1, 2, 3)) == 4).all()
    with pytest.raises(InputError, match=r"cloud or shadow on 1?\d\.\d%.*--max-cloud 1"):
        D.generate(root, tmp_path / "b.h5", RECIPE.model_copy(update={"max_cloud": 0}))


@pytest.mark.slow
def test_the_real_products_give_sound_datasets(shared, tmp_path, run):
    folder, small = shared / "data/products", ("--samples", 30, "--tile", 32, "--workers", 1)
    (landsat,), (radar,) = folder.glob("LC08*"), folder.glob("S1A*")
    assert "cloud or shadow on" in run("generate", landsat, tmp_path / "a.h5", *small, status=2)
    for source, bands, *flags in (
        (landsat, 7, "--max-cloud", 1, "--recipe", "natural-landsat"),
        (folder / "s2_l1c_19UDP_bands", 13, "--recipe", "natural-sentinel2"),
        (radar, 2, "--degradation", "speckle"),
    ):
        run("generate", source, tmp_path / f"{bands}.h5", *small, *flags)
        assert D.verify(tmp_path / f"{bands}.h5") == []
        assert len(D.HDF5Pairs(tmp_path / f"{bands}.h5")[0]["clean"]) == bands


def boxes(path, split):
    rows = D.HDF5Pairs(path, split)[:]
    for crs, (size, _, west, _, _, north) in zip(
        rows["crs"], rows["transform"].tolist(), strict=True
    ):
        yield rasterio.warp.transform(crs, "EPSG:32633", [west + 8 * size], [north - 8 * size])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The levels do not order")
@pytest.mark.parametrize("places, shift", [(5, 0), (1, 0), (1, 250), (4, 900)])
def test_dates_and_projections_of_one_place_stay_in_one_split(tmp_path, monkeypatch, places, shift):
    for place, date in itertools.product(range(places), range(3)):
        pixels = (clear_scene(3 * place + date) * 255).byte().numpy()
        east, crs = 500_000 + 20_000 * place + shift * date, "EPSG:32633"
        if date == 2:  # The same ground under another name.
            east, crs = east + 1000, "+proj=tmerc +lon_0=15 +k=0.9996 +x_0=501000 +datum=WGS84"
        P.save(tmp_path / f"in/{place}_{date}.tif", pixels, east=east, crs=crs)
    path = D.generate(
        tmp_path / "in", tmp_path / "a.h5", RECIPE.model_copy(update={"samples": 100})
    ).path
    centres = [np.array(list(boxes(path, split)))[..., 0] for split in ("train", "val", "test")]
    for one, other in itertools.combinations(centres, 2):
        assert np.abs(one[:, None] - other).max(-1).min() > 159
    assert D.verify(path) == []

    if not shift:
        monkeypatch.setattr(
            Ground, "of", lambda corners, sizes, spots: Ground(list(range(len(sizes))), {})
        )
        leaky = D.generate(
            tmp_path / "in", tmp_path / "b.h5", RECIPE.model_copy(update={"samples": 400})
        ).path
        assert "share ground" in D.verify(leaky)[0]


def squares(corners, side):
    outline = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * side
    return ground.in_space(np.array(corners, float)[:, None] * 0.01 + outline * 0.01 + [179.9, 40])


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), min_size=2, max_size=12))
def test_squares_overlap_when_their_coordinates_do_even_across_the_antimeridian(corners):
    found = Ground.of(list(squares(corners, 4)), [100.0] * len(corners))
    for (i, a), (j, b) in itertools.combinations(enumerate(corners), 2):
        one, other = found.places[i], found.places[j]
        assert (one == other or other in found.neighbours[one]) == (
            np.abs(np.subtract(a, b)).max() < 4
        )


@pytest.mark.parametrize("step", [0, 1e-4, 3])
def test_the_pairs_that_are_compared_grow_with_the_scenes(monkeypatch, step):
    compared, depth = [], ground.overlap_depth
    monkeypatch.setattr(
        ground, "overlap_depth", lambda a, b: compared.append(len(a)) or depth(a, b)
    )
    corners = step * np.array(list(itertools.product(range(50), repeat=2)))
    assert len(set(Ground.of(list(squares(corners, 4)), [10.0] * 2500).joined().places)) == 1
    assert sum(compared) < 10 * 2500


def pale_scene(seed):
    options = [
        (255 * (clear_scene(seed, 64) * (1 - lift) + lift)).round() / 255
        for lift in np.arange(0, 0.6, 0.02)
    ]
    return min(options, key=lambda image: abs(metrics.hde(image).item() - 0.9))


def test_a_scene_that_scores_thin_still_gets_thin_haze():
    clean = (pale_scene(0) * 255).round().byte().expand(60, -1, -1, -1)
    hazy, record = T.RandomHaze(level="thin").degrade(clean)
    assert (hazy != clean).flatten(1).any(1).all() and (record["level"] == 1).all()


def test_verify_reports_a_hazy_pair_without_haze(haze_file, tmp_path):
    with h5py.File(shutil.copy(haze_file, tmp_path), "r+") as file:
        file["train/degraded"][4] = file["train/clean"][4]
    assert any(
        "no haze added: train sample 4" in line for line in D.verify(tmp_path / haze_file.name)
    )


def test_sources_in_another_band_order_are_refused_and_can_be_aligned(tmp_path):
    counts, names = (P.ground(32, 4) * 10000).astype("uint16"), ["B02", "B03", "B04", "B08"]
    P.save(tmp_path / "a.tif", counts, names=names)
    P.save(tmp_path / "b.tif", counts[::-1], names=names[::-1])
    with pytest.raises(InputError, match=r"order.*--bands"):
        D.ImageTiles(tmp_path, tile=32, scale=1e-4)
    first, second = D.ImageTiles(tmp_path, tile=32, scale=1e-4, bands=names)
    assert torch.equal(first, second)


def test_a_mask_on_another_grid_is_refused(tmp_path):
    P.save(tmp_path / "in/a.tif", (clear_scene() * 255).byte().numpy())
    P.save(tmp_path / "labels/a.tif", np.ones((96, 96), "uint8"), east=500_050)
    with pytest.raises(InputError, match="another grid"):
        D.generate(
            tmp_path / "in",
            tmp_path / "a.h5",
            RECIPE.model_copy(update={"masks": str(tmp_path / "labels")}),
        )


@pytest.mark.slow
def test_a_file_of_the_first_release_is_warned_of_and_its_recipe_can_be_mended(scenes, tmp_path):
    old = Path(__file__).parents[1] / "data/haze-v1.h5"
    with pytest.warns(HazegenWarning, match="no haze added, in 1 samples: train sample 0"):
        assert D.verify(old) == []
    assert "no haze" in D.generate(scenes, tmp_path / "a.h5", D.load_recipe(old)).notes[-1]
    path = D.generate(scenes, tmp_path / "b.h5", D.load_recipe(old, allow_unhazed=False)).path
    assert D.HDF5Pairs(path)[:]["density"].min() > 0
