"""Sources without a quality band are screened for cloud by their spectrum."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import torch

from hazegen import datasets as D
from hazegen import io
from hazegen.errors import HazegenWarning, InputError
from hazegen.io.sources.cloud_detection import can_detect_cloud, detect_cloud
from hazegen.io.sources.screen import grid
from hazegen.store.file import PairFile
from support import write_geotiff

NAMES = ["B02", "B03", "B04", "B08", "B10", "B11"]
SPECTRA = {
    "grass": [0.09, 0.09, 0.06, 0.3, 0.002, 0.18],
    "water cloud": [0.6, 0.57, 0.6, 0.68, 0.01, 0.5],
    "ice cloud": [0.9, 0.85, 0.88, 0.9, 0.16, 0.15],
    "thin cloud": [0.13, 0.12, 0.1, 0.32, 0.03, 0.19],
    "no cirrus band in its place": [0.09, 0.09, 0.06, 0.3, 0.07, 0.18],
    "high desert": [0.15, 0.2, 0.3, 0.36, 0.025, 0.45],
    "snow": [0.85, 0.8, 0.82, 0.76, 0.01, 0.08],
    "mountain snow": [0.85, 0.8, 0.82, 0.76, 0.1, 0.09],
    "sand": [0.24, 0.3, 0.42, 0.5, 0.004, 0.62],
    "shallow sea": [0.26, 0.25, 0.18, 0.06, 0.001, 0.02],
}
READ = {"sensor": "sentinel2"}
SMALL = {"samples": 24, "tile": 32, "splits": "1,0,0"}


def chip(path, patch="water cloud", where=np.s_[:, :32], bands=NAMES, seed=0):
    """Grass of 64 pixels at 10 m, with a patch of something else."""
    pixels = np.tile(SPECTRA["grass"], (64, 64, 1))
    pixels[where] = SPECTRA[patch]
    pixels *= np.random.default_rng(seed).uniform(0.99, 1.01, pixels.shape)
    stored = (1e4 * pixels.transpose(2, 0, 1)[[NAMES.index(name) for name in bands]]).astype("u2")
    write_geotiff(path, stored)
    with rasterio.open(path, "r+") as file:
        file.descriptions = bands
    return path


def found(path):
    with io.open_image(path, **READ) as reader:
        assert can_detect_cloud(reader.info)
        return detect_cloud(reader, (0, 0, 64, 64))


@pytest.mark.parametrize("patch", SPECTRA)
def test_only_cloud_is_found(patch, tmp_path):
    mask = found(chip(tmp_path / "a.tif", patch))
    assert (mask[:, :32] == patch.endswith("cloud")).all() and not mask[:, 32:].any()


@pytest.mark.filterwarnings("ignore:Screened out for cloud")
def test_the_cirrus_band_counts_though_it_is_not_selected(tmp_path):
    path = chip(tmp_path / "a.tif", "thin cloud", np.s_[:16, :16])
    options = {"bands": NAMES[:3], "tile": 32, **READ}
    assert len(D.ImageTiles(path, max_cloud=0, **options)) == 3
    for cache in (None, tmp_path / "cache", tmp_path / "cache"):
        tiles = D.ImageTiles(path, max_cloud=0.3, cache=cache, **options)
        assert tiles[0][0].isnan().sum() == 16 * 16


def test_three_bands_are_enough_and_a_white_roof_is_spared(tmp_path):
    visible = NAMES[:3]
    assert found(chip(tmp_path / "a.tif", bands=visible)).sum() == 64 * 32
    assert not found(chip(tmp_path / "b.tif", "sand", bands=visible)).any()
    assert not found(chip(tmp_path / "c.tif", where=np.s_[10:18, 5:50])).any()


@pytest.mark.slow
def test_a_natural_recipe_leaves_cloud_out_and_counts_it(tmp_path):
    recipe = D.load_recipe("natural-sentinel2", **SMALL)
    summary = D.generate(chip(tmp_path / "a.tif"), tmp_path / "a.h5", recipe)
    assert "2 of 4 tiles" in " ".join(summary.notes)
    assert D.HDF5Pairs(summary.path)[:]["clean"][:, 0].max() < 0.1


def test_other_recipes_and_tiles_warn_once(tmp_path):
    folder = tmp_path / "chips"
    folder.mkdir()
    for seed in range(3):
        chip(folder / f"{seed}.tif", seed=seed)
    recipe = D.Recipe(density=1, **SMALL, **READ)
    for use in (
        lambda: D.generate(folder, tmp_path / "a.h5", recipe),
        lambda: list(D.ImageTiles(folder, tile=32, **READ)),
    ):
        with pytest.warns(HazegenWarning) as caught:
            use()
        assert sum("6 of 12 tiles examined look cloudy" in str(w.message) for w in caught) == 1
    assert D.HDF5Pairs(tmp_path / "a.h5")[:]["clean"][:, 0].max() > 0.5


@pytest.mark.slow
def test_max_cloud_decides(tmp_path):
    path = chip(tmp_path / "a.tif", where=np.s_[:, :44])
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        assert len(D.ImageTiles(path, tile=32, max_cloud=1, **READ)) == 4
    with pytest.warns(HazegenWarning, match="2 of 4 tiles.*marked as nodata"):
        tiles = D.ImageTiles(path, tile=32, max_cloud=0.5, **READ)
    assert torch.stack(list(tiles))[:, 0].isnan().sum((1, 2)).tolist() == [32 * 12] * 2
    recipe = D.Recipe(density=1, max_cloud=0.5, **SMALL, **READ)
    pairs = D.HDF5Pairs(D.generate(path, tmp_path / "a.h5", recipe).path)[:]
    assert not pairs["valid"].all() and pairs["clean"][:, :1][pairs["valid"]].max() < 0.1


def test_an_overcast_source_is_refused_with_the_remedy(tmp_path):
    recipe = D.load_recipe("natural-sentinel2", **SMALL)
    with pytest.raises(InputError, match=r"no clear tile.*--max-cloud 1"):
        D.generate(chip(tmp_path / "a.tif", where=np.s_[:]), tmp_path / "a.h5", recipe)


def test_a_white_picture_is_not_screened(tmp_path):
    io.write_image(tmp_path / "a.png", 0.8 + 0.1 * torch.rand(3, 64, 64))
    assert len(D.ImageTiles(tmp_path / "a.png", tile=32, max_cloud=0)) == 4


def looks_cloudy(path):
    """For each tile of 64 pixels."""
    with io.open_image(path, sensor="landsat-l1", scale=1e-4, offset=0) as reader:
        shares = [detect_cloud(reader, window).float().mean() for window in grid(reader.info, 64)]
    return torch.stack(shares) > 0.02


def test_real_labelled_cloud_is_found(shared):
    folder = shared / "data/cloud_masks/val"
    names = sorted(path.name for path in (folder / "images").iterdir())
    verdicts = torch.cat([looks_cloudy(folder / "images" / name) for name in names])
    labels = torch.stack([io.read_mask(folder / "masks" / name) >= 192 for name in names])
    shares = labels.float().view(-1, 4, 64, 4, 64).mean((2, 4)).flatten()
    assert verdicts[shares > 0.1].float().mean() > 0.8
    assert verdicts[shares == 0].float().mean() < 0.1


@pytest.mark.slow
def test_real_clear_chips_are_spared(shared):
    with pytest.warns(HazegenWarning):
        tiles = D.ImageTiles(shared / "data/eurosat", tile=64, max_cloud=0.02, **READ)
    assert len(tiles) >= 290


def test_the_max_cloud_of_an_earlier_dataset_applies_to_quality_bands_alone():
    header = PairFile(Path(__file__).parents[1] / "data/natural-0.3.0.h5").header
    assert "detect_cloud" not in header.current_recipe
    screened = header.model_copy(update={"recipe": header.recipe | {"max_cloud": 0.0}})
    assert screened.current_recipe["detect_cloud"] is False


def test_a_roof_is_spared_in_an_export_with_finer_pixels(tmp_path):
    path = chip(tmp_path / "a.tif", where=np.s_[10:22, 5:50])
    assert found(path).any()
    with rasterio.open(path, "r+") as file:
        file.transform = rasterio.Affine(5, 0, 500000, 0, -5, 4000000)
    assert not found(path).any()
