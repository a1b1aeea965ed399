"""Each chip is described once, and the index and the packs give what the files give."""

import os
import pickle
import shutil
import sys
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import torch

import products
from hazegen import datasets as D
from hazegen import io
from hazegen._core import workers
from hazegen.errors import HazegenWarning, InputError
from hazegen.io import reader
from hazegen.io.sources import find
from hazegen.recipes import survey, survey_cache
from support import assert_same_arrays, clear_scene, sentinel2_counts, write_geotiff

SIDE = 32
pytestmark = pytest.mark.filterwarnings("ignore::hazegen.errors.HazegenWarning")


def counts(seed):
    return sentinel2_counts(seed)[1:4]


def geotiffs(folder, count=4):
    for seed in range(count):
        write_geotiff(folder / f"{seed}.tif", counts(seed))
    return {"scale": 1e-4}


def with_nodata(folder):
    for seed in range(3):
        pixels = counts(seed).astype("float32") / 1e4
        pixels[:, seed, :20] = np.nan if seed else -1
        write_geotiff(folder / f"{seed}.tif", pixels, nodata=np.nan if seed else -1)
    return {"bands": [2, 0]}


def with_alpha(folder):
    for seed in range(3):
        colours = (255 * clear_scene(seed, SIDE)).byte().numpy()
        alpha = np.full_like(colours[:1], 255)
        alpha[:, :2] = 0
        write_geotiff(folder / f"{seed}.tif", np.r_[colours, alpha], photometric="RGB", alpha="YES")
    return {}


def pictures(folder):
    for seed, suffix in enumerate(("png", "jpg", "npy")):
        io.write_image(folder / f"{seed}.{suffix}", clear_scene(seed, SIDE))
    return {}


def band_folders(folder):
    for seed in range(6):  # More folders than the search remembers.
        name = f"S2A_MSIL2A_20170613T101031_N9999_R022_T33UUP_1_{seed}"
        for band, plane in zip(("B02", "B03", "B04"), counts(seed), strict=True):
            products.save(folder / name / f"{name}_{band}.tif", plane)
        products.save(folder / name / f"{name}_B11.tif", counts(seed)[0, ::2, ::2], metres=20)
    return {}


def loose_bands(folder):
    band_folders(folder)
    for file in list(folder.rglob("*.tif")):
        file.rename(folder / file.name)
    for empty in list(filter(Path.is_dir, folder.iterdir())):
        empty.rmdir()
    return {}


def landsat_with_cloud(folder):
    quality = np.full((SIDE, SIDE), 21824, "uint16")
    quality[:2] = 22280
    products.landsat(folder, SIDE, quality)
    return {"max_cloud": 0.5}


def safe(folder):
    products.safe(folder, 48)
    return {}


def patches_in_one_file(folder):
    with h5py.File(folder / "train.h5", "w") as file:
        file["x"] = np.stack([counts(seed) for seed in range(5)])
    return {"scale": 1e-4}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "chips").mkdir()
    return tmp_path / "chips"


@pytest.fixture
def described(monkeypatch):
    """The names of the scenes that surveys have opened."""
    names = []
    open_target = survey.open_target

    def noting(path, *arguments):
        names.append(path.name)
        return open_target(path, *arguments)

    monkeypatch.setattr(survey, "open_target", noting)
    return names


def cached(folder, **options):
    return D.ImageTiles(folder, tile=SIDE, cache=folder.with_name("cache"), **options)


def assert_as_files(tiles, folder, **options):
    plain = D.ImageTiles(folder, tile=SIDE, **options)
    np.testing.assert_equal(list(map(asdict, tiles.infos)), list(map(asdict, plain.infos)))
    assert (tiles.notes, tiles.skipped) == (plain.notes, plain.skipped)
    torch.testing.assert_close(list(tiles), list(plain), rtol=0, atol=0, equal_nan=True)


LAYOUTS = [
    geotiffs,
    with_nodata,
    with_alpha,
    pictures,
    band_folders,
    loose_bands,
    landsat_with_cloud,
    safe,
    patches_in_one_file,
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_read_gives_the_files_pixels_with_no_interpreting(layout, folder, monkeypatch):
    options = layout(folder)
    tiles = D.ImageTiles(folder, tile=SIDE, **options)
    options.pop("max_cloud", None)
    images = [io.read_image(info.path, **options) for info in tiles.infos]
    monkeypatch.setattr(reader, "interpret", None)
    if layout not in (pictures, patches_in_one_file):  # Their search is a look at the name.
        monkeypatch.setattr(find, "_locate", None)
    for tile, info, image in zip(tiles, tiles.infos, images, strict=True):
        assert repr(info) == repr(image.info)
        expected = image.pixels[:, :SIDE, :SIDE].clone()
        if layout is landsat_with_cloud:
            expected[:, :2] = torch.nan
        torch.testing.assert_close(tile, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_later_run_opens_no_file(layout, folder, described, monkeypatch):
    options = layout(folder)
    cached(folder, **options)
    described.clear()
    with monkeypatch.context() as closed:
        closed.setattr(rasterio, "open", None)
        tiles = cached(folder, **options)
        assert len(list(tiles)) and not described
    assert_as_files(tiles, folder, **options)


def test_a_changed_an_added_and_a_removed_file_are_noticed(folder, described):
    options = geotiffs(folder)
    cached(folder, **options)
    before = (folder / "0.tif").stat()
    write_geotiff(folder / "0.tif", counts(7))
    os.utime(folder / "0.tif", ns=(before.st_atime_ns, before.st_mtime_ns))
    write_geotiff(folder / "new.tif", counts(8))
    (folder / "2.tif").unlink()
    described.clear()
    tiles = cached(folder, **options)
    assert described == ["0.tif", "new.tif"]
    assert_as_files(tiles, folder, **options)


def test_a_file_that_changes_during_a_run_is_not_read_from_its_pack(folder):
    options = geotiffs(folder)
    tiles = cached(folder, **options)
    shutil.copy(folder / "1.tif", folder / "0.tif")
    assert torch.equal(tiles[0], tiles[1])


def test_a_sidecar_that_comes_or_goes_is_noticed(folder):
    options = geotiffs(folder)
    assert cached(folder, **options).infos[0].nodata is None
    band = "<PAMRasterBand band='{}'><NoDataValue>7</NoDataValue></PAMRasterBand>"
    sidecar = folder / "0.tif.aux.xml"
    sidecar.write_text(f"<PAMDataset>{''.join(map(band.format, '123'))}</PAMDataset>")
    assert cached(folder, **options).infos[0].nodata == 7
    sidecar.unlink()
    assert cached(folder, **options).infos[0].nodata is None


def test_a_band_or_metadata_that_a_product_gains_or_changes_is_noticed(folder):
    root, _ = products.landsat(folder, SIDE)
    band = next(root.glob("*B7.TIF"))
    aside = band.rename(folder.with_name("band"))
    assert len(cached(folder)[0]) == 6
    aside.rename(band)
    first = cached(folder)[0]
    assert len(first) == 7
    metadata = next(root.glob("*MTL.txt"))
    metadata.write_text(metadata.read_text().replace("-0.1", "-0.05"))
    torch.testing.assert_close(cached(folder)[0], first + 0.05)


def test_other_options_get_an_index_of_their_own(folder):
    geotiffs(folder)
    torch.testing.assert_close(cached(folder, scale=2e-4)[0], 2 * cached(folder, scale=1e-4)[0])
    assert len(cached(folder, scale=1e-4, bands=[0])[0]) == 1


def test_a_few_chips_that_seem_to_have_another_order_do_not_get_the_rest_refused(folder):
    standard = sentinel2_counts()
    b8a_last = standard[[*range(8), 9, 10, 11, 12, 8]]
    for number in range(8):
        write_geotiff(folder / f"{number}.tif", b8a_last if number else standard)
    with pytest.warns(HazegenWarning, match=r"0\.tif seems to have its bands in another order"):
        tiles = D.ImageTiles(folder, tile=SIDE, sensor="sentinel2")
    assert [info.band_names[-1] for info in tiles.infos] == ["B8A"] * 7
    for number in range(4):
        write_geotiff(folder / f"{number}.tif", standard)
    with pytest.raises(InputError, match="differ in their bands or their order"):
        D.ImageTiles(folder, tile=SIDE, sensor="sentinel2")


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0xFF
    path.write_bytes(data)


@pytest.mark.parametrize("name", ["index.npz", "*.pack"])
@pytest.mark.parametrize("damage", [flip_a_byte, os.remove, lambda path: os.truncate(path, 300)])
def test_a_damaged_cache_costs_only_time(folder, name, damage):
    options = geotiffs(folder)
    cached(folder, **options)
    (file,) = folder.with_name("cache").rglob(name)
    damage(file)
    assert_as_files(cached(folder, **options), folder, **options)


def test_an_index_that_cannot_be_written_costs_only_time(folder, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError(13, "Permission denied")

    options = geotiffs(folder)
    monkeypatch.setattr(survey_cache, "write_atomically", refuse)
    with pytest.warns(HazegenWarning, match="cannot be written to.*Permission denied"):
        tiles = cached(folder, **options)
    assert_as_files(tiles, folder, **options)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_workers_describe_as_one_process_does(folder, monkeypatch, described):
    options = geotiffs(folder, 20)
    (folder / "15.tif").write_bytes(b"II*\0 no image")
    reports = []
    with monkeypatch.context() as hurried:
        hurried.setattr(workers, "_LONG_SECONDS", 0)
        hurried.setattr(workers, "usable_cores", lambda: 2)
        tiles = cached(folder, progress=lambda *report: reports.append(report), **options)
    assert len(described) < 20 and len(tiles.skipped) == 1
    assert reports[-1] == ("Listing tiles", 20, 20)
    assert_as_files(tiles, folder, **options)


def test_a_worker_receives_under_200_bytes_for_a_chip(folder):
    def bytes_sent(count):
        for number in range(count):
            shutil.copy(folder / "0.tif", folder / f"AnnualCrop_{number}.tif")
        pairs = D.PairedDataset(cached(folder, **options), "natural", fresh=True)
        assert len(pairs.images.infos) == count + 1
        return len(pickle.dumps(pairs))

    options = geotiffs(folder, 1)
    few = bytes_sent(10)
    assert (bytes_sent(60) - few) / 50 < 200


@pytest.mark.slow
def test_generate_writes_the_same_dataset_from_its_index(scenes, haze_file, tmp_path, described):
    recipe = D.Recipe(samples=60, tile=48)
    D.generate(scenes, tmp_path / "first.h5", recipe, cache=tmp_path / "cache")
    described.clear()
    D.generate(scenes, tmp_path / "second.h5", recipe, cache=tmp_path / "cache")
    assert not described
    assert_same_arrays(tmp_path / "second.h5", haze_file)
